"""The log-posterior of a job at one source resolution, built from a new or a stored pilot fit."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache, cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from threadpoolctl import ThreadpoolController, threadpool_limits

from slit_hpc.errors import InputError, SlitError, SolveError, Stalled
from slit_hpc.fit.adaptation import picture_tolerance
from slit_hpc.fit.diagnostics import joint_diagnostics, measure_diagnostics
from slit_hpc.fit.parallel_map import ParallelMap
from slit_hpc.inversion.exposure import Exposures, exposures_of
from slit_hpc.inversion.solvers import solver_of
from slit_hpc.likelihood.log_posterior import FrozenPosterior
from slit_hpc.likelihood.pilot_state import PilotState
from slit_hpc.model.arrays import Array
from slit_hpc.model.chain import Chain
from slit_hpc.model.diagnostics import JointDiagnostics
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Job
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.model.reconstruction import Reconstruction
from slit_hpc.model.size_limits import check_source_grid
from slit_hpc.profiles.lens import Lens
from slit_hpc.profiles.registry import load_plugins
from slit_hpc.sampling import pilot as pilot_fit

if TYPE_CHECKING:
    from slit_hpc.likelihood.linear_problem import LinearProblem


class Posterior:
    """The log-posterior of a job's free parameters θ, as a function.

    Building one runs the pilot fit, which finds the best lens and freezes the source's weights
    there. From then on the value depends on θ alone, so any sampler or optimiser can call it. It
    can be pickled for a pool, and each thread needs a copy of its own.

    The frozen likelihood is meant for the mode around the best fit. So give a nested sampler a box
    about `start`, such as 6σ on each side, and not the whole prior. The value omits a constant that
    depends on the job and on r_pix, so its evidence cannot rank models: `compare_models` does that.

    Args:
        job: The data, the model and the priors.
        r_pix: Source pixels across an image pixel, at least 1.
        pilot: The `pilot` of an earlier `Posterior`. If that had the same components and free
            parameters, nothing is fitted. If not, the fit starts from the parameters that they
            share, with no search.

    Attributes:
        names: The free parameters, in the order of θ.
        job: The job that was fitted.
        r_pix: Source pixels across an image pixel.
        pilot: The frozen state, which with θ fixes the log-posterior to the last bit.

    Raises:
        InputError: No parameter is free, or r_pix is not allowed.
        SolveError: The fit failed.
    """

    def __init__(self, job: Job, r_pix: float = 3, pilot: PilotState | None = None) -> None:
        exposures = _prepare(job, r_pix)
        if pilot is None or not pilot.suits(job):
            with threadpool_limits(1), _explained(job):  # threads would reorder the sums
                pilot = pilot_fit.fit(job, exposures, r_pix, pilot)
        self.job, self.r_pix, self.pilot = job, r_pix, pilot
        self._frozen = FrozenPosterior(job, exposures, pilot)
        self.space = ParameterSpace(job)
        self.names: list[str] = list(self.space.names)

    def __repr__(self) -> str:
        return f"<Posterior at r_pix {self.r_pix:g}: {len(self.names)} free parameters>"

    def __reduce__(self) -> tuple[type, tuple[Job, float, PilotState]]:
        return type(self), (self.job, self.r_pix, self.pilot)

    @property
    def start(self) -> Array:
        """The best fit, with one value for each of `names`."""
        return self.pilot.theta.copy()

    @property
    def smooth_lens(self) -> Lens:
        """The mass model at the best fit, without the multipoles that the fit marginalises."""
        return Lens.at(self.space, self.start)

    @property
    def covariance(self) -> Array:
        """The (n, n) covariance of θ: the Laplace one, corrected for the posterior's shape."""
        return self.pilot.covariance.copy()

    def __call__(self, theta: ArrayLike) -> float:
        """Return the log-posterior at θ.

        Args:
            theta: One number for each of `names`.

        Returns:
            The log-prior plus the log-likelihood, up to a constant; -inf outside the priors.
            An angle whose prior spans its period repeats beyond it.

        Raises:
            SolveError: The source's solve did not converge.
        """
        with _libraries().limit(limits=1):
            return self._frozen(self._checked(theta))

    def evaluate(
        self, theta: ArrayLike, *, tolerance: float, dtype: DTypeLike = np.float64
    ) -> float:
        """Return the log-posterior at another precision, to check the usual one against.

        Args:
            theta: One number for each of `names`.
            tolerance: The error in ln L at which the solve stops.
            dtype: The precision of the arithmetic, which is usually single.

        Returns:
            The log-prior plus the log-likelihood, up to the same constant as in a call.
        """
        job = replace(self.job, source=replace(self.job.source, tolerance=tolerance))
        return FrozenPosterior(job, exposures_of(job, dtype), self.pilot)(self._checked(theta))

    def reconstruct(self, theta: ArrayLike | None = None) -> Reconstruction:
        """Solve for the source and the other light.

        Args:
            theta: One number for each of `names`; by default the best fit.

        Returns:
            The source, the model image with its parts, and the residuals.
        """
        fit = self._frozen.reconstruct(self.start if theta is None else self._checked(theta))
        return replace(fit, made_by=self)

    def linear_problem(self, theta: ArrayLike | None = None) -> "LinearProblem":
        """Return the linear problem for the source that a call solves, for a solver of your own.

        Args:
            theta: One number for each of `names`; by default the best fit.

        Returns:
            The lensing operator as a `scipy.sparse` matrix, the whole forward model and the prior
            each as a `LinearOperator`, and the whitened data.
        """
        from slit_hpc.likelihood.linear_problem import linear_problem

        frozen = FrozenPosterior(self.job, exposures_of(self.job, np.float64), self.pilot)
        model = frozen.model.at(theta := self.start if theta is None else self._checked(theta))
        solver = solver_of(self.job.source).penalties(self.pilot.solver, model.system)
        return linear_problem(model, solver, *frozen.offset_and_scale(theta, model))

    @cached_property
    def signs(self) -> JointDiagnostics:
        """The diagnostics of the best fit, such as the arcs' significance, which set its grade."""
        fits = zip(self._frozen.model.exposures, self.reconstruct().each, strict=True)
        bands = [measure_diagnostics(exposure, self.smooth_lens, fit) for exposure, fit in fits]
        return joint_diagnostics(bands, self.pilot.grid_scatter)

    def _checked(self, theta: ArrayLike) -> Array:
        vector = np.asarray(theta, float)
        if vector.shape != (len(self.names),) or np.isnan(vector).any():
            raise InputError(f"θ must be one number for each of {self.names}, not {vector}")
        return vector


