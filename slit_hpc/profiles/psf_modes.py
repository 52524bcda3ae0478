"""The ways in which a PSF may be wrong, as kernels that sum to zero and have unit priors.

None of the smooth ones is a shift, which would equal moving the lens.
"""

import numpy as np
import scipy  # which loads ndimage on first use

from slit_hpc.model.arrays import Array
from slit_hpc.model.observation import EFFECTIVE_SAMPLING, Observation, psf_width

_STRETCHES = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]]])
_STRETCH_STEP = 0.01  # the relative stretch that is used for central differences
_HALO_WIDTH = 3.0  # the full width of the wings' Gaussian, over the PSF's
_MAX_VARIANCE_PIXELS = 400  # only so many of a variance map's most doubtful pixels get a mode


def psf_modes(observation: Observation) -> Array:
    """The modes of an observation's PSF error, as a stack of kernels of the PSF's shape.

    They are a dilation, two stretches, light that is moved into a halo, each star's difference from
    the PSF, and single pixels of a variance map. Each is scaled to the rms of its prior.
    """
    error, psf = observation.psf_error, observation.psf
    assert error is not None
    sizes = error.width, error.ellipticity, error.ellipticity
    modes = [
        rms * _stretched(observation, stretch)
        for rms, stretch in zip(sizes, _STRETCHES, strict=True)
    ]
    halo = _HALO_WIDTH * psf_width(observation) / observation.grid.pixel_scale / 2.355
    wings = scipy.ndimage.gaussian_filter(psf, halo, mode="constant")
    modes.append(error.wings * wings / wings.sum())
    if error.stars is not None:
        modes.extend((error.stars - psf) / np.sqrt(len(error.stars)))
    if error.variance is not None:
        for pixel in np.argsort(error.variance, axis=None, kind="stable")[-_MAX_VARIANCE_PIXELS:]:
            modes.append(np.zeros(psf.shape))
            modes[-1].flat[pixel] = np.sqrt(error.variance.flat[pixel])
    stack = np.array(modes)
    stack -= stack.sum(axis=(1, 2))[:, None, None] * psf
    return stack[stack.any(axis=(1, 2))]


def _stretched(observation: Observation, stretch: Array) -> Array:
    """The derivative of the PSF with respect to a stretch, which is given as a 2 x 2 matrix."""
    fine = observation.effective_psf
    picture, sampling = (fine.values, EFFECTIVE_SAMPLING) if fine else (observation.psf, 1)
    middle, psf_middle = (np.array(a.shape) // 2 for a in (picture, observation.psf))
    ends = []
    for step in (_STRETCH_STEP, -_STRETCH_STEP):
        matrix = sampling * (np.eye(2) - step * stretch)
        end = scipy.ndimage.affine_transform(
            picture,
            matrix,
            middle - matrix @ psf_middle,
            observation.psf.shape,
            order=5,
            mode="grid-constant",
        )
        ends.append(end / end.sum())
    return (ends[0] - ends[1]) / (2 * _STRETCH_STEP)
