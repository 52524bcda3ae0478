"""What an image of a lens shows at first sight: a galaxy or none, and arcs of some radius."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from slit_hpc.errors import InputError
from slit_hpc.io.jobfile.preparation.psf import psf_kernel
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.observation import Observation
from slit_hpc.workflows.starter.galaxy import Galaxy, core_radius, fit_galaxy, significance

_FIELD = 5.0  # arcseconds searched on each side of the centre
_MAX_SIDE = 160  # pixels; a finer image is binned
_DETECTION = 4.0
_ANGLES = 72

Point = tuple[float, float]


@dataclass(frozen=True, eq=False)
class FirstLook:
    """The first guesses, and the part of the image that they come from."""

    view: Observation
    centre: Point
    galaxy: Galaxy | None
    sky: float
    arcs: Array  # the view without the galaxy and the sky
    theta_E: float
    mask_radius: float

    @property
    def core_radius(self) -> float:
        """Of the middle of the galaxy, which is better not fitted; 0 without a galaxy."""
        return min(1.4 * core_radius(self.view), 0.25 * self.theta_E) if self.galaxy else 0.0


def first_look(
    observation: Observation,
    centre: Point | None = None,
    theta_E: float | None = None,
    lens_light: bool | None = None,
) -> FirstLook:
    """Guess whatever is not given."""
    pixel, side = observation.grid.pixel_scale, max(observation.grid.shape)
    if theta_E and not pixel <= theta_E <= pixel * side:
        raise InputError(
            f"--theta-e is {theta_E:g}; allowed: from one pixel to the image's side, "
            f"{pixel:.3g} to {pixel * side:.3g} arcsec"
        )
    expected = centre or observation.grid.centre
    view = _view(observation, expected, max(_FIELD, 2.5 * (theta_E or 0)))
    sky = float(np.percentile(ndimage.gaussian_filter(view.image, 2)[view.mask], 20))
    galaxy = None if lens_light is False else _lens_galaxy(view, expected, sky, bool(lens_light))
    centre, sky = (galaxy.centre, galaxy.sky) if galaxy else (expected, sky)
    arcs = view.image - sky - (galaxy.light if galaxy else 0)
    found = _detect(view, arcs, galaxy)
    theta_E = theta_E or _einstein_radius(view.grid, found, centre)
    if theta_E is None:
        raise InputError(
            f"found no arcs on opposite sides of ({centre[0]:.2f}, {centre[1]:.2f}) arcsec. "
            "Give the lens's position with --center X Y, or its Einstein radius with --theta-e"
        )
    return FirstLook(
        view, centre, galaxy, sky, arcs, theta_E, _extent(view.grid, found, centre, theta_E)
    )


def _view(seen: Observation, centre: Point, reach: float) -> Observation:
    """The surroundings of a point, binned to a size that is quick to fit."""
    middle = np.round(seen.grid.to_pixel(*centre))[::-1].astype(int)
    if np.any(middle < 0) or np.any(middle >= seen.grid.shape):
        raise InputError(f"--center {centre[0]:g} {centre[1]:g} lies outside the image")
    half = max(math.ceil(reach / seen.grid.pixel_scale), 20)
    first, last = np.maximum(middle - half, 0), np.minimum(middle + half, seen.grid.shape)
    k = math.ceil(max(last - first) / _MAX_SIDE)
    rows, columns = (int(n) for n in (last - first) // k)

    def binned(a: Array) -> Array:
        part = a[first[0] : first[0] + k * rows, first[1] : first[1] + k * columns]
        return part.reshape(rows, k, columns, k).mean(axis=(1, 3))

    x, y = seen.grid.to_sky(first[1] + (k * columns - 1) / 2, first[0] + (k * rows - 1) / 2)
    grid = PixelGrid((rows, columns), k * seen.grid.matrix, (float(x), float(y)))
    noise, mask = np.sqrt(binned(seen.noise**2)) / k, binned(seen.mask) == 1
    if mask.sum() < 100:
        raise InputError("too few pixels around the image's centre hold data; see --center")
    return Observation(grid, binned(seen.image), noise, mask, psf_kernel(seen.psf, k, (21, 21)))


def _lens_galaxy(view: Observation, expected: Point, sky: float, is_there: bool) -> Galaxy | None:
    """The peak with most light all round it, unless that is just one of the lensed images."""
    smooth = ndimage.gaussian_filter(np.where(view.mask, view.image - sky, 0), 1.5)
    x, y = view.grid.coordinates()
    is_peak = (smooth == ndimage.maximum_filter(smooth, 5)) & (smooth > np.median(view.noise))
    is_peak &= _radius(view.grid, expected) < view.grid.pixel_scale * min(view.grid.shape) / 4
    peaks = [(float(a), float(b)) for a, b in zip(x[is_peak], y[is_peak], strict=True)]
    if not peaks:
        return fit_galaxy(view, expected) if is_there else None

    def round_flux(peak: Point) -> float:
        profile = np.percentile(_polar(view.grid, smooth, peak), 25, axis=1)
        return float(np.maximum(np.minimum.accumulate(profile), 0) @ np.arange(profile.size))

    galaxy = fit_galaxy(view, max(peaks, key=round_flux))
    if is_there:
        return galaxy
    rest = view.image - galaxy.light - galaxy.sky
    # Arcs only add light. A fit that overshoots is spanning the hole in a ring.
    hole = ndimage.gaussian_filter((rest + 0.25 * galaxy.light) * view.mask / view.noise, 1.5)
    if np.any(hole[_radius(view.grid, galaxy.centre) < 3 * core_radius(view)] < -1):
        return None
    found = _detect(view, rest, galaxy)
    radius = _einstein_radius(view.grid, found, galaxy.centre)
    is_central = math.dist(galaxy.centre, expected) < max(0.3 * (radius or 0), 0.2)
    is_dominant = galaxy.light.sum() > 0.5 * np.sum(view.image - galaxy.sky)
    offset = (x - galaxy.centre[0]) + 1j * (y - galaxy.centre[1])
    is_encircled = abs(np.sum(found * np.exp(1j * np.angle(offset)))) < 0.6 * found.sum()
    return galaxy if is_central or (is_dominant and is_encircled) else None


def _detect(view: Observation, arcs: Array, galaxy: Galaxy | None) -> Array:
    """The significance of the arcs, and 0 elsewhere. A galaxy's own misfit does not count."""
    noise, mask = view.noise, view.mask
    if galaxy:
        noise = np.hypot(noise, 0.03 * galaxy.light)
        mask = mask & (_radius(view.grid, galaxy.centre) > core_radius(view))
    level = significance(arcs, noise, mask)
    return np.where(level > _DETECTION, level, 0)


