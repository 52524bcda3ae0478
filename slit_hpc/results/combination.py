"""The posterior of a run: its chains after burn-in, with equal weight for each r_pix."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from slit_hpc.errors import InputError
from slit_hpc.io import hdf5
from slit_hpc.io.chain_store.chain_file import chain_path, read_chains
from slit_hpc.io.chain_store.job_changes import differences, listing
from slit_hpc.io.old_formats import UNNUMBERED_LIKELIHOOD
from slit_hpc.io.plugins import load_own_plugins, load_stored_plugins
from slit_hpc.model.angles import circular_mean, in_range, nearest
from slit_hpc.model.arrays import Array
from slit_hpc.model.chain import Chain
from slit_hpc.model.job import Job
from slit_hpc.results.derived import derived_rows
from slit_hpc.results.grading.findings import Finding, listed
from slit_hpc.results.grading.grade import grade_of, headline, run_findings
from slit_hpc.results.grading.prior_bounds import chain_marginals, upper_limits
from slit_hpc.results.stored_fit import StoredFit
from slit_hpc.results.summary import Part, Summary, summarise
from slit_hpc.results.table import Row

FORMAT_VERSION = 1  # of posterior.h5
_MOST_SAMPLES = 100_000  # that are taken from each r_pix


@dataclass(frozen=True, eq=False, repr=False)
class Combination:
    """The posterior of a run, in which every r_pix has the same number of samples.

    Attributes:
        parts: One part for each r_pix, from the coarsest to the finest. Each has its `r_pix`, its
            `samples` after burn-in, its convergence `diagnostics` and its whole `chain`.
        samples: The combined samples, with a row for each and a column for each of `names`.
        r_pix: The r_pix of each row of `samples`.
        log_prob: The log-posterior of each row of `samples`, under that row's r_pix.
        parameters: The `mean`, `sd`, `median`, `lower` and `upper` of each sampled parameter.
        missing: The r_pix that the job lists, but that have no samples yet.
        warnings: What is wrong with the run, worst first. Each prints as its text and its advice.
        fits: The best fit from which each part's chain started.
        withheld: The plugins that the job names, but that were not allowed to run.
    """

    parts: tuple[Part, ...]
    samples: Array
    r_pix: Array
    log_prob: Array
    parameters: Mapping[str, Summary]
    missing: tuple[float, ...]
    warnings: tuple[Finding, ...]
    fits: tuple[StoredFit, ...]
    withheld: tuple[str, ...]

    def __repr__(self) -> str:
        r_pix = listed(part.r_pix for part in self.parts)
        return f"<Combination of r_pix {r_pix}: {len(self.samples)} samples, grade {self.grade}>"

    @property
    def job(self) -> Job:
        """The job that was sampled."""
        return self.parts[0].chain.job

    @property
    def likelihood(self) -> int:
        """The number of the likelihood that was sampled."""
        return self.parts[0].chain.likelihood

    @property
    def file(self) -> Path:
        """The path at which `combine_chains` writes the combined samples."""
        return self.parts[0].chain.path.with_name("posterior.h5")

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The lower and the upper bound of each parameter's prior.

        An angle that wraps has none, as its samples lie around their mean wherever that is.
        """
        priors, periods = self.job.free(), np.max([part.periods for part in self.parts], axis=0)
        return {
            name: (-np.inf, np.inf) if period else (priors[name].min, priors[name].max)
            for name, period in zip(self.names, periods, strict=True)
        }

    @property
    def upper_limits(self) -> dict[str, float]:
        """The 95% upper limit on the strength of each further mass that may be zero, by name."""
        return upper_limits(self.job, chain_marginals(self.parts))

    @property
    def names(self) -> list[str]:
        """The names of the sampled parameters, in the order of the columns of `samples`."""
        return list(self.parameters)

    @property
    def truth(self) -> dict[str, float]:
        """A mock's true value of each parameter, with angles moved to the period of the samples."""
        true = np.array([self.job.truth.get(name, np.nan) for name in self.names])
        true = nearest(true, self.samples.mean(axis=0), self.parts[0].periods)
        return {k: v for k, v in zip(self.names, true.tolist(), strict=True) if k in self.job.truth}

    @property
    def true_theta(self) -> Array | None:
        """A mock's true values in the order of `names`, or None unless all of them are known."""
        truth = self.truth
        return np.array(list(truth.values())) if len(truth) == len(self.names) else None

    @cached_property
    def derived(self) -> dict[str, Row]:
        """The `Row` of each quantity that follows from the samples, such as "mass0.axis_ratio".

        Raises:
            InputError: A mass profile is that of a plugin which has not been run.
        """
        return {row.name: row for row in derived_rows(self.job, self.samples, self.true_theta)}

    @property
    def grade(self) -> str:
        """The grade "A", "B" or "C" of the worst best fit, lowered by the chains' own warnings."""
        return grade_of(self.warnings)

    @property
    def headline(self) -> str:
        """The grade and its meaning, as a sentence."""
        return headline(self.warnings)

    @property
    def converged(self) -> bool:
        """Whether every chain is long enough to quote."""
        return all(part.diagnostics.converged for part in self.parts)


