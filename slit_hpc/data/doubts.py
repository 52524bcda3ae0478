"""What looks wrong in an observation, before any fit."""

import numpy as np
from scipy import ndimage

from slit_hpc.data.noise.sky import disagreements, observed_sky
from slit_hpc.data.psf.kernel import offset_of
from slit_hpc.data.psf.sharpness import sharpness
from slit_hpc.errors import InputError
from slit_hpc.model.arrays import Array
from slit_hpc.model.observation import Observation
from slit_hpc.model.settings.noise import NOISE

_SHARPER = 0.3  # the most light beside a spike, as a share of what a star would shed there
_RING_SHARE, _RING_PIXELS = 0.3, 11  # a quasar's ring is below this share of a peak in that square
_FEWEST_PIXELS = 100  # on which the scatter from pixel to pixel is measured
# The range of that scatter, over the stated noise, that sharp light or correlation explains.
_USUAL_SCATTER = 0.5, 1.6
_QUARTILE = 0.6745  # the upper quartile of a unit Gaussian


def data_doubts(observation: Observation, refits_psf: bool = False) -> list[str]:
    """Return a warning, with its remedy, for each fault of an image's noise, pixels or PSF."""
    return [*noise_doubts(observation), *pixel_doubts(observation, refits_psf)]


def noise_doubts(observation: Observation, least: float = 0.0) -> list[str]:
    """Return warnings if the sky contradicts the job's noise by more than chance and `least`.

    `least` is a fraction of the rms, or a difference in correlation. Where too little sky shows,
    the scatter from pixel to pixel is compared instead, which reveals only gross errors.
    """
    try:
        return disagreements(observed_sky(observation), observation.correlation, least)
    except InputError:  # too little sky shows
        rms = _finest_rms(observation)
    if _USUAL_SCATTER[0] < rms < _USUAL_SCATTER[1]:
        return []
    return [
        f"from pixel to pixel the image scatters by {rms:.2g} times the job's noise. Check the "
        "noise's units: too little sky shows to scale it by"
    ]


def _finest_rms(observation: Observation) -> float:
    """Return the rms over the job's noise at the highest frequencies, which hold little light."""
    inner = ndimage.binary_erosion(observation.mask | (observation.image != 0), np.ones((3, 3)))
    if inner.sum() < _FEWEST_PIXELS:
        return 1.0
    kernel = np.outer([1, -2, 1], [1, -2, 1])
    expected = np.square(kernel).sum()
    if observation.correlation is not None:
        lags = np.outer([1, -4, 6, -4, 1], [1, -4, 6, -4, 1])
        expected = ndimage.correlate(np.pad(observation.correlation, 2), lags).max()
    finest = (ndimage.convolve(observation.image, kernel) / observation.noise)[inner]
    return float(np.median(np.abs(finest)) / (_QUARTILE * np.sqrt(expected)))


def pixel_doubts(observation: Observation, refits_psf: bool = False) -> list[str]:
    """Return warnings of pixels that no lensed source could fit, and that would stall a solver."""
    doubts = []
    height = sharp_excess(observation, observation.image, _SHARPER)
    height *= observation.image == ndimage.maximum_filter(
        observation.image, 3
    )  # and no flank of a quasar
    if refits_psf:  # a quasar's first ring can be as sharp
        height *= observation.image > _RING_SHARE * ndimage.maximum_filter(
            observation.image, _RING_PIXELS
        )
    if count := np.count_nonzero(height > NOISE.spike_height):
        doubts.append(
            f"{count} fitted pixel(s) stand out more sharply than the PSF allows, the worst by "
            f"{height.max():.0f} sigma at {_place(observation, height)}. "
            "Mask a cosmic ray or a hot pixel"
        )
    elif not refits_psf:
        doubts += psf_doubts(observation)
    quiet = ndimage.median_filter(observation.noise, 3) / observation.noise * observation.mask
    quiet *= (
        observation.noise < np.percentile(observation.noise[observation.mask], 5) / 3
    )  # and no island in a mask
    if count := np.count_nonzero(quiet > NOISE.quiet_pixel_factor):
        doubts.append(
            f"{count} fitted pixel(s) have far less noise than their neighbours, the worst by a "
            f"factor {quiet.max():.0f} at {_place(observation, quiet)}. "
            "Mask them, or mend the noise map"
        )
    return doubts


def psf_doubts(observation: Observation) -> list[str]:
    """Return a warning with its remedy if the PSF is too broad for the image."""
    if not sharpness(observation).is_doubtful:
        return []
    return [
        "the image holds finer detail than its PSF lets through. If the PSF has smaller pixels "
        "than the image, give data.psf_supersampling"
    ]


def centring_doubts(psf: Array, pixel_scale: float) -> list[str]:
    """Return a warning with its remedy if the PSF's core lies off its middle."""
    if (offset := offset_of(psf)) <= NOISE.psf_off_centre:
        return []
    return [
        f"the PSF's core is {offset:.2f} image pixels from its middle, which shifts every fitted "
        f"position by {offset * pixel_scale:.2g} arcsec. Set data.recenter_psf = true"
    ]


def sharp_excess(observation: Observation, image: Array, sharper: float) -> Array:
    """Return the height in σ of each pixel that is sharper than a star, and 0 for the others.

    A pixel is sharper if the light beside it is below the share `sharper` of what a star of that
    height would shed there.
    """
    psf = np.pad(observation.psf, 1)
    row, column = np.unravel_index(psf.argmax(), psf.shape)
    beside = min(
        psf[row, column - 1] + psf[row, column + 1], psf[row - 1, column] + psf[row + 1, column]
    )
    height = np.where(observation.mask, image - ndimage.median_filter(image, 5), 0)
    sides = np.minimum(*(ndimage.convolve1d(height, [1, 0, 1], axis) for axis in (0, 1)))
    is_sharp = sides + 3 * observation.noise < sharper * beside / psf.max() * height
    return height / observation.noise * (is_sharp & ndimage.binary_erosion(observation.mask))


def _place(observation: Observation, values: Array) -> str:
    row, column = np.unravel_index(values.argmax(), values.shape)
    x, y = observation.grid.to_sky(float(column), float(row))
    return f"({x:.2f}, {y:.2f}), which is column {column + 1} and row {row + 1}"
