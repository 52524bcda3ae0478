"""The run of one job at one r_pix."""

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
    """Where the walkers have been, and all that decides where they go next."""

    samples: Array  # steps, walkers, parameters
    log_prob: Array  # steps, walkers
    move: Array  # which move each step made
    accepted: Array  # proposals, for each walker
    random_state: tuple[Any, ...]  # of numpy's RandomState
    failed: int = 0  # proposals that were rejected because their solve failed

    def __repr__(self) -> str:
        return f"<Trace: {len(self.samples)} steps of {self.samples.shape[1]} walkers>"


@dataclass(frozen=True, eq=False)
class Chain:
    """The run of one job at one r_pix."""

    path: Path
    job: Job
    r_pix: float
    seed: int
    moves: str
    pilot: Mapping[str, Array]
    best_fit: Array
    covariance: Array  # of the Laplace fit
    versions: Mapping[str, str]
    trace: Trace
    finished: bool = False  # whether the last run got as far as it was asked to
    signs: JointDiagnostics | None = None  # of the best fit; None if they have to be measured
    best_log_prob: float | None = None  # the log-posterior at the best fit, when it was made
    likelihood: int = LIKELIHOOD  # the number of the one that was sampled

    def __repr__(self) -> str:
        return (
            f"<Chain {self.path.name}: r_pix {self.r_pix:g}, {self.steps} steps of {self.walkers} "
            f"walkers, {len(self.names)} free parameters>"
        )

    @property
    def names(self) -> list[str]:
        return list(self.job.free())

    @property
    def samples(self) -> Array:
        return self.trace.samples

    @property
    def log_prob(self) -> Array:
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
        return self.trace.failed / (self.walkers * (self.steps + 1))  # the start counts as a step

    @property
    def acceptance(self) -> float:
        return float(self.trace.accepted.mean() / max(self.steps, 1))
