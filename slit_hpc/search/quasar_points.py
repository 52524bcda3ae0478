"""The points of light around a lens, and which two or four of them are one quasar's images."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from slit_hpc.fit.light.galaxy_shape import Galaxy
from slit_hpc.fit.light.rough_points import PointFit, RoughPoints
from slit_hpc.inversion.exposure import FIRST_EXPOSURE
from slit_hpc.likelihood.astrometry import Astrometry
from slit_hpc.model.arrays import Array
from slit_hpc.model.band import Band
from slit_hpc.model.grid import Point
from slit_hpc.model.job import Job
from slit_hpc.model.observation import Observation, psf_width
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.model.quasar import Quasar, QuasarFit
from slit_hpc.profiles.lens import Lens
from slit_hpc.search.masses import MassModel, main_deflector
from slit_hpc.search.position_fit import fit_positions
from slit_hpc.search.view import cut, radii

_FIELD_RADIUS = 4.5  # arcseconds on each side of the centre, in which points are sought
_MOST_PEAKS = 9  # that are tried
_STEPS = 3  # of the fit after each new peak
_FAINTEST_POINT = 5.0  # σ of the noise that any point needs
_BRIGHTEST_IMAGE = 25.0  # σ that the brightest image needs, as any arc has fainter knots
_LEAST_SEPARATION = 0.75  # widths of the PSF: two closer points are one that the PSF misfits
_SAME_POINT = 1.5  # widths of the PSF, within which a user's position names a point
_MOST_FLUX_RATIO = 60.0  # between two images of one quasar
_JOINT_SHARPNESS = 0.4  # the least `RoughPoints.sharpness` of the images together
_LEAST_SHARPNESS = 0.25  # of any one image
_MOST_SHARPNESS = 2.0  # of any one image
# With over half the faintest image's flux. Among more, cosmic rays line up by chance.
_MOST_OTHER_POINTS = 2
_OFF_CENTRE = 1.0  # arcseconds, by which the expected centre may lie outside the ring
_POSITION_SCATTER = 0.015  # of θ_E: how far real images lie from those of an SIE with shear
_FLUX_SCATTER = 0.6  # how far the logarithms of real fluxes lie from that lens's
_MOST_CHI2 = 20.0  # of positions, fluxes and priors: above it, no lens makes the four points
_BEND_SCATTER = 0.45  # radians by which shear and flattening bend a double's line at its galaxy
_PAIR_FLUX_SCATTER = 1.0  # how far the logarithm of a double's flux ratio lies from a sphere's
_SEPARATION = 1.5, 0.6  # arcseconds between a typical double's images, and the rms of its logarithm
_UNSEEN_GALAXY = 7.0  # the χ² of a double whose galaxy makes no peak, which is one in thirty
_POINT_IN_RING = 4.0  # the χ² of each further point between a double's images, even as its galaxy
_RIVAL_RATIO = 10.0  # a point that is fainter than both images by more is no rival to them


class PointLens(NamedTuple):
    """An isothermal lens with shear that was fitted to a quasar's images."""

    theta: Array  # the free parameters of `main_deflector`
    lens: Lens
    source: Array  # the quasar's x and y in the source plane
    chi2: float  # of the positions, the fluxes and the priors; inf if the parities are wrong


def near_lens(observation: Observation, centre: Point, theta_E: float | None) -> Observation:
    """The cut-out around a lens that can hold a quasar's images, with its effective PSF kept."""
    part = cut(observation, centre, max(_FIELD_RADIUS, 2.5 * (theta_E or 0)))[0]
    return replace(part, effective_psf=observation.effective_psf)


