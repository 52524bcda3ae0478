"""The non-negative fluxes of GALAXY profiles, in an image that also holds arcs."""

import numpy as np
import scipy  # which loads ndimage on first use

from slit_hpc.inversion.amplitudes import non_negative_amplitudes
from slit_hpc.inversion.exposure import Exposure
from slit_hpc.likelihood.galaxy_light import (
    OFFSET,
    SKY,
    GalaxyPainter,
    Values,
    centre_of,
    galaxies_of,
)
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import DATA_GROUP, Free, Job, Tied
from slit_hpc.model.observation import Observation, psf_width
from slit_hpc.model.parameters import ParameterSpace

FLAT = 0.22  # an ellipticity beyond which a galaxy is likely to hold an edge-on disc

_THICKNESS = 0.07  # of such a disc, over its radius
_ROUNDS = 6
_MOST_STEPS, _SETTLED = 12, 0.01  # of an offset's fit; and the pixels of a step that ends it
_FURTHEST = 5  # sd of the offset's prior, by which it may leave its start
_MODEL_ERROR = 0.01  # of the light: real galaxies are not elliptical to better than this
_CORE_ERROR = 0.05  # the same within a PSF's width of the centre
_OUTLIER = 2.5  # σ of the smoothed residual, above which light is probably an arc's
_ARC_WIDTH = 0.1  # arcseconds, over which it is smoothed


def fit_fluxes(job: Job, exposure: Exposure, lensed: Array | None = None) -> dict[str, Array]:
    """The fluxes of each galaxy by its label, and the sky's level. Empty for a job with none.

    If the image's offset is not a fixed number, there is also the offset at which they fit best.
    `lensed` is a model of the other light. Without one, the arcs are weighted down as outliers.
    """
    if not galaxies_of(job, exposure.name):
        return {}
    image = exposure.image if lensed is None else exposure.image - lensed
    seen = Observation(
        exposure.grid, image, exposure.noise, exposure.mask, exposure.observation.psf
    )
    rounds, settings = _ROUNDS if lensed is None else 2, job.bands[exposure.name].settings
    if not any(isinstance(p, Free | Tied) for p in (settings.offset_x, settings.offset_y)):
        return _Placed(job, exposure, seen, None).fluxes(rounds)
    space = ParameterSpace(job)
    offset = start = np.array(space.values(space.start, exposure.name).shift)
    sd = float(space.prior_sd[space.select([DATA_GROUP])].max(initial=seen.grid.pixel_scale))
    for _ in range(_MOST_STEPS):
        placed = _Placed(job, exposure, seen, offset)
        step = placed.step(fluxes := placed.fluxes(rounds), (start - offset) / sd, sd)
        fluxes[OFFSET] = offset
        if np.hypot(*step) < _SETTLED * seen.grid.pixel_scale:
            break
        offset = np.clip(offset + step, start - _FURTHEST * sd, start + _FURTHEST * sd)
    return fluxes


class _Placed:
    """The Gaussians of an image's galaxies at one offset, with the pixels that they fit."""

    def __init__(
        self, job: Job, exposure: Exposure, seen: Observation, offset: Array | None
    ) -> None:
        self._galaxies, self._seen = galaxies_of(job, exposure.name, offset), seen
        centres = [centre_of(values) for values in self._galaxies.values()]
        self._painter = GalaxyPainter(seen.grid, exposure.observation, centres)
        self._stack = np.concatenate([self._painter.gaussians(v) for v in self._galaxies.values()])
        error = model_error(seen, exposure.image, centres[0])
        self._left = seen.image  # by the last fit
        self._weight = self._plain = seen.mask / np.hypot(seen.noise, error)

    def fluxes(self, rounds: int) -> dict[str, Array]:
        """Those of `fit_fluxes`. Each round weights down what stands above the one before."""
        seen, galaxies = self._seen, self._galaxies
        for _ in range(rounds):
            fluxes, sky = non_negative_fit(self._stack, seen.image, self._weight)
            self._left = seen.image - np.tensordot(fluxes, self._stack, 1) - sky
            white = self._left * self._plain
            self._weight = self._plain * arc_weights(white, seen, next(iter(galaxies.values())))
        parts = np.split(fluxes, len(galaxies))
        return {**dict(zip(galaxies, parts, strict=True)), SKY: np.array(sky)}

    def step(self, fluxes: dict[str, Array], pull: Array, sd: float) -> Array:
        """Gauss-Newton's change of the offset, whose prior has that sd and lies `pull` sd away."""
        slopes = sum(self._painter.slopes(v, fluxes[k]) for k, v in self._galaxies.items())
        rows = np.reshape(slopes * self._weight, (2, -1))
        left = (self._left * self._weight).ravel()
        return np.linalg.solve(rows @ rows.T + np.eye(2) / sd**2, rows @ left + pull / sd)


def model_error(seen: Observation, image: Array, centre: tuple[float, float]) -> Array:
    """The error of a smooth model of the light in `image`, in each pixel."""
    x, y = seen.grid.coordinates()
    core = np.exp(-0.5 * (np.hypot(x - centre[0], y - centre[1]) / (1.5 * psf_width(seen))) ** 2)
    light = scipy.ndimage.median_filter(image, 3) - np.percentile(image[seen.mask], 5)
    return np.abs(light) * np.hypot(_MODEL_ERROR, _CORE_ERROR * core)


def non_negative_fit(stack: Array, image: Array, weight: Array) -> tuple[Array, float]:
    """The flux of each image in the stack, and a sky of either sign."""
    sky = weight.ravel() / np.linalg.norm(weight)
    design, data = (stack * weight).reshape(len(stack), -1), (image * weight).ravel()
    levels = design @ sky
    fluxes = non_negative_amplitudes(design - np.outer(levels, sky), data)
    return fluxes, float((data @ sky - fluxes @ levels) / np.linalg.norm(weight))


def arc_weights(white: Array, seen: Observation, values: Values) -> Array:
    """Near 1 where a whitened residual is noise, and small around light that stands above it.

    What stands out in the galaxy's core, or along a flat galaxy's major axis, is its own.
    """
    width = max(_ARC_WIDTH / seen.grid.pixel_scale, 1.0)
    smooth = scipy.ndimage.gaussian_filter(white, width) * (2 * np.sqrt(np.pi) * width)
    low, middle = np.percentile(smooth[seen.mask], [5, 30])  # the side that arcs leave alone
    excess = np.maximum(
        scipy.ndimage.maximum_filter(smooth, 3) / max((middle - low) / 1.12, 1) - 1, 0
    )
    (x, y), e = seen.grid.coordinates(), complex(values["e1"], values["e2"])
    z = (x + 1j * y - complex(*centre_of(values))) * np.exp(-0.5j * np.angle(e))
    is_own = np.abs(z) < 1.5 * psf_width(seen)
    if abs(e) > FLAT:
        is_own |= np.abs(z.imag) < psf_width(seen) + _THICKNESS * np.abs(z.real)
    excess[is_own] = 0
    return 1 / (1 + (excess / _OUTLIER) ** 2)
