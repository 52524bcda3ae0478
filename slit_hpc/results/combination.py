"""The posterior of a run: its chains after burn-in, with equal weight for each r_pix."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from slit_hpc.errors import InputError, SlitError
from slit_hpc.inference.posterior import stored_posterior
from slit_hpc.io import hdf5
from slit_hpc.io.chain_store.chain_file import chain_path, read_chains
from slit_hpc.io.chain_store.job_changes import differences, listing
from slit_hpc.model.angles import circular_mean, in_range, nearest
from slit_hpc.model.arrays import Array
from slit_hpc.model.chain import Chain
from slit_hpc.model.job import Job
from slit_hpc.results.findings import Finding, findings
from slit_hpc.results.grade import grade_of, pilot_findings, worst_first
from slit_hpc.results.quasar_findings import quasar_findings
from slit_hpc.results.summary import Part, Summary, summarise

FORMAT_VERSION = 1
_MOST_SAMPLES = 100_000  # from each r_pix


@dataclass(frozen=True, eq=False)
class Combination:
    """Every r_pix gives the same number of rows, however long its chain is."""

    parts: tuple[Part, ...]
    samples: Array  # rows, parameters
    r_pix: Array  # of each row
    log_prob: Array  # of each row, under its own r_pix
    parameters: Mapping[str, Summary]
    missing: tuple[float, ...]  # r_pix that the job lists, but that have no samples
    warnings: tuple[Finding, ...]

    @property
    def job(self) -> Job:
        return self.parts[0].chain.job

    @property
    def names(self) -> list[str]:
        return list(self.parameters)

    @property
    def truth(self) -> dict[str, float]:
        true = np.array([self.job.truth.get(name, np.nan) for name in self.names])
        true = nearest(true, self.samples.mean(axis=0), self.parts[0].periods)
        return {k: v for k, v in zip(self.names, true.tolist(), strict=True) if k in self.job.truth}

    @property
    def grade(self) -> str:
        """That of the pilot fits, lowered by the chains' own warnings."""
        return grade_of(self.warnings)

    @property
    def converged(self) -> bool:
        return all(part.diagnostics.converged for part in self.parts)


def combine_run(folder: Path | str) -> Combination:
    """Combine the last checkpoints in a run folder. Nothing is written."""
    chains = read_chains(Path(folder))
    _check_one_model(chains)
    names = chains[0].names if chains else []
    parts = tuple(Part.of(chain, names) for chain in chains if chain.steps)
    if not parts:
        raise InputError(f"{folder} holds no samples yet: `sample --out` writes rpix*.h5 there")
    if (periods := np.max([part.periods for part in parts], axis=0)).any():
        middle = circular_mean(np.concatenate([part.samples for part in parts]), periods)
        angles = in_range(chains[0].job, middle, periods)
        parts = tuple(Part.of(chain, names, angles) for chain in chains if chain.steps)
    count = min(_MOST_SAMPLES, *(len(part.samples) for part in parts))
    random = np.random.RandomState(0)  # even strides would favour some walkers
    rows = [np.sort(random.permutation(len(part.samples))[:count]) for part in parts]
    samples = np.concatenate([part.samples[r] for part, r in zip(parts, rows, strict=True)])
    listed = {r_pix for chain in chains for r_pix in (chain.r_pix, *chain.job.source.r_pix)}
    missing = tuple(sorted(listed - {part.r_pix for part in parts}))
    return Combination(
        parts=parts,
        samples=samples,
        r_pix=np.repeat([float(part.r_pix) for part in parts], count),
        log_prob=np.concatenate([part.log_prob[r] for part, r in zip(parts, rows, strict=True)]),
        parameters=summarise(samples, names),
        missing=missing,
        warnings=tuple(worst_first([*findings(parts, missing), *_inherited(parts)])),
    )


def write_posterior(combination: Combination, path: Path) -> None:
    """Write the combined samples, with the verdict that goes with them."""
    with hdf5.create(path, FORMAT_VERSION) as root:
        root.attrs["parameter_names"] = combination.names
        root.attrs["converged"] = combination.converged
        root.attrs["grade"] = combination.grade
        root.attrs["warnings"] = "\n".join(map(str, combination.warnings))
        root["samples"], root["r_pix"] = combination.samples, combination.r_pix
        root["log_prob"] = combination.log_prob


def _inherited(parts: tuple[Part, ...]) -> list[Finding]:
    """The findings of the pilot fit that fares worst. The other r_pix would repeat them."""
    return max((_of_pilot(part.chain) for part in parts), key=lambda f: (grade_of(f), len(f)))


def _of_pilot(chain: Chain) -> list[Finding]:
    try:  # the first release stored no signs, but all that it takes to measure them
        stored = chain.job, chain.r_pix, chain.pilot, str(chain.path)
        signs = chain.signs or stored_posterior(*stored).signs
        found = list(pilot_findings(chain.job, chain.best_fit, signs))
        if chain.job.quasar:
            found += quasar_findings(chain.job, stored_posterior(*stored).pilot)
        return found
    except SlitError as error:
        text = f"The fit at r_pix {chain.r_pix:g} could not be graded: {error}."
        return [Finding("ungraded", text, "Judge it by its pictures.")]


def _check_one_model(chains: list[Chain]) -> None:
    for chain in chains:
        if chain.path != chain_path(chain.path.parent, chain.r_pix):
            raise InputError(f"{chain.path} holds r_pix {chain.r_pix}; it was renamed or copied")
        if changes := differences(chains[0].job, chain.job, starts=False):
            raise InputError(
                f"{chains[0].path} and {chain.path} come from different data or models, so they "
                f"cannot be combined. From the first to the second:{listing(changes)}"
            )
