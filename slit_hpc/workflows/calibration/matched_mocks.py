"""Mocks of a user's own lens: its camera, noise, mask, priors and fitted model."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from slit_hpc.errors import SolveError
from slit_hpc.inference.posterior import Posterior
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import GRID_GROUP, Address, Job, Origin
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.model.picture import Picture
from slit_hpc.simulation import starts
from slit_hpc.simulation.camera import unit_noise
from slit_hpc.simulation.choices import Recipe
from slit_hpc.simulation.galaxies import galaxy
from slit_hpc.simulation.mock import Mock, Truth
from slit_hpc.simulation.render import lensed_image
from slit_hpc.simulation.suite import source_kind
from slit_hpc.workflows.calibration.fitting import fitted_truth

_FURTHEST_START = 10.0  # sd of the user's fit
_ISOPHOTE = 0.1  # of the source's peak: fainter pixels of a reconstruction are mostly noise


@dataclass(frozen=True, eq=False)
class MatchedMocks:
    """The fitted source is too smooth to test a fit, so other galaxies take its place.

    Each has the fitted source's position, and the same size and signal-to-noise. A source with
    analytic parts stays as it was fitted, since its parameters are among those under test.
    """

    job: Job
    fitted: Truth
    sd: Array

    @classmethod
    def of(cls, job: Job, r_pix: float) -> "MatchedMocks":
        """Fit the user's own data."""
        posterior = Posterior(job, r_pix)
        fitted = fitted_truth(posterior, posterior.reconstruct())
        if not fitted.source.values.any():
            raise SolveError("the fit to the job's own data found no source for mocks to imitate")
        return cls(job, fitted, np.sqrt(np.diag(posterior.covariance)))

    def mock(self, recipe: Recipe, index: int, seed: int) -> Mock:
        """Mock number `index`, with its own source, noise and start."""
        rng, seen = np.random.default_rng([seed, index]), self.job.observation
        truth, kind = self.fitted, "fitted"
        if not self.job.source_light:
            kind = source_kind(recipe, index)
            truth = self._with_source(galaxy(kind, rng), rng.uniform(0, 2 * math.pi))
        image = truth.image + seen.noise * unit_noise(seen.grid.shape, seen.correlation, rng)
        job = replace(
            self.job, observation=replace(seen, image=image), truth={}, origin=Origin(), search=None
        )
        # Where the source grid lies is no property of the lens, so its offsets have no truth.
        known = {k: v for k, v in truth.parameters.items() if Address.of(k).group != GRID_GROUP}
        truth = replace(truth, parameters=known)
        return Mock(job.with_values(self._start(rng)), truth, {"source": Path(kind).name})

    def _with_source(self, picture: Picture, angle: float) -> Truth:
        seen, core, own = self.job.observation, _core(self.fitted.source), _core(picture)
        radius = core.half_light_radius() * picture.half_light_radius() / own.half_light_radius()
        source = picture.placed(core.centroid(), radius, angle)
        space = ParameterSpace(self.job)
        mass = space.values(np.array([self.fitted.parameters[n] for n in space.names])).mass
        arcs = lensed_image(mass, source, seen.grid, seen.effective_psf or seen.psf)
        wanted, got = (
            np.linalg.norm((a / seen.noise)[seen.mask]) for a in (self.fitted.lensed_source, arcs)
        )
        factor = float(wanted / got)
        return replace(self.fitted, source=source.scaled(factor), lensed_source=factor * arcs)

    def _start(self, rng: np.random.Generator) -> dict[str, float]:
        space = ParameterSpace(self.job)
        true = np.array([self.fitted.parameters[name] for name in space.names])
        reach = np.minimum(_FURTHEST_START * self.sd, space.prior_sd)
        step = reach * [starts.offset(rng) for _ in true]
        outside = (true + step <= space.lower) | (true + step >= space.upper)
        start = np.clip(np.where(outside, true - step, true + step), space.lower, space.upper)
        return dict(zip(space.names, start.tolist(), strict=True))


def _core(picture: Picture) -> Picture:
    """The light above an isophote that a sharp nucleus does not move."""
    values = picture.values
    level = _ISOPHOTE * np.average(values, weights=values**2)
    return Picture(np.where(values > level, values, 0), picture.grid)
