"""Free parameters that are angles, and so wrap around.

In each function, `periods` has the period of each free parameter, or 0 for one that does not wrap.
"""

import numpy as np

from slit_hpc.model.arrays import Array
from slit_hpc.model.components import Angle
from slit_hpc.model.job import Job


def unbounded(job: Job, periods: Array) -> Job:
    """A copy of the job in which each parameter that wraps is an `Angle`, with no bounds."""
    angles = {
        name: Angle(p.value, period=period, width=p.max - p.min)
        for (name, p), period in zip(job.free().items(), periods.tolist(), strict=True)
        if period and not isinstance(p, Angle)
    }
    return job.with_parameters(angles) if angles else job


def nearest(values: Array, reference: Array, periods: Array) -> Array:
    """Shift each angle by whole periods, to within half a period of `reference`."""
    return values - periods * np.round((values - reference) / np.where(periods, periods, np.inf))


def in_range(job: Job, theta: Array, periods: Array) -> Array:
    """Shift each angle of `theta` by whole periods, into the bounds that the job states."""
    low, high = np.reshape([(p.min, p.max) for p in job.free().values()], (-1, 2)).T
    is_outside = (periods > 0) & ((theta < low) | (theta > high))
    return nearest(theta, np.where(is_outside, low + periods / 2, theta), periods)


def circular_mean(samples: Array, periods: Array) -> Array:
    """The circular mean of each column of `samples` that has a period, and 0 for the others."""
    turns = np.exp(2j * np.pi * samples / np.where(periods, periods, np.inf))
    return periods * np.angle(turns.mean(axis=0)) / (2 * np.pi)
