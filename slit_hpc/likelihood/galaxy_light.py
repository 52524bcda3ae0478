"""The images of GALAXY profiles: their Gaussians, and their departures."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from slit_hpc.inversion.exposure import Exposure, FixedLight
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Job
from slit_hpc.model.observation import Observation, psf_width
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.operators.optics import Optics
from slit_hpc.profiles import galaxy

Values = Mapping[str, float]
SKY, OFFSET = "sky", "offset"  # beside the galaxies' labels

# Rays along a pixel's side, within so many pixels of a galaxy's centre.
_CUSP_RAYS = ((8.0, 3), (3.0, 6), (1.5, 12))
# A quasar's glare leaves the galaxy's fit in such doubt: in arcseconds, and in e1 and e2.
_DOUBT_OF_CENTRE, _DOUBT_OF_SHAPE, _STEP = 0.01, 0.06, 0.01
_CENTRE_IN_BAND = 0.02  # the rms arcseconds by which dust and colours move a centre between bands
_NUDGE = 0.02  # pixels, of central differences
_WIDEST_FRAME = 16  # pixels drawn beyond the image, whose light the PSF carries in


class GalaxyPainter:
    """Draws galaxies near the given centres, on one grid and through one observation's PSF."""

    def __init__(
        self, grid: PixelGrid, seen: Observation, centres: Sequence[tuple[float, float]]
    ) -> None:
        frame = min(max(seen.psf.shape) // 2, _WIDEST_FRAME)
        wider = replace(grid, shape=(grid.shape[0] + 2 * frame, grid.shape[1] + 2 * frame))
        self._inside = np.s_[..., frame : frame + grid.shape[0], frame : frame + grid.shape[1]]
        self._psf = Optics(seen, wider, float)
        self._rays = self._psf.rays(cusp_sides(wider, centres))
        self._nudge = _NUDGE * grid.pixel_scale

    def gaussians(self, values: Values) -> Array:
        """A stack with the image of each Gaussian at unit flux."""
        return self._psf.forward(self._unblurred(values))[self._inside]

    def light(self, values: Values, fluxes: Array) -> Array:
        """The image of the whole galaxy."""
        return self._psf.forward(np.tensordot(fluxes, self._unblurred(values), 1))[self._inside]

    def slopes(self, values: Values, fluxes: Array) -> Array:
        """Two images: the galaxy's change for each arcsecond of the image's offset in x and y."""

        def moved(key: str, step: float) -> Array:
            return self.light({**values, key: values[key] - step}, fluxes)

        step, keys = self._nudge, ("center_x", "center_y")
        return np.array([moved(key, step) - moved(key, -step) for key in keys]) / (2 * step)

    def _unblurred(self, values: Values) -> Array:
        return self._rays.average(galaxy.gaussians(self._rays.x, self._rays.y, **values))


def centre_of(values: Values) -> tuple[float, float]:
    """A profile's x and y."""
    return values["center_x"], values["center_y"]


def departure_images(seen: Observation, grid: PixelGrid, values: Values, light: Array) -> Array:
    """A stack on `grid`, where each image's amplitude has a unit Gaussian prior."""
    x, y = (c.ravel() for c in grid.coordinates())
    return galaxy.departures(x, y, values, psf_width(seen)).reshape(-1, *grid.shape) * light


def galaxies_of(job: Job, image: str, offset: Array | None = None) -> dict[str, Values]:
    """The values of each GALAXY in an image, by its label. None of them is free.

    Their centres are on the image's own grid, if it has that offset, or else its nominal one.
    """
    space = ParameterSpace(job)
    x, y = job.bands[image].settings.nominal_offset if offset is None else offset.tolist()
    return {
        label: {**v, "center_x": v["center_x"] - x, "center_y": v["center_y"] - y}
        for label, profile, v in space.values(space.start, image).lens_light
        if profile == galaxy.GALAXY.name
    }


def without_galaxies(job: Job, exposure: Exposure, fluxes: Mapping[str, Array]) -> Exposure:
    """The exposure less the job's galaxies, given their fluxes by label, and the level of `SKY`.

    With an `OFFSET` among those, they are drawn for that offset of the image, and move with it.
    """
    if not (galaxies := galaxies_of(job, exposure.name, offset := fluxes.get(OFFSET))):
        return exposure
    seen, grid, motion = exposure.observation, exposure.grid, None
    painter = GalaxyPainter(grid, seen, [centre_of(v) for v in galaxies.values()])
    lights = {label: painter.light(values, fluxes[label]) for label, values in galaxies.items()}
    patterns = [departure_images(seen, grid, galaxies[k], light) for k, light in lights.items()]
    if job.quasar:
        patterns += [_reshapings(painter, galaxies[k], fluxes[k]) for k in list(galaxies)[:1]]
    if offset is not None:
        slopes = np.sum([painter.slopes(v, fluxes[k]) for k, v in galaxies.items()], axis=0)
        motion = offset, slopes
        patterns.append(_CENTRE_IN_BAND * slopes)
    patterns.append(sky_images(grid, float(np.median(exposure.noise[exposure.mask]))))
    image = np.sum(list(lights.values()), axis=0) + fluxes[SKY]
    return exposure.without(FixedLight(image, np.concatenate(patterns), fluxes, motion))


def _reshapings(painter: GalaxyPainter, values: Values, fluxes: Array) -> Array:
    """Its changes by 1σ of its centre, of all its shapes together, and of each set's alone."""
    changes = [{key: _DOUBT_OF_CENTRE} for key in ("center_x", "center_y")]
    changes += [{f"{e}{end}": _DOUBT_OF_SHAPE for end in galaxy.SETS} for e in ("e1", "e2")]
    changes += [{key: _DOUBT_OF_SHAPE} for key in galaxy.SHAPE_KEYS]
    light = painter.light(values, fluxes)
    moved = ({k: v + _STEP * change.get(k, 0) for k, v in values.items()} for change in changes)
    return np.array([painter.light(other, fluxes) - light for other in moved]) / _STEP


def sky_images(grid: PixelGrid, noise: float) -> Array:
    """The sky's departures: a level of a pixel's noise, and slopes of as much across the image."""
    rows, columns = (i / n - 0.5 for i, n in zip(np.indices(grid.shape), grid.shape, strict=True))
    return noise * np.array([np.ones(grid.shape), rows, columns])


def cusp_sides(grid: PixelGrid, centres: Sequence[tuple[float, float]]) -> Array:
    """Rays along each pixel's side: one, and more towards each centre."""
    x, y = grid.coordinates()
    sides = np.ones(grid.shape, int)
    for x0, y0 in centres:
        distance = np.hypot(x - x0, y - y0)
        for reach, side in _CUSP_RAYS:
            sides[(distance < reach * grid.pixel_scale) & (sides < side)] = side
    return sides