def _einstein_radius(grid: PixelGrid, found: Array, centre: Point) -> float | None:
    """An isothermal lens puts a source's two images on opposite sides, 2 theta_E apart."""
    polar = ndimage.gaussian_filter1d(_polar(grid, found, centre), _ANGLES / 24, mode="wrap")
    pairs = polar @ np.roll(polar, _ANGLES // 2, axis=1).T
    score = np.bincount(np.indices(pairs.shape).sum(axis=0).ravel(), pairs.ravel())
    if score.max() < 1:
        return None
    return float(np.argmax(ndimage.gaussian_filter1d(score, 2)) / 2 * grid.pixel_scale)


def _extent(grid: PixelGrid, found: Array, centre: Point, theta_E: float) -> float:
    """The radius that holds every feature that touches the ring, with a margin of sky."""
    radius = _radius(grid, centre)
    labels, _ = ndimage.label(found)
    lensed = np.isin(labels, labels[(found > 0) & (radius < 1.5 * theta_E)])
    farthest = radius[lensed].max(initial=0) + 3 * grid.pixel_scale
    return float(np.clip(farthest, 1.5 * theta_E, 2.5 * theta_E))


def _radius(grid: PixelGrid, centre: Point) -> Array:
    x, y = grid.coordinates()
    return np.hypot(x - centre[0], y - centre[1])


def _polar(grid: PixelGrid, picture: Array, centre: Point) -> Array:
    """Rows are radii, one pixel apart, and columns are angles."""
    radii = grid.pixel_scale * np.arange(round(0.7 * max(grid.shape)))
    offset = np.outer(radii, np.exp(2j * np.pi * np.arange(_ANGLES) / _ANGLES))
    column, row = grid.to_pixel(centre[0] + offset.real, centre[1] + offset.imag)
    return ndimage.map_coordinates(picture, [row, column], order=1)
