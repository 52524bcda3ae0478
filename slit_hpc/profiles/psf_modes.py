"""The ways in which a PSF may be wrong, as kernels that sum to zero and have unit priors.

None of the smooth ones is a shift, which would equal moving the lens.
"""

import numpy as np
import scipy  # which loads ndimage on first use

from slit_hpc.model.arrays import Array
from slit_hpc.model.observation import EFFECTIVE_SAMPLING, Observation, psf_width

_STRETCHES = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]]])
_STEP = 0.01  # of a stretch, for central differences
_HALO = 3.0  # the full width of the wings' Gaussian, over the PSF's
_MOST_PIXELS = 400  # of a variance map: those that are most in doubt


def psf_modes(seen: Observation) -> Array:
    """A stack on the image's pixels, with the PSF's shape."""
    error, psf = seen.psf_error, seen.psf
    assert error is not None
    sizes = error.width, error.ellipticity, error.ellipticity
    modes = [rms * _stretched(seen, way) for rms, way in zip(sizes, _STRETCHES, strict=True)]
    halo = _HALO * psf_width(seen) / seen.grid.pixel_scale / 2.355
    wings = scipy.ndimage.gaussian_filter(psf, halo, mode="constant")
    modes.append(error.wings * wings / wings.sum())
    if error.stars is not None:
        modes.extend((error.stars - psf) / np.sqrt(len(error.stars)))
    if error.variance is not None:
        for pixel in np.argsort(error.variance, axis=None, kind="stable")[-_MOST_PIXELS:]:
            modes.append(np.zeros(psf.shape))
            modes[-1].flat[pixel] = np.sqrt(error.variance.flat[pixel])
    stack = np.array(modes)
    stack -= stack.sum(axis=(1, 2))[:, None, None] * psf
    return stack[stack.any(axis=(1, 2))]


def _stretched(seen: Observation, way: Array) -> Array:
    """The PSF's change for each unit of that stretch."""
    fine = seen.effective_psf
    picture, sampling = (fine.values, EFFECTIVE_SAMPLING) if fine else (seen.psf, 1)
    middle, own = (np.array(a.shape) // 2 for a in (picture, seen.psf))
    ends = []
    for step in (_STEP, -_STEP):
        matrix = sampling * (np.eye(2) - step * way)
        end = scipy.ndimage.affine_transform(
            picture, matrix, middle - matrix @ own, seen.psf.shape, order=5, mode="grid-constant"
        )
        ends.append(end / end.sum())
    return (ends[0] - ends[1]) / (2 * _STEP)
