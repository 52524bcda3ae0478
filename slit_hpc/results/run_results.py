"""A run's posterior, and all that is worked out from it. Each part is computed on first use."""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from slit_hpc.errors import InputError
from slit_hpc.inference.fitting.budget import Budget, error_budget
from slit_hpc.inference.posterior import Posterior, stored_posterior
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Job
from slit_hpc.model.parameters import ParameterSpace, Setting
from slit_hpc.model.picture import Picture
from slit_hpc.model.reconstruction import Reconstruction
from slit_hpc.profiles.registry import load_plugins
from slit_hpc.results.combination import Combination, combine_run
from slit_hpc.results.critical_curves import critical_curves
from slit_hpc.results.derived import derive, source_kpc_per_arcsec, unwrapped
from slit_hpc.results.source_draws import SourceDraws, covering_grid, measure, over_draws
from slit_hpc.results.table import Row
from slit_hpc.simulation.demo import demo_mock

log = logging.getLogger(__name__)

_SAME_LIKELIHOOD = 1.0  # in ln L, which is more than another processor or tolerance explains
_MOST_DRAWS = 10_000  # each is a solve
_MOST_DERIVED = 20_000  # samples


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """The chains of one folder, combined with equal weight for each r_pix."""

    folder: Path
    run: Combination
    draws: int  # of the source

    @classmethod
    def load(cls, folder: str | Path, draws: int = 100) -> "Results":
        """The same as `load_results`."""
        if not 2 <= draws <= _MOST_DRAWS:
            raise InputError(f"draws is {draws}; allowed: 2 to {_MOST_DRAWS}")
        run = combine_run(Path(folder))
        load_plugins(run.job.plugins)
        return cls(Path(folder), run, draws)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"<Results of {self.folder}: {len(self.samples)} samples, {state}>"

    @property
    def job(self) -> Job:
        """The job that was sampled."""
        return self.run.job

    @property
    def names(self) -> list[str]:
        """The sampled parameters, in the order of the columns of `samples`."""
        return list(self.run.names)

    @property
    def samples(self) -> Array:
        """(samples, parameters), all of equal weight."""
        return self.run.samples

    @property
    def converged(self) -> bool:
        """Whether the chains are long enough to quote."""
        return self.run.converged

    @property
    def grade(self) -> str:
        """The letter A: quote it. B: look first. C: do not use. `warnings` gives the reasons."""
        return self.run.grade

    @property
    def warnings(self) -> list[str]:
        """What is wrong, each with what to do about it."""
        return [str(finding) for finding in self.run.warnings]

    @cached_property
    def parameters(self) -> dict[str, Row]:
        """The summary of every sampled and derived parameter."""
        rows = [
            Row.of(name, "sampled", column, self.run.truth.get(name))
            for name, column in zip(self.names, self.samples.T, strict=True)
        ]
        true = {} if self._true_theta is None else derive(self.job, self._true_theta[None])
        thinned = self.samples[:: math.ceil(len(self.samples) / _MOST_DERIVED)]
        for name, draws in derive(self.job, thinned).items():
            value = true.get(name)
            if value is not None and name.endswith("_angle"):
                value = unwrapped(value, near=draws.mean())
            if np.ptp(draws) > 0:  # neither fixed nor undefined
                rows.append(Row.of(name, "derived", draws, None if value is None else value.item()))
        return {row.name: row for row in rows}

    @cached_property
    def source_properties(self) -> dict[str, Row]:
        """The summary of the source's magnification and size; empty if it has no light."""
        mu, radius = self.source.magnification, self.source.half_light_radius
        if not np.isfinite(mu).all():
            return {}
        true_mu = true_radius = None
        if self.true_source and self._true_theta is not None:
            field = self.job.observation.grid
            true_mu, true_radius = measure(self.true_source, self._mass(self._true_theta), field)
        rows = [
            Row.of("source.magnification", "source", mu, true_mu),
            Row.of("source.half_light_radius", "source", radius, true_radius),
        ]
        if self.job.redshifts:
            kpc = source_kpc_per_arcsec(self.job.redshifts)
            truth = true_radius and kpc * true_radius
            rows.append(Row.of("source.half_light_radius_kpc", "source", kpc * radius, truth))
        return {row.name: row for row in rows}

    @property
    def rows(self) -> list[Row]:
        """The whole table."""
        return [*self.parameters.values(), *self.source_properties.values()]

    @property
    def best_sample(self) -> Array:
        """The most probable sample of the finest r_pix."""
        finest = self.run.parts[-1]
        return finest.samples[np.argmax(finest.log_prob)]

    @cached_property
    def best_fit(self) -> Reconstruction:
        """The source, the model and the residuals at `best_sample`."""
        return self._posteriors[-1].reconstruct(self.best_sample)

    @cached_property
    def budget(self) -> Budget:
        """The share of each mass parameter's variance that each term gives, at the finest r_pix."""
        finest = self._posteriors[-1]
        return error_budget(finest.job, finest.pilot)

    @cached_property
    def curves(self) -> tuple[list[Array], list[Array]]:
        """The critical curves and the caustics at `best_sample`, as (n, 2) arrays of x and y."""
        return critical_curves(self._mass(self.best_sample), self.job.observation.grid)

    @cached_property
    def source(self) -> SourceDraws:
        """The source over random draws, as many from each r_pix."""
        coarser = [posterior.reconstruct().source_grid for posterior in self._posteriors[:-1]]
        pixel_scale = self.job.observation.grid.pixel_scale / self.run.parts[-1].r_pix
        grid = covering_grid([*coarser, self.best_fit.source_grid], pixel_scale)
        return over_draws(self._drawn(), grid, self.job.observation)

    @cached_property
    def true_source(self) -> Picture | None:
        """The demo's true source. Chain files hold no other."""
        if not self.run.truth:
            return None
        demo = demo_mock()
        ours, theirs = self.job.observation.image, demo.job.observation.image
        is_demo = ours.shape == theirs.shape and np.allclose(ours, theirs, atol=1e-6)
        return demo.true_source() if is_demo else None

    @property
    def _true_theta(self) -> Array | None:
        truth = self.run.truth
        return np.array(list(truth.values())) if len(truth) == len(self.names) else None

    @cached_property
    def _posteriors(self) -> list[Posterior]:
        posteriors = []
        for chain in (part.chain for part in self.run.parts):
            posteriors.append(
                stored_posterior(chain.job, chain.r_pix, chain.pilot, str(chain.path))
            )
            theta = chain.samples[-1, 0, [self.names.index(name) for name in chain.names]]
            if (change := abs(posteriors[-1](theta) - chain.log_prob[-1, 0])) > _SAME_LIKELIHOOD:
                log.warning(
                    "the log-posterior of %s has changed by %.2g since it was sampled, so the "
                    "pictures may not be the chain's. Was a plugin or the file changed?",
                    *(chain.path, change),
                )
        return posteriors

    def _mass(self, theta: Array) -> tuple[Setting, ...]:
        return ParameterSpace(self.job).values(theta).mass

    def _drawn(self) -> Iterator[tuple[tuple[Setting, ...], Reconstruction]]:
        rng, each = np.random.default_rng(0), max(2, math.ceil(self.draws / len(self.run.parts)))
        for part, posterior in zip(self.run.parts, self._posteriors, strict=True):
            for theta in rng.choice(part.samples, each):
                yield self._mass(theta), posterior.reconstruct(theta)
