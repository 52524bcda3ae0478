"""How many rays each image pixel needs.

Source detail that is finer than the spacing of a pixel's rays is aliased. The solver then fits
noise with ripples that only this one lens's rays see, and the errors come out far too small.
"""

import numpy as np

from slit_hpc.inversion.least_squares import SOURCE
from slit_hpc.inversion.reweighting import Adapted
from slit_hpc.inversion.starlet_prior import variances
from slit_hpc.inversion.system import Problem
from slit_hpc.model.arrays import Array

_CHOICES = (16, 12, 8, 6, 4, 3, 2, 1)  # along a pixel's side
_HARMLESS = 0.05  # aliased variance, as a share of the pixel's noise variance


def rays_needed(problem: Problem, adapted: Adapted, nodes: list[Array]) -> Array:
    """The fewest rays that sample the detail which the weights allow.

    `nodes` is where each pixel's centre lands on the mesh.
    """
    exposure = problem.exposure
    (column_down, column_across), (row_down, row_across) = (np.gradient(v) for v in nodes)
    span = np.maximum(np.hypot(column_down, row_down), np.hypot(column_across, row_across))
    details = variances(adapted.solver.weights[SOURCE].precision)[:-1]
    aliased = np.zeros((len(_CHOICES), *exposure.shape), np.float32)
    fourth = np.square(np.square(span.astype(np.float32)))
    for j, variance in enumerate(details):
        seen = problem.lensing.forward(variance)
        for total, n in zip(aliased, _CHOICES, strict=True):
            # The midpoint rule errs as the square of the spacing, until the rays are independent.
            total += seen * np.minimum(fourth * (2.0 ** (j + 1) * n) ** -4, 1)
    rays, allowed = np.full(exposure.shape, _CHOICES[0], np.uint8), _HARMLESS * exposure.noise**2
    for total, n in zip(aliased, _CHOICES, strict=True):
        rays[total < allowed * n**2] = n
    return rays
