"""A prior that keeps a lens galaxy of concentric Gaussians smooth.

Without one, large amplitudes of opposite signs make a ring. That takes the smooth part of the arcs
from the source, and the slope comes out too steep.
"""

import numpy as np

from slit_hpc.model.arrays import Array

# The share of the Gaussians, in order of width, over which a first fit's signals are smoothed into
# an envelope.
_ENVELOPE_WIDTH = 0.15
_CORRELATION_LENGTH = 0.25  # the share of the Gaussians over which their signals go together

_INDEPENDENT_SHARE = 0.1  # of the envelope, by which each signal may depart from the others
_LEAST_SD = 1.0  # σ of the noise, by which each signal may depart in any case


def smooth_prior(signals: Array) -> Array:
    """A matrix R such that RᵀR is the prior precision of the Gaussians' signals.

    A Gaussian's signal t is its amplitude times the norm of its whitened image, so it is in σ of
    the noise. `signals` holds those of a first fit, from the narrowest of the n Gaussians to the
    widest. With v their smoothed envelope, the prior has a mean of 0 and

        cov(t_k, t_l) = v_k v_l exp(-½ ((k - l) / 0.25 n)²) + δ_kl ((0.1 v_k)² + 1)
    """
    place = np.arange(signals.size) / signals.size
    apart = np.abs(place - place[:, None])
    weights = np.exp(-0.5 * (apart / _ENVELOPE_WIDTH) ** 2)
    envelope = weights @ signals / weights.sum(axis=1)
    together = np.outer(envelope, envelope) * np.exp(-0.5 * (apart / _CORRELATION_LENGTH) ** 2)
    covariance = together + np.diag((_INDEPENDENT_SHARE * envelope) ** 2 + _LEAST_SD**2)
    return np.linalg.inv(np.linalg.cholesky(covariance))
