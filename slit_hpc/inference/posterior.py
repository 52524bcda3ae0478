"""The log-posterior of a job at one source resolution."""

import copy
import math
import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from threadpoolctl import threadpool_limits

from slit_hpc.errors import InputError, SolveError
from slit_hpc.inference.fitting import pilot as pilot_fit
from slit_hpc.inference.fitting.adaptation import picture_tolerance
from slit_hpc.inference.likelihood.assembly import assemble
from slit_hpc.inference.likelihood.forward import ForwardModel
from slit_hpc.inference.likelihood.frozen import thaw
from slit_hpc.inference.likelihood.pilot_state import PilotState
from slit_hpc.inversion.exposure import Exposure
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Job
from slit_hpc.model.limits import check_source_grid
from slit_hpc.model.reconstruction import Reconstruction
from slit_hpc.profiles.registry import load_plugins


class Posterior:
    """Call it with θ, in the order of `names`, for the log-posterior up to a constant.

    Building one runs the pilot fit, unless an earlier one's `pilot` is given. From then on the
    value depends on θ alone. It can be pickled; each thread needs a copy of its own.
    """

    def __init__(self, job: Job, r_pix: float = 3, pilot: PilotState | None = None) -> None:
        exposure = _prepare(job, r_pix)
        if pilot is None:
            with threadpool_limits(1):  # sums must not depend on the number of threads
                pilot = pilot_fit.fit(job, exposure, r_pix)
        self.job, self.r_pix, self.pilot = job, r_pix, pilot
        self._build(exposure)
        self.space = self._model.space
        self.names: list[str] = list(self.space.names)

    def _build(self, exposure: Exposure) -> None:
        self._model = ForwardModel(self.job, exposure, self.pilot.layout)
        self._likelihood = thaw(self.pilot.solver, self.job.source, exposure.dtype)

    def __reduce__(self) -> tuple[type, tuple[Job, float, PilotState]]:
        return type(self), (self.job, self.r_pix, self.pilot)

    @property
    def start(self) -> Array:
        """The best fit."""
        return self.pilot.theta.copy()

    @property
    def covariance(self) -> Array:
        """The covariance of the Laplace approximation."""
        return self.pilot.covariance.copy()

    def __call__(self, theta: ArrayLike) -> float:
        """-inf outside the priors. A solve that does not converge raises `SolveError`."""
        theta = self._checked(theta)
        log_prior = self.space.log_prior(theta)
        if log_prior == -math.inf:
            return log_prior
        cost = self._likelihood.solve(self._model.problem(theta), theta).cost
        if not math.isfinite(cost):
            raise SolveError("the likelihood is not finite")
        return log_prior - cost

    def evaluate(
        self, theta: ArrayLike, *, tolerance: float, dtype: DTypeLike = np.float64
    ) -> float:
        """The log-posterior at another precision, to check the usual one against."""
        other = copy.copy(self)
        other.job = replace(self.job, source=replace(self.job.source, tolerance=tolerance))
        other._build(Exposure(self.job.observation, dtype))
        return other(theta)

    def reconstruct(self, theta: ArrayLike | None = None) -> Reconstruction:
        """The source and the model image at `theta`, by default at the best fit."""
        theta = self.start if theta is None else self._checked(theta)
        scene = self._model.scene(theta)
        return assemble(scene, self._likelihood.picture(scene.problem, theta))

    def _checked(self, theta: ArrayLike) -> Array:
        vector = np.asarray(theta, float)
        if vector.shape != (len(self.names),) or np.isnan(vector).any():
            raise InputError(f"θ must be one number for each of {self.names}, not {vector}")
        return vector


def reconstruct(job: Job, r_pix: float) -> Reconstruction:
    """One solve at the job's own values."""
    exposure = _prepare(job, r_pix)
    state = pilot_fit.without_fit(job, exposure, r_pix)
    scene = ForwardModel(job, exposure, state.layout).scene(state.theta)
    settings = replace(job.source, tolerance=picture_tolerance(job))
    likelihood = thaw(state.solver, settings, exposure.dtype)
    return assemble(scene, likelihood.picture(scene.problem, state.theta))


class Preview(NamedTuple):
    """What sampling will involve."""

    source_grid: PixelGrid
    seconds: float  # for a proposal


def preview(job: Job, r_pix: float) -> Preview:
    """Time proposals around the job's values, with no fit."""
    exposure = _prepare(job, r_pix)
    state = pilot_fit.without_fit(job, exposure, r_pix, errors=True)
    posterior = Posterior(job, r_pix, state)
    rng, space = np.random.default_rng(0), posterior.space
    draws = (
        state.theta
        + rng.normal(size=(4, state.theta.size)) @ np.linalg.cholesky(state.covariance).T
    )
    seconds = []
    for theta in np.clip(draws, space.lower, space.upper):
        began = time.process_time()
        posterior(theta)
        seconds.append(time.process_time() - began)
    return Preview(state.layout.grid, float(np.median(seconds[1:])))


def _prepare(job: Job, r_pix: float) -> Exposure:
    if not (isinstance(r_pix, int | float | np.number) and 1 <= float(r_pix) < math.inf):
        raise InputError(f"r_pix = {r_pix!r} is not allowed; it must be a number >= 1")
    check_source_grid(job, r_pix)
    load_plugins(job.plugins)
    return Exposure(job.observation)