def combine_run(folder: Path | str, plugins: Sequence[str] | None = None) -> Combination:
    """Combine the last checkpoints in a run folder. Nothing is written there.

    `plugins` take the place of those that the chains name, of which only the user's own are run.
    """
    if isinstance(plugins, str | Path):
        raise InputError(f"plugins is {str(plugins)!r}; allowed: a list of files or modules")
    stored = read_chains(Path(folder))
    _check_one_model(stored)
    load_own_plugins(plugins or ())
    chains = [_with_allowed_plugins(chain, plugins) for chain in stored]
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
    wanted = {r_pix for chain in chains for r_pix in (chain.r_pix, *chain.job.source.r_pix)}
    missing = tuple(sorted(wanted - {part.r_pix for part in parts}))
    fits = tuple(StoredFit(chain) for chain in chains if chain.steps)
    withheld = set(stored[0].job.plugins) - set(chains[0].job.plugins) if plugins is None else ()
    return Combination(
        parts=parts,
        samples=samples,
        r_pix=np.repeat([float(part.r_pix) for part in parts], count),
        log_prob=np.concatenate([part.log_prob[r] for part, r in zip(parts, rows, strict=True)]),
        parameters=summarise(samples, names),
        missing=missing,
        warnings=tuple(run_findings(fits, parts, missing)),
        fits=fits,
        withheld=tuple(sorted(withheld)),
    )


def write_posterior(combination: Combination, path: Path) -> None:
    """Write the combined samples, with the verdict that goes with them."""
    if path.exists() and (other := _likelihood_of(path)) not in (None, combination.likelihood):
        raise InputError(
            f"{path} holds a posterior of likelihood {other}, and these chains are of likelihood "
            f"{combination.likelihood}. It was left as it is; move it away to combine them."
        )
    with hdf5.create(path, FORMAT_VERSION) as root:
        root.attrs["likelihood"] = combination.likelihood
        root.attrs["parameter_names"] = combination.names
        root.attrs["converged"] = combination.converged
        root.attrs["grade"] = combination.grade
        root.attrs["warnings"] = "\n".join(map(str, combination.warnings))
        root["samples"], root["r_pix"] = combination.samples, combination.r_pix
        root["log_prob"] = combination.log_prob


def _likelihood_of(path: Path) -> int | None:
    """Return the likelihood's number in a posterior.h5, or None if the file cannot be read."""
    try:
        attributes = hdf5.read(path, "posterior", FORMAT_VERSION, lambda root: dict(root.attrs))
    except InputError:
        return None
    return int(attributes.get("likelihood", UNNUMBERED_LIKELIHOOD))


def _with_allowed_plugins(chain: Chain, given: Sequence[str] | None) -> Chain:
    """Return the chain with only the plugins that may run, as later steps run all that it names."""
    plugins = load_stored_plugins(chain.job.plugins) if given is None else tuple(given)
    return replace(chain, job=replace(chain.job, plugins=plugins))


def _check_one_model(chains: list[Chain]) -> None:
    """Raise `InputError` unless all the chains sample the same job under the same likelihood."""
    for chain in chains:
        if chain.path != chain_path(chain.path.parent, chain.r_pix):
            raise InputError(f"{chain.path} holds r_pix {chain.r_pix}; it was renamed or copied")
        if chain.likelihood != chains[0].likelihood:
            raise InputError(
                f"{chains[0].path} was sampled under likelihood {chains[0].likelihood}, and "
                f"{chain.path} under likelihood {chain.likelihood}, so they cannot be combined. "
                "Move the older chain to a folder of its own, and sample its r_pix again."
            )
        if changes := differences(chains[0].job, chain.job, starts=False):
            raise InputError(
                f"{chains[0].path} and {chain.path} come from different data or models, so they "
                f"cannot be combined. From the first to the second:{listing(changes)}"
            )
