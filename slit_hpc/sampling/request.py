"""What a user asks `sample` for, checked against the job and against the chains that exist."""

import logging
import math
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Final, Literal

import numpy as np

from slit_hpc.errors import InputError, SlitError
from slit_hpc.io.chain_store.chain_file import chain_path, chain_paths, read_chain
from slit_hpc.io.chain_store.job_changes import differences, listing
from slit_hpc.io.chain_store.kept_fit import KeptFit
from slit_hpc.io.output_file import make_folder
from slit_hpc.model.chain import Chain
from slit_hpc.model.job import Job
from slit_hpc.model.size_limits import check_source_grid, check_walkers
from slit_hpc.parallel import slurm
from slit_hpc.sampling.convergence import diagnose, is_check_step
from slit_hpc.version import LIKELIHOOD

log = logging.getLogger(__name__)


ALL: Final = "all"  # in place of one r_pix: each that the job lists, even in an array task


@dataclass(frozen=True)
class Request:
    """The job, the run's folder and the options of one call of `sample`.

    An option that is None is taken from the stored chain, or else from the job, or else from the
    default.
    """

    job: Job
    out: Path
    r_pix: float | Literal["all"] | None = None
    steps: int | None = None  # in total; None runs until the chain has converged
    walkers: int | None = None
    seed: int | None = None
    interval: float | None = None  # between checkpoints, in seconds
    start: KeptFit | None = None  # a fit of the job; by default one is looked for on the disk

    @property
    def most_steps(self) -> int:
        """The length at which a chain ends, whether or not it has converged."""
        return self.steps or self.job.sampler.max_steps

    def resolutions(self) -> tuple[float, ...]:
        """Return the r_pix to sample: the one asked for, this array task's, or all the job's."""
        listed, index = self.job.source.r_pix, slurm.array_index()
        if self.r_pix is not None and self.r_pix != ALL:
            return (self.r_pix,)
        if index is None or self.r_pix == ALL:
            return listed
        if index >= len(listed):
            raise InputError(
                f"SLURM_ARRAY_TASK_ID is {index}, but the job's r_pix list {list(listed)} has "
                f"{len(listed)} entries; use --array=0-{len(listed) - 1}. In an array with a lens "
                "for each task, give --r-pix all"
            )
        return (listed[index],)

    def check(self) -> None:
        """Refuse what can be refused before any work, and then make the folder."""
        self._check_numbers()
        if self.r_pix is None and len(self.resolutions()) < len(self.job.source.r_pix):
            log.info(
                "sampling only r_pix %g of %s, as this is task %d of a SLURM array; --r-pix all "
                "samples each",
                *(self.resolutions()[0], list(self.job.source.r_pix), slurm.array_index()),
            )
        for r_pix in self.resolutions():
            check_source_grid(self.job, r_pix)
            self.stored_chain(r_pix)
            if r_pix == 1:
                log.warning("r_pix 1 is too coarse for reliable errors; use 2 or more")
        self._check_other_chains()
        make_folder(self.out)

    def stored_chain(self, r_pix: float) -> Chain | None:
        """Return the chain to resume, if any. One that cannot be read or continued is an error."""
        path = chain_path(self.out, r_pix)
        try:
            path.lstat()  # unlike `exists`, this does not take a failing disk for a missing file
        except (FileNotFoundError, NotADirectoryError):
            return None
        _check_likelihood(chain := read_chain(path))
        if changes := differences(chain.job, self.job) + self._sampler_changes(chain, r_pix):
            raise InputError(
                f"{path} was started with another set-up:{listing(changes)}\n"
                "Undo the change to resume it, or choose another --out."
            )
        return chain

    def left_out(self) -> list[float]:
        """Return the r_pix of the job's list that were not asked for, and that have no chain."""
        if self.r_pix in (None, ALL):
            return []
        return [r for r in self.job.source.r_pix if not chain_path(self.out, r).exists()]

    def is_met_by(self, chain: Chain) -> bool:
        """Return whether the chain has all the steps that it needs."""
        if chain.steps >= self.most_steps:
            return True
        if self.steps is None and (chain.finished or is_check_step(chain.steps)):
            return diagnose(chain.samples, chain.log_prob, self.job.sampler.target_ess).converged
        return False

    def _check_other_chains(self) -> None:
        """Warn of chains in the folder that will not combine with this run's.

        `combine` would object too, but only after the computing time has been spent.
        """
        paths = chain_paths(self.out) if self.out.is_dir() else {}
        for r_pix in paths.keys() - self.resolutions():
            try:
                chain = read_chain(paths[r_pix])
            except SlitError:  # it is not this run's to judge, and may not be written yet
                continue
            _check_likelihood(chain)
            if changes := differences(chain.job, self.job, starts=False):
                message = "%s is of another job, and will not combine with this run:%s"
                log.warning(message, paths[r_pix], listing(changes))

    def _check_numbers(self) -> None:
        for name, least in (("steps", 1), ("walkers", 1), ("seed", 0)):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, int | np.integer) and value >= least):
                raise InputError(f"{name} is {value!r}; allowed: a whole number >= {least}")
        seconds = self.interval
        if seconds is not None and not (isinstance(seconds, Real) and 0 <= seconds < math.inf):
            raise InputError(f"checkpoint_seconds is {seconds!r}; allowed: a number >= 0")
        if not self.job.free():
            raise InputError(
                f"{self.job.path or 'the job'} has no free parameter to sample; "
                "free one with { value = ..., min = ..., max = ... }"
            )
        if walkers := self.walkers or self.job.sampler.walkers:
            check_walkers(self.job, walkers)
            if walkers < 4:
                raise InputError(f"walkers = {walkers}: the moves need at least 4")

    def _sampler_changes(self, chain: Chain, r_pix: float) -> list[str]:
        """Describe each way in which the options or the job contradict the chain's sampler.

        A flag of the first run need not be repeated, but no flag or edit may contradict it.
        """
        old, new = chain.job.sampler, self.job.sampler
        asked = {"r_pix": r_pix, "moves": new.moves}
        for name in ("walkers", "seed"):
            edit = getattr(new, name) if getattr(new, name) != getattr(old, name) else None
            asked[name] = edit if getattr(self, name) is None else getattr(self, name)
        return [
            f"{name} was {getattr(chain, name)} and is {value}"
            for name, value in asked.items()
            if value is not None and value != getattr(chain, name)
        ]


def _check_likelihood(chain: Chain) -> None:
    if chain.likelihood != LIKELIHOOD:
        raise InputError(
            f"{chain.path} was sampled under likelihood {chain.likelihood}, and this release has "
            f"likelihood {LIKELIHOOD}, so nothing can be added to that run. It was left as it is, "
            "and `combine`, `report` and `export` still read it. To sample again, choose another "
            "--out."
        )
