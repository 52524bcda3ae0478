"""A prior that keeps a lens galaxy of concentric Gaussians smooth.

Without one, large amplitudes of opposite signs make a ring. That takes the smooth part of the arcs
from the source, and the slope comes out too steep.
"""

import numpy as np

from slit_hpc.model.arrays import Array

# As shares of the set, from its narrowest Gaussian to its widest:
_ENVELOPE = 0.15  # over which a first fit's spikes are spread
_SMOOTH = 0.25  # over which the amplitudes go together

_OWN = 0.1  # of the envelope, by which each may depart from the others
_LEAST = 1.0  # σ, likewise


def smooth_prior(signals: Array) -> Array:
    """R, such that RᵀR is the precision of each Gaussian's signal, given a first fit's. In σ."""
    place = np.arange(signals.size) / signals.size
    apart = np.abs(place - place[:, None])
    weights = np.exp(-0.5 * (apart / _ENVELOPE) ** 2)
    envelope = weights @ signals / weights.sum(axis=1)
    together = np.outer(envelope, envelope) * np.exp(-0.5 * (apart / _SMOOTH) ** 2)
    covariance = together + np.diag((_OWN * envelope) ** 2 + _LEAST**2)
    return np.linalg.inv(np.linalg.cholesky(covariance))
