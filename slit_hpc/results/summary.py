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
    """The posterior of one parameter. `lower` and `upper` are its 16th and 84th percentiles."""

    mean: float
    sd: float
    median: float
    lower: float
    upper: float


def summarise(samples: Array, names: Sequence[str]) -> dict[str, Summary]:
    """Summarise each column of a (samples, parameters) array, under its name."""
    percentiles = np.percentile(samples, [50, 16, 84], axis=0)
    table = np.vstack([samples.mean(axis=0), samples.std(axis=0, ddof=1), percentiles])
    return {name: Summary(*row) for name, row in zip(names, table.T.tolist(), strict=True)}


@dataclass(frozen=True, eq=False, repr=False)
class Part:
    """The chain of one r_pix, as a part of a run's posterior.

    Attributes:
        chain: The whole chain, with its burn-in.
        diagnostics: The chain's burn-in, autocorrelation times and other measures of convergence.
        samples: The (samples, parameters) array after burn-in, ordered walker by walker.
        log_prob: The log-posterior of each sample.
        parameters: The summary of each parameter, by name.
        periods: The period of each parameter that is an angle which wraps, and 0 for the others.
    """

    chain: Chain
    diagnostics: Convergence
    samples: Array
    log_prob: Array
    parameters: Mapping[str, Summary]
    periods: Array

    @classmethod
    def of(cls, chain: Chain, names: Sequence[str], angles: Array | None = None) -> "Part":
        """Drop a chain's burn-in, and put its columns in the order of `names`.

        If `angles` is given, each angle that wraps is moved to within half a period of its entry.
        """
        columns = [chain.names.index(name) for name in names]
        samples, periods = chain.samples, chain.periods[columns]
        if list(names) != chain.names:
            samples = samples[..., columns]
        convergence = diagnose(samples, chain.log_prob, chain.job.sampler.target_ess)
        if angles is not None and periods.any():
            samples = nearest(samples, angles, periods)
        chain = replace(chain, trace=replace(chain.trace, samples=samples))
        samples = convergence.kept(chain.samples).swapaxes(0, 1).reshape(-1, len(names))
        log_prob = convergence.kept(chain.log_prob).T.ravel()
        return cls(chain, convergence, samples, log_prob, summarise(samples, names), periods)

    def __repr__(self) -> str:
        return f"<Part at r_pix {self.r_pix:g}: {len(self.samples)} samples after burn-in>"

    @property
    def r_pix(self) -> float:
        """The number of source pixels across an image pixel."""
        return self.chain.r_pix
