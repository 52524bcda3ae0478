"""Finding which of a job's free parameters are angles that wrap around."""

import math

import numpy as np

from slit_hpc.model.arrays import Array
from slit_hpc.model.components import Free, Tied
from slit_hpc.model.job import Job
from slit_hpc.profiles.registry import lookup

# A prior that spans this share of a period wraps, which allows for a π that is typed as 3.1.
_WHOLE_PERIOD_SHARE = 0.98
_MAX_MULTIPLE = 16  # how many multiples of the longest period are tried for a common one


def periods_of(job: Job) -> Array:
    """The period of each free parameter whose uniform prior spans it, and 0 for the others."""
    candidates: dict[str, list[float]] = {name: [] for name in job.free()}
    for group, label, component in job.components():
        periods = lookup(group, component.profile).periods
        for key, p in component.parameters.items():
            if (name := p.target if isinstance(p, Tied) else f"{label}.{key}") in candidates:
                period = periods.get(key, 0.0)
                candidates[name].append(period(component.options) if callable(period) else period)
    return np.array([_spanned(p, candidates[name]) for name, p in job.free().items()])


def _spanned(prior: Free, periods: list[float]) -> float:
    """The least common multiple of `periods` if a uniform prior spans it, or else 0.

    There are several periods when parameters are tied, as those repeat together or not at all.
    """
    if prior.prior != "uniform" or not periods or not all(periods):
        return 0.0
    multiples = (n * max(periods) for n in range(1, _MAX_MULTIPLE + 1))
    common = (c for c in multiples if all(abs(math.remainder(c, p)) < 1e-9 * p for p in periods))
    period = next(common, math.inf)
    return period if prior.max - prior.min >= _WHOLE_PERIOD_SHARE * period else 0.0
