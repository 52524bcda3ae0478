"""What one chain says about each parameter."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from slit_hpc.model.angles import nearest
from slit_hpc.model.arrays import Array
from slit_hpc.model.chain import Chain
from slit_hpc.sampling.convergence import Convergence, diagnose


class Summary(NamedTuple):
    """Of one parameter. `lower` and `upper` are the 16th and 84th percentiles."""

    mean: float
    sd: float
    median: float
    lower: float
    upper: float


def summarise(samples: Array, names: Sequence[str]) -> dict[str, Summary]:
    """One summary for each column."""
    percentiles = np.percentile(samples, [50, 16, 84], axis=0)
    table = np.vstack([samples.mean(axis=0), samples.std(axis=0, ddof=1), percentiles])
    return {name: Summary(*row) for name, row in zip(names, table.T.tolist(), strict=True)}


@dataclass(frozen=True, eq=False, repr=False)
class Part:
    """One chain, with its samples after burn-in as a flat table, walker by walker."""

    chain: Chain
    diagnostics: Convergence
    samples: Array
    log_prob: Array
    parameters: Mapping[str, Summary]
    periods: Array

    @classmethod
    def of(cls, chain: Chain, names: Sequence[str], angles: Array | None = None) -> "Part":
        """`names` sets the order of the columns. Angles go within half a period of `angles`."""
        columns = [chain.names.index(name) for name in names]
        samples, periods = chain.samples, chain.periods[columns]
        if list(names) != chain.names:
            samples = samples[..., columns]
        found = diagnose(samples, chain.log_prob, chain.job.sampler.target_ess)
        if angles is not None and periods.any():
            samples = nearest(samples, angles, periods)
        chain = replace(chain, trace=replace(chain.trace, samples=samples))
        samples = found.kept(chain.samples).swapaxes(0, 1).reshape(-1, len(names))
        log_prob = found.kept(chain.log_prob).T.ravel()
        return cls(chain, found, samples, log_prob, summarise(samples, names), periods)

    def __repr__(self) -> str:
        return f"<Part at r_pix {self.r_pix:g}: {len(self.samples)} samples after burn-in>"

    @property
    def r_pix(self) -> float:
        return self.chain.r_pix