def fitted_over(
    parallel_map: ParallelMap, checkpoint: pilot_fit.Checkpoint, job: Job, r_pix: float
) -> Posterior:
    """Make the same fit as `Posterior` does, but on several ranks and with checkpoints."""
    exposures = _prepare(job, r_pix)
    with threadpool_limits(1), _explained(job):
        return Posterior(
            job, r_pix, pilot_fit.fit(job, exposures, r_pix, None, parallel_map, checkpoint)
        )


def stored_pilot(job: Job, pilot: Mapping[str, Array], name: str) -> PilotState:
    """Return the pilot state from a chain's stored arrays. `name` is the file, for messages."""
    with _read_from(name):
        state = PilotState.from_arrays(pilot)
        if not state.suits(job):
            raise ValueError("it is of other parameters")
        return state


def stored_posterior(job: Job, r_pix: float, pilot: Mapping[str, Array], name: str) -> Posterior:
    """Return a chain's log-posterior, with no fit. `name` is the chain's file, for messages."""
    with _read_from(name):
        posterior = Posterior(job, r_pix, stored_pilot(job, pilot, name))
        posterior(posterior.start)
        return posterior


def relearnt_posterior(chain: Chain) -> Posterior:
    """Return a log-posterior with weights learnt anew at a chain's best fit, which is not moved."""
    job, r_pix = chain.job, chain.r_pix
    at_best = job.with_values(dict(zip(chain.names, chain.best_fit, strict=True)))
    with _read_from(str(chain.path)), threadpool_limits(1), _explained(job):
        state = pilot_fit.without_fit(at_best, _prepare(at_best, r_pix), r_pix)
        return Posterior(job, r_pix, replace(state, covariance=chain.covariance))


@contextmanager
def _read_from(name: str) -> Iterator[None]:
    """Report a fault in the block as damage to the pilot fit in the named chain file."""
    try:
        yield
    except SlitError:
        raise
    except (LookupError, ValueError, TypeError, AttributeError, ArithmeticError) as error:
        raise InputError(
            f"the pilot fit in {name} is damaged ({type(error).__name__}: {error}). The file was "
            "left as it is."
        ) from None


def reconstruct(job: Job, r_pix: float) -> Reconstruction:
    """Solve for the source at the job's own values, with no fit of the lens."""
    exposures = _prepare(job, r_pix)
    tight = replace(job, source=replace(job.source, tolerance=picture_tolerance(job, exposures)))
    with _explained(job):
        state = pilot_fit.without_fit(job, exposures, r_pix)
        return FrozenPosterior(tight, exposures, state).reconstruct(state.theta)


class Preview(NamedTuple):
    """The source grid that sampling will use, and the time that it will take for each proposal."""

    source_grid: PixelGrid
    seconds: float  # the median CPU time of one proposal


def preview(job: Job, r_pix: float) -> Preview:
    """Time proposals around the job's values, with no fit."""
    exposures = _prepare(job, r_pix)
    with _explained(job):
        state = pilot_fit.without_fit(job, exposures, r_pix, errors=True)
    posterior = FrozenPosterior(job, exposures, state)
    rng, space = np.random.default_rng(0), posterior.model.space
    draws = (
        state.theta
        + rng.normal(size=(4, state.theta.size)) @ np.linalg.cholesky(state.covariance).T
    )
    seconds = []
    for theta in np.clip(draws, space.lower, space.upper):
        began = time.process_time()
        with suppress(SolveError):  # which a sampler would reject, after the same work
            posterior(theta)
        seconds.append(time.process_time() - began)
    return Preview(state.layout.grid, float(np.median(seconds[1:])))


def _prepare(job: Job, r_pix: float) -> Exposures:
    """Check r_pix, load the plugins, check the starting lens, and return the job's exposures."""
    check_source_grid(job, r_pix)
    load_plugins(job.plugins)
    exposures, space = exposures_of(job), ParameterSpace(job)
    for exposure in exposures:
        values = space.values(space.start, exposure.name)
        Lens(values.mass).check_finite(
            *exposure.grid.shifted(values.shift).coordinates(), allowed=1
        )
    return exposures


@contextmanager
def _explained(job: Job) -> Iterator[None]:
    """Add the likely cause in the data to the message of a solve that stalls in the block."""
    try:
        yield
    except Stalled as error:
        from slit_hpc.data.doubts import data_doubts

        doubts = (
            f"in {band.name}, {doubt}" if job.is_multiband else doubt
            for band in job.bands.values()
            for doubt in data_doubts(band.observation)
        )
        causes = "; ".join(doubts) or (
            "the model is far from the data. Check the lens's starting values, and mask or model "
            "any pixels with light that is not the source's"
        )
        raise Stalled(f"{error}. The likely cause: {causes}") from None


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()