def find_points(observation: Observation, tries: int = _MOST_PEAKS) -> RoughPoints:
    """Up to `tries` of the most prominent peaks, sharp or not, with the brightest core first."""
    fit, apart = PointFit(observation), _LEAST_SEPARATION * psf_width(observation)
    points = RoughPoints(np.empty((0, 2)), *np.empty((3, 0)))
    allowed, (x, y) = fit.visible.copy(), observation.grid.coordinates()
    for _ in range(tries):
        height, level = fit.peaks()
        tops = allowed & (height == ndimage.maximum_filter(height, 3)) & (level > _FAINTEST_POINT)
        if not tops.any():
            break
        best = np.argmax(np.where(tops, height, -np.inf))
        peak = float(x.flat[best]), float(y.flat[best])
        allowed &= radii(observation.grid, peak) > apart
        more = fit.fitted(np.vstack([points.positions, peak]), _STEPS)
        if all(math.dist(*pair) > apart for pair in itertools.combinations(more.positions, 2)):
            points = more
        else:
            fit.fitted(points.positions, 0)
    points = fit.fitted(points.positions, _STEPS) if points.cores.size else points
    return points.only(np.argsort(-points.cores))


def brightest_first(points: RoughPoints, chosen: list[int]) -> list[int]:
    """The indices `chosen`, in falling order of the points' whole fluxes.

    The cores alone mislead: a bright image saturates, which leaves more of its light to its halo.
    """
    return sorted(chosen, key=lambda i: -(points.cores[i] + points.halos[i]))


def pointlike(points: RoughPoints) -> Array:
    """True for each point that is significant, and about as narrow as a star or a quasar."""
    sharpness = points.sharpness
    is_sharp = (sharpness > _LEAST_SHARPNESS) & (sharpness < _MOST_SHARPNESS)
    return is_sharp & (points.cores > _FAINTEST_POINT * points.errors)


def quasar_among(
    observation: Observation,
    points: RoughPoints,
    expected: Point,
    roles: Sequence[tuple[float, float, str]] = (),
) -> list[int]:
    """The indices of the points that are a quasar's images: four, or else two, or else none.

    Four must be such as an isothermal lens with shear can make. Of pairs, the one that is most like
    a lens's is taken, so that a bright star beside a double is left out. `roles` has the x, y
    and role of each object that the user has named, and overrules all of that.
    """
    column, row = observation.grid.to_pixel(*points.positions.T)
    is_saturated = ndimage.map_coordinates(~observation.mask, [row, column], order=0)
    is_bright = is_saturated | (points.cores > _BRIGHTEST_IMAGE * points.errors)
    named = {
        index: role
        for *place, role in roles
        for index in np.flatnonzero(pointlike(points)).tolist()
        if math.dist(place, points.positions[index]) < _SAME_POINT * psf_width(observation)
    }

    def obeys(indices: list[int]) -> bool:
        return all((index in indices) == (role == "image") for index, role in named.items())

    quads = (
        indices
        for indices in filter(obeys, _sets(points, is_bright, 4, expected))
        if lens_of(observation, points.only(indices), None).chi2 < _MOST_CHI2
        or named.keys() >= set(indices)
    )
    pairs = filter(obeys, _sets(points, is_bright, 2, expected))
    return next(quads, None) or min(pairs, key=partial(_pair_chi2, points, expected), default=[])


def _pair_chi2(points: RoughPoints, expected: Point, pair: list[int]) -> float:
    """How unlike a lensed double two of the points are, as a χ² up to a constant.

    A double's images lie on opposite sides of its galaxy, each about as bright as it is far from
    it. The galaxy is the other peak that suits them best, or else is unseen.
    """
    places, others = points.positions @ [1, 1j], np.delete(np.arange(points.cores.size), pair)
    (a, b), fluxes, is_point = places[pair], points.fluxes[pair], pointlike(points)[others]
    centres = np.append(places[others], np.average([a, b], weights=fluxes[::-1]))
    ratios = (a - centres) / (centres - b)
    of_centre = (
        np.append(_POINT_IN_RING * is_point, _UNSEEN_GALAXY)
        + np.square(np.angle(ratios) / _BEND_SCATTER)
        + np.square(np.log(np.abs(ratios) * fluxes[1] / fluxes[0]) / _PAIR_FLUX_SCATTER)
        + np.square(np.abs(centres - complex(*expected)) / _OFF_CENTRE)
    )
    rivals = is_point & (points.cores[others] > points.cores[pair].min() / _RIVAL_RATIO)
    inside = rivals & (np.abs(places[others] - (a + b) / 2) < abs(a - b) / 2)
    of_centre += _POINT_IN_RING * (inside.sum() - np.append(inside, False))
    of_size = (math.log(abs(a - b) / _SEPARATION[0]) / _SEPARATION[1]) ** 2
    # Knots, cosmic rays and stars are about as common as they are faint.
    return float(of_centre.min() + of_size - 2 * math.log(points.cores[pair].min()))


