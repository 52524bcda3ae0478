"""What looks wrong in an observation, before any fit."""

import numpy as np
from scipy import ndimage

from slit_hpc.data.noise.sky import disagreements, observed_sky
from slit_hpc.data.psf.kernel import OFF_CENTRE, offset_of
from slit_hpc.data.psf.sharpness import sharpness
from slit_hpc.errors import InputError
from slit_hpc.model.arrays import Array
from slit_hpc.model.observation import Observation

_SPIKE = 30.0  # σ. A lesser one hardly troubles a solver, and shows in the residuals
_SHARPER = 0.3  # the light beside a pixel, over what a star would shed there
_RING, _RING_PIXELS = 0.3, 11  # of a peak within such a square
_QUIET = 10.0  # the factor by which a pixel's noise may lie below its neighbours'
_FEWEST_PIXELS = 100
_ROUGH = 0.5, 1.6  # the scatter that a sharp galaxy, or noise that is slightly shared, can explain
_QUARTILE = 0.6745  # of a unit Gaussian


def data_doubts(seen: Observation, refits_psf: bool = False) -> list[str]:
    """Each with its remedy."""
    return [*noise_doubts(seen), *pixel_doubts(seen, refits_psf)]


def noise_doubts(seen: Observation, least: float = 0.0) -> list[str]:
    """How the sky differs from the job's noise, by more than `least` and than chance explains."""
    try:
        return disagreements(observed_sky(seen), seen.correlation, least)
    except InputError:  # too little sky shows
        rms = _finest_rms(seen)
    if _ROUGH[0] < rms < _ROUGH[1]:
        return []
    return [
        f"from pixel to pixel the image scatters by {rms:.2g} times the job's noise. Check the "
        "noise's units: too little sky shows to scale it by"
    ]


def _finest_rms(seen: Observation) -> float:
    """Over the job's noise, at the highest spatial frequencies, where little light is left."""
    inner = ndimage.binary_erosion(seen.mask | (seen.image != 0), np.ones((3, 3)))
    if inner.sum() < _FEWEST_PIXELS:
        return 1.0
    kernel = np.outer([1, -2, 1], [1, -2, 1])
    expected = np.square(kernel).sum()
    if seen.correlation is not None:
        lags = np.outer([1, -4, 6, -4, 1], [1, -4, 6, -4, 1])
        expected = ndimage.correlate(np.pad(seen.correlation, 2), lags).max()
    finest = (ndimage.convolve(seen.image, kernel) / seen.noise)[inner]
    return float(np.median(np.abs(finest)) / (_QUARTILE * np.sqrt(expected)))


def pixel_doubts(seen: Observation, refits_psf: bool = False) -> list[str]:
    """What no source under any lens could fit, and so stalls a solver."""
    found = []
    height = sharp_excess(seen, seen.image, _SHARPER)
    height *= seen.image == ndimage.maximum_filter(seen.image, 3)  # and no flank of a quasar
    if refits_psf:  # a quasar's first ring can be as sharp
        height *= seen.image > _RING * ndimage.maximum_filter(seen.image, _RING_PIXELS)
    if count := np.count_nonzero(height > _SPIKE):
        found.append(
            f"{count} fitted pixel(s) stand out more sharply than the PSF allows, the worst by "
            f"{height.max():.0f} sigma at {_place(seen, height)}. Mask a cosmic ray or a hot pixel"
        )
    elif not refits_psf:
        found += psf_doubts(seen)
    quiet = ndimage.median_filter(seen.noise, 3) / seen.noise * seen.mask
    quiet *= seen.noise < np.percentile(seen.noise[seen.mask], 5) / 3  # and no island in a mask
    if count := np.count_nonzero(quiet > _QUIET):
        found.append(
            f"{count} fitted pixel(s) have far less noise than their neighbours, the worst by a "
            f"factor {quiet.max():.0f} at {_place(seen, quiet)}. Mask them, or mend the noise map"
        )
    return found


def psf_doubts(seen: Observation) -> list[str]:
    """A complaint with its remedy, if the PSF is too broad for the image."""
    if not sharpness(seen).is_doubtful:
        return []
    return [
        "the image holds finer detail than its PSF lets through. If the PSF has smaller pixels "
        "than the image, give data.psf_supersampling"
    ]


def centring_doubts(psf: Array, pixel_scale: float) -> list[str]:
    """A complaint with its remedy, if the PSF's core lies off its middle."""
    if (offset := offset_of(psf)) <= OFF_CENTRE:
        return []
    return [
        f"the PSF's core is {offset:.2f} image pixels from its middle, which shifts every fitted "
        f"position by {offset * pixel_scale:.2g} arcsec. Set data.recenter_psf = true"
    ]


def sharp_excess(seen: Observation, image: Array, sharper: float) -> Array:
    """In σ, how far pixels stand out whose sides have under `sharper` of a star's light there."""
    psf = np.pad(seen.psf, 1)
    row, column = np.unravel_index(psf.argmax(), psf.shape)
    beside = min(
        psf[row, column - 1] + psf[row, column + 1], psf[row - 1, column] + psf[row + 1, column]
    )
    height = np.where(seen.mask, image - ndimage.median_filter(image, 5), 0)
    sides = np.minimum(*(ndimage.convolve1d(height, [1, 0, 1], axis) for axis in (0, 1)))
    is_sharp = sides + 3 * seen.noise < sharper * beside / psf.max() * height
    return height / seen.noise * (is_sharp & ndimage.binary_erosion(seen.mask))


def _place(seen: Observation, values: Array) -> str:
    row, column = np.unravel_index(values.argmax(), values.shape)
    x, y = seen.grid.to_sky(float(column), float(row))
    return f"({x:.2f}, {y:.2f}), which is column {column + 1} and row {row + 1}"
