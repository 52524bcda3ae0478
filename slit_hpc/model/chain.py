"""An MCMC chain: the run of one job at one r_pix."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from slit_hpc.model.arrays import Array
from slit_hpc.model.diagnostics import JointDiagnostics
from slit_hpc.model.job import Job
from slit_hpc.version import LIKELIHOOD


@dataclass(frozen=True, eq=False)
class Trace:
    """Where the walkers have been, and all that decides where they go next.

    Attributes:
        samples: The walkers' positions, with the shape (steps, walkers, parameters).
        log_prob: The log-posterior at each position, with the shape (steps, walkers).
        move: The number of the move that each step made.
        accepted: The number of accepted proposals of each walker.
        random_state: The state of numpy's `RandomState` after the last step.
        failed: The number of proposals that were rejected because their solve failed.
    """

    samples: Array
    log_prob: Array
    move: Array
    accepted: Array
    random_state: tuple[Any, ...]
    failed: int = 0

    def __repr__(self) -> str:
        return f"<Trace: {len(self.samples)} steps of {self.samples.shape[1]} walkers>"


@dataclass(frozen=True, eq=False)
class Chain:
    """The run of one job at one r_pix, as its chain file stores it.

    Attributes:
        path: The chain's file.
        job: The job that was sampled.
        r_pix: The number of source pixels across an image pixel.
        seed: The seed of the sampler's random numbers.
        moves: The sampler's moves: "guided", "mixed" or "stretch".
        pilot: The arrays that the pilot fit froze, which define the likelihood, by name.
        best_fit: The free parameters at the pilot's best fit.
        covariance: Their covariance in the pilot's Laplace approximation.
        versions: The versions of the software that made the chain, by package.
        trace: The walkers' positions, and the sampler's state.
        finished: Whether the last run got as far as it was asked to.
        diagnostics: The diagnostics of the best fit, or None if they have yet to be measured.
        best_log_prob: The log-posterior at the best fit, at the time of that fit.
        likelihood: The version number of the likelihood that was sampled.
    """

    path: Path
    job: Job
    r_pix: float
    seed: int
    moves: str
    pilot: Mapping[str, Array]
    best_fit: Array
    covariance: Array
    versions: Mapping[str, str]
    trace: Trace
    finished: bool = False
    diagnostics: JointDiagnostics | None = None
    best_log_prob: float | None = None
    likelihood: int = LIKELIHOOD

    def __repr__(self) -> str:
        return (
            f"<Chain {self.path.name}: r_pix {self.r_pix:g}, {self.steps} steps of {self.walkers} "
            f"walkers, {len(self.names)} free parameters>"
        )

    @property
    def names(self) -> list[str]:
        """The names of the free parameters, in the order of the last axis of `samples`."""
        return list(self.job.free())

    @property
    def samples(self) -> Array:
        """The walkers' positions, with the shape (steps, walkers, parameters)."""
        return self.trace.samples

    @property
    def log_prob(self) -> Array:
        """The log-posterior of each sample, with the shape (steps, walkers)."""
        return self.trace.log_prob

    @property
    def steps(self) -> int:
        return self.samples.shape[0]

    @property
    def walkers(self) -> int:
        return self.samples.shape[1]

    @property
    def periods(self) -> Array:
        """The period of each parameter that wraps, and 0 for the others."""
        return self.pilot["periods"]

    @property
    def failure_rate(self) -> float:
        """The share of all proposals whose solve failed."""
        return self.trace.failed / (self.walkers * (self.steps + 1))  # the start counts as a step

    @property
    def acceptance(self) -> float:
        """The share of all proposals that were accepted."""
        return float(self.trace.accepted.mean() / max(self.steps, 1))