def _sets(points: RoughPoints, is_bright: Array, size: int, expected: Point) -> Iterator[list[int]]:
    """Yield the indices of each set of `size` points that could be one quasar, brightest first.

    At least one of them must be among those that `is_bright` marks.
    """
    sharp = points.cores[points.sharpness > _JOINT_SHARPNESS]
    for indices in map(
        list, itertools.combinations(np.flatnonzero(pointlike(points)).tolist(), size)
    ):
        chosen, centre = points.only(indices), points.positions[indices].mean(axis=0)
        reach = np.linalg.norm(chosen.positions - centre, axis=1).max() + _OFF_CENTRE
        if (
            chosen.cores.sum() > _JOINT_SHARPNESS * (chosen.cores + chosen.halos).sum()
            and chosen.cores.max() < _MOST_FLUX_RATIO * chosen.cores.min()
            and is_bright[indices].any()
            and np.count_nonzero(sharp > chosen.cores.min() / 2) <= size + _MOST_OTHER_POINTS
            and math.dist(centre, expected) < reach
        ):
            yield indices


def lens_of(observation: Observation, images: RoughPoints, galaxy: Galaxy | None) -> PointLens:
    """The likeliest lens for a quasar's `images`.

    Its prior is centred on the galaxy. With no galaxy, the images' places and fluxes give a centre.
    """
    places, count = images.positions, len(images.positions)
    if galaxy:
        centre = np.array(galaxy.centre)
    elif count == 2:  # the images of an isothermal sphere are as bright as they are far from it
        centre = np.average(places, axis=0, weights=images.fluxes[::-1])
    else:  # the centre of the circle that fits the images best
        middle = places.mean(axis=0)
        design = np.c_[2 * (places - middle), np.ones(count)]
        centre = middle + np.linalg.lstsq(design, np.square(places - middle).sum(axis=1))[0][:2]
    radius = float(np.linalg.norm(places - centre, axis=1).mean())
    masses = MassModel(main_deflector(galaxy, (centre[0], centre[1]), radius, quasar=True))
    quasar = Quasar(tuple(map(tuple, places.tolist())), _POSITION_SCATTER * radius)
    job = Job(
        (Band(observation),), tuple(masses.for_job(masses.space.start).values()), quasar=quasar
    )
    errors = np.repeat(psf_width(observation) * images.errors / images.cores, 2)
    measured = QuasarFit(places, np.diag(errors**2), images.fluxes, *np.empty((4, 0)))
    astrometry, space = Astrometry(job, {FIRST_EXPOSURE: measured}), ParameterSpace(job)
    theta = fit_positions(astrometry, space, space.start)
    placed, mu = (
        astrometry.placed(theta),
        masses.lens(theta).magnification(*places.T),
    )
    chi2 = placed.misses @ placed.misses + np.square(masses.prior_misses(theta)).sum()
    chi2 += count * np.var(np.log(images.fluxes / np.abs(mu))) / _FLUX_SCATTER**2
    has_parities = np.count_nonzero(mu < 0) == count // 2  # as many saddles as minima
    return PointLens(
        theta, masses.lens(theta), placed.source, float(chi2) if has_parities else math.inf
    )
