"""Which of a job's free parameters wrap."""

import math

import numpy as np

from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Free, Job, Tied
from slit_hpc.profiles.registry import lookup

_WHOLE = 0.98  # of a period, which allows for a π that is typed as 3.1
_MULTIPLES = 16


def periods_of(job: Job) -> Array:
    """For each, the period that its uniform prior spans, or else 0."""
    own: dict[str, list[float]] = {name: [] for name in job.free()}
    for group, label, component in job.components():
        periods = lookup(group, component.profile).periods
        for key, p in component.parameters.items():
            if (name := p.target if isinstance(p, Tied) else f"{label}.{key}") in own:
                period = periods.get(key, 0.0)
                own[name].append(period(component.options) if callable(period) else period)
    return np.array([_spanned(p, own[name]) for name, p in job.free().items()])


def _spanned(prior: Free, periods: list[float]) -> float:
    """Parameters that are tied to one another repeat together, or not at all."""
    if prior.prior != "uniform" or not periods or not all(periods):
        return 0.0
    multiples = (n * max(periods) for n in range(1, _MULTIPLES + 1))
    common = (c for c in multiples if all(abs(math.remainder(c, p)) < 1e-9 * p for p in periods))
    period = next(common, math.inf)
    return period if prior.max - prior.min >= _WHOLE * period else 0.0
