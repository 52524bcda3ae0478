"""Drawing GALAXY profiles, and taking them out of an exposure.

A galaxy's smooth light is a sum of Gaussians, whose fluxes the pilot fit freezes. What a real
galaxy has beyond that is a sum of patterns, its departures, whose amplitudes have unit Gaussian
priors. The patterns do not depend on θ, so they are marginalised exactly as part of the noise, and
a proposal has no more unknowns than without the galaxy.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from slit_hpc.inversion.exposure import Exposure, FixedLight
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Job
from slit_hpc.model.observation import Observation, psf_width
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.model.settings.fit import FIT
from slit_hpc.operators.optics import Optics
from slit_hpc.profiles import galaxy

Values = Mapping[str, float]  # a profile's parameters by name
SKY, OFFSET = "sky", "offset"  # keys that a mapping of fluxes holds besides the galaxies' labels

# Pairs of a distance from a galaxy's centre, in pixels, and the rays along a pixel's side within
# it.
_CUSP_RAYS = ((8.0, 3), (3.0, 6), (1.5, 12))
_SHAPE_STEP = 0.01  # σ, for finite differences in a galaxy's centre and shapes
_OFFSET_STEP = 0.02  # pixels, for central differences in an image's offset
_WIDEST_FRAME = 16  # pixels drawn beyond the image, whose light the PSF carries in


class GalaxyPainter:
    """Draws galaxies near the given centres, on one grid and through one observation's PSF."""

    def __init__(
        self, grid: PixelGrid, observation: Observation, centres: Sequence[tuple[float, float]]
    ) -> None:
        frame = min(max(observation.psf.shape) // 2, _WIDEST_FRAME)
        wider = replace(grid, shape=(grid.shape[0] + 2 * frame, grid.shape[1] + 2 * frame))
        self._inside = np.s_[..., frame : frame + grid.shape[0], frame : frame + grid.shape[1]]
        self._psf = Optics(observation, wider, float)
        self._rays = self._psf.rays(cusp_sides(wider, centres))
        self._nudge = _OFFSET_STEP * grid.pixel_scale

    def gaussians(self, values: Values) -> Array:
        """A stack with the image of each Gaussian at unit flux."""
        return self.blurred(self.brightness(values))

    @property
    def points(self) -> tuple[Array, Array]:
        """The x and y, in arcseconds, at which a galaxy's brightness is sampled."""
        return self._rays.x, self._rays.y

    def brightness(self, values: Values) -> Array:
        """A row for each Gaussian at unit flux, with its brightness at the `points`."""
        return galaxy.gaussians(self._rays.x, self._rays.y, **values)

    def blurred(self, brightness: Array) -> Array:
        """The image of a brightness that is given at the `points`. Rows give a stack of images."""
        return self._psf.forward(self._rays.average(brightness))[self._inside]

    def light(self, values: Values, fluxes: Array) -> Array:
        """The blurred image of the whole galaxy, given the flux of each of its Gaussians."""
        return self.blurred(fluxes @ self.brightness(values))

    def slopes(self, values: Values, fluxes: Array) -> Array:
        """Two images: the galaxy's change for each arcsecond of the image's offset in x and y."""

        def moved(key: str, step: float) -> Array:
            return self.light({**values, key: values[key] - step}, fluxes)

        step, keys = self._nudge, ("center_x", "center_y")
        return np.array([moved(key, step) - moved(key, -step) for key in keys]) / (2 * step)


def centre_of(values: Values) -> tuple[float, float]:
    """The x and y of a profile's centre, in arcseconds."""
    return values["center_x"], values["center_y"]


def departure_images(
    observation: Observation, grid: PixelGrid, values: Values, light: Array
) -> Array:
    """The patterns by which a real galaxy may depart from its smooth image `light`.

    They come as a stack on `grid`, scaled so that each amplitude has a unit Gaussian prior.
    """
    x, y = (c.ravel() for c in grid.coordinates())
    return galaxy.departures(x, y, values, psf_width(observation)).reshape(-1, *grid.shape) * light


def galaxies_of(job: Job, image: str, offset: Array | None = None) -> dict[str, Values]:
    """The parameters of each GALAXY in the band `image`, by its label. None of them is free.

    The centres are moved into the band's own coordinates, by taking off `offset`, in arcseconds, or
    else the band's nominal offset.
    """
    space = ParameterSpace(job)
    x, y = job.bands[image].settings.nominal_offset if offset is None else offset.tolist()
    return {
        label: {**v, "center_x": v["center_x"] - x, "center_y": v["center_y"] - y}
        for label, profile, v in space.values(space.start, image).lens_light
        if profile == galaxy.GALAXY.name
    }


def without_galaxies(job: Job, exposure: Exposure, fluxes: Mapping[str, Array]) -> Exposure:
    """The exposure less the job's galaxies and the sky, with their departures marginalised.

    `fluxes` holds the Gaussians' fluxes by each galaxy's label, and the sky's level under `SKY`. If
    it has an `OFFSET`, the galaxies are drawn for that offset of the image, and move with it.
    """
    if not (galaxies := galaxies_of(job, exposure.name, offset := fluxes.get(OFFSET))):
        return exposure
    observation, grid, motion = exposure.observation, exposure.grid, None
    painter = GalaxyPainter(grid, observation, [centre_of(v) for v in galaxies.values()])
    lights = {label: painter.light(values, fluxes[label]) for label, values in galaxies.items()}
    patterns = [
        departure_images(observation, grid, galaxies[k], light) for k, light in lights.items()
    ]
    if job.quasar:
        patterns += [_shape_patterns(painter, galaxies[k], fluxes[k]) for k in list(galaxies)[:1]]
    if offset is not None:
        slopes = np.sum([painter.slopes(v, fluxes[k]) for k, v in galaxies.items()], axis=0)
        motion = offset, slopes
        patterns.append(FIT.galaxy_centre_between_bands * slopes)
    patterns.append(sky_images(grid, float(np.median(exposure.noise[exposure.mask]))))
    image = np.sum(list(lights.values()), axis=0) + fluxes[SKY]
    return exposure.without(FixedLight(image, np.concatenate(patterns), fluxes, motion))


def _shape_patterns(painter: GalaxyPainter, values: Values, fluxes: Array) -> Array:
    """A stack of a galaxy's changes by 1σ of the doubt that a quasar's glare leaves in its fit.

    They are for its centre, for the ellipticity of all its sets of Gaussians together, and for that
    of each set alone.
    """
    changes = [{key: FIT.galaxy_centre_sd_beside_quasar} for key in ("center_x", "center_y")]
    changes += [
        {f"{e}{end}": FIT.galaxy_shape_sd_beside_quasar for end in galaxy.SETS}
        for e in ("e1", "e2")
    ]
    changes += [{key: FIT.galaxy_shape_sd_beside_quasar} for key in galaxy.SHAPE_KEYS]
    light = painter.light(values, fluxes)
    moved = (
        {k: v + _SHAPE_STEP * change.get(k, 0) for k, v in values.items()} for change in changes
    )
    return np.array([painter.light(other, fluxes) - light for other in moved]) / _SHAPE_STEP


def sky_images(grid: PixelGrid, noise: float) -> Array:
    """Three patterns for the sky's error: a level and two slopes, each as large as `noise`."""
    rows, columns = (i / n - 0.5 for i, n in zip(np.indices(grid.shape), grid.shape, strict=True))
    return noise * np.array([np.ones(grid.shape), rows, columns])


def cusp_sides(grid: PixelGrid, centres: Sequence[tuple[float, float]]) -> Array:
    """The number of rays along each pixel's side: one, and more towards each galaxy's centre."""
    x, y = grid.coordinates()
    sides = np.ones(grid.shape, int)
    for x0, y0 in centres:
        distance = np.hypot(x - x0, y - y0)
        for reach, side in _CUSP_RAYS:
            sides[(distance < reach * grid.pixel_scale) & (sides < side)] = side
    return sides
