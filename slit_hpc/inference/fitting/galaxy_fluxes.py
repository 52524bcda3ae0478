"""The non-negative fluxes of GALAXY profiles, in an image that also holds arcs."""

import numpy as np
import scipy  # which loads ndimage on first use

from slit_hpc.inference.likelihood.galaxy_light import (
    SKY,
    GalaxyPainter,
    Values,
    centre_of,
    galaxies_of,
)
from slit_hpc.inversion.amplitudes import non_negative_amplitudes
from slit_hpc.inversion.exposure import Exposure
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Job
from slit_hpc.model.observation import Observation, psf_width

FLAT = 0.22  # an ellipticity beyond which a galaxy is likely to hold an edge-on disc

_THICKNESS = 0.07  # of such a disc, over its radius
_ROUNDS = 6
_MODEL_ERROR = 0.01  # of the light: real galaxies are not elliptical to better than this
_CORE_ERROR = 0.05  # the same within a PSF's width of the centre
_OUTLIER = 2.5  # σ of the smoothed residual, above which light is probably an arc's
_ARC_WIDTH = 0.1  # arcseconds, over which it is smoothed


def fit_fluxes(job: Job, exposure: Exposure, lensed: Array | None = None) -> dict[str, Array]:
    """The fluxes of each galaxy by its label, and the sky's level. Empty for a job with none.

    `lensed` is a model of the other light. Without one, the arcs are weighted down as outliers.
    """
    if not (galaxies := galaxies_of(job, exposure.name)):
        return {}
    centres = [centre_of(values) for values in galaxies.values()]
    image = exposure.image if lensed is None else exposure.image - lensed
    seen = Observation(
        exposure.grid, image, exposure.noise, exposure.mask, exposure.observation.psf
    )
    painter = GalaxyPainter(seen.grid, exposure.observation, centres)
    stack = np.concatenate([painter.gaussians(values) for values in galaxies.values()])
    weight = plain = seen.mask / np.hypot(seen.noise, model_error(seen, exposure.image, centres[0]))
    for _ in range(_ROUNDS if lensed is None else 2):
        fluxes, sky = non_negative_fit(stack, image, weight)
        white = (image - np.tensordot(fluxes, stack, 1) - sky) * plain
        weight = plain * arc_weights(white, seen, next(iter(galaxies.values())))
    return {**dict(zip(galaxies, np.split(fluxes, len(galaxies)), strict=True)), SKY: np.array(sky)}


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
