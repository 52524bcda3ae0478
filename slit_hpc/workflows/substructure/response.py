"""What the image says of any small deflection, once all else in the model has responded to it.

A further deflection α adds t = -W H (∇s · α) to the whitened model, where s is the source, H blurs
and bins, and W whitens the noise. Let y be the whitened data, M the matrix of the linear solve, and
P the operator that leaves what neither the linear unknowns nor the parameters θ can absorb. Then
the log-evidence gains

    tᵀ P y - δ(½ ln det M) - ½ tᵀ P t.

Its first two terms are linear in α, so they are ∫ g · α for one vector field g: the pull. Under
the fit's own noise and priors P y has the covariance P, so the pulls of drawn data give tᵀ P t as
their variance, for every α at once.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from slit_hpc.inversion.exposure import Exposure, exposures_of
from slit_hpc.inversion.least_squares import LeastSquares
from slit_hpc.inversion.solvers import solver_of
from slit_hpc.inversion.starlet_prior import StarletPenalty
from slit_hpc.likelihood.log_posterior import FrozenPosterior
from slit_hpc.likelihood.pilot_state import PilotState
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Job
from slit_hpc.model.settings.scan import SCAN
from slit_hpc.operators.lensing import Lensing
from slit_hpc.profiles.lens import Lens

Field = list[Array]  # for each exposure, x and y components on its subpixels

_DIFFERENCE_STEP = 0.02  # of a finite difference in θ, in units of each parameter's error
_AFFINE_SD = 0.3  # the prior on each term of an affine map of the source plane, which is loose
_COLUMN_NORM = 100.0  # to which J's columns are scaled, as the source may leave only a hundredth
_TIGHT_TOLERANCE, _LOOSE_TOLERANCE = 1e-3, 0.5  # the error in ln L that a solve may leave


class Draw(NamedTuple):
    """What one draw of the noise, with a source from its prior, gives in place of the data."""

    pull: Field
    determinant: Field  # its mean over the draws is the slope of ½ ln det M in the deflection


class Response:
    """How the evidence responds to a small deflection, about a pilot's best fit.

    `span` and `detail` are described in `ScanSettings`. A small span and no detail give the fit's
    true derivatives.
    """

    def __init__(
        self,
        job: Job,
        pilot: PilotState,
        span: float = SCAN.gradient_span,
        detail: float = SCAN.source_detail,
    ) -> None:
        frozen = FrozenPosterior(job, exposures_of(job, np.float32), pilot)
        self._model, self._theta = frozen.model, pilot.theta
        self._at = self._model.at(pilot.theta)
        self._system = system = self._at.system
        learnt = solver_of(job.source).penalties(pilot.solver, system)
        assert learnt
        penalties, unknowns = dict(learnt.penalties), frozen.solution(pilot.theta).unknowns
        for name in (source.name for source in system.sources):
            sparse = penalties[name]
            assert isinstance(sparse, StarletPenalty)
            penalties[name] = sparse.with_detail(unknowns[name], detail)
        self._solver = solver = LeastSquares(penalties, learnt.dtype)
        self._x = solver.pack(unknowns)
        solver.minimise(system, self._x, _TIGHT_TOLERANCE)
        self._shifted = [self._either_side(exposure, span) for exposure in system.exposures]
        self._gradient = self._gradient_of(self._x)
        self._fit_nuisances(np.sqrt(np.diag(pilot.covariance)))

    @property
    def grids(self) -> list[PixelGrid]:
        """The grid of subpixels of each exposure, on which that part of a `Field` lies."""
        images = self._at.images
        return [e.optics.grid.shifted(images[e.name].values.shift) for e in self._system.exposures]

    def pull(self, determinant: Field) -> Field:
        """The pull g of the real data, given the mean of `Draw.determinant` over many draws."""
        space, residual = self._model.space, self._solver.residual(self._system, self._x)
        outer = np.array([-inner(determinant, alpha) for alpha in self._deflections])
        outer[: self._theta.size] += space.log_prior_gradient(self._theta)
        field = self._pulled(self._unabsorbed(residual, outer), self._gradient)
        return [part - mean for part, mean in zip(field, determinant, strict=True)]

    def pull_of(self, alpha: Field) -> Field:
        """What a true deflection `alpha` adds to the pull. For any α′, ∫ g · α′ is t′ᵀ P t."""
        left = self._unfitted(self._change(alpha))
        return self._pulled(self._unabsorbed(left, 0 * self._prior_sd), self._gradient)

    def draw(self, rng: np.random.Generator) -> Draw:
        """Draw the noise and the source, by perturbing a solve (Papandreou & Yuille 2010)."""
        solver, system = self._solver, self._system
        noise = system.project(rng.standard_normal(system.data.size).astype(solver.dtype))
        u, downhill = np.zeros((2, solver.size), solver.dtype)
        for name, part in solver.split(downhill).items():
            solver.penalties[name].draw(rng, part)
        solver.add_step(system, u, solver.back_project(system, noise, downhill), _LOOSE_TOLERANCE)
        fitted = system.forward(solver.split(u))
        outer = rng.standard_normal(self._prior_sd.size) / self._prior_sd
        return Draw(
            self._pulled(self._unabsorbed(noise - fitted, outer), self._gradient),
            self._pulled(fitted, self._gradient_of(u)),
        )

    def _fit_nuisances(self, errors: Array) -> None:
        """Prepare the linear fit of θ, through the Jacobian J of the whitened model.

        J has a column for each parameter. It has six more for an affine map of the source plane,
        because the source's frame is free.
        """
        changes, self._deflections = zip(*self._columns(errors), strict=True)
        prior_sd = self._model.space.prior_sd
        self._prior_sd = np.append(prior_sd, [_AFFINE_SD] * (len(changes) - prior_sd.size))
        columns, prior = np.array(changes, float), np.diag(self._prior_sd**-2)
        self._axes = _COLUMN_NORM * np.linalg.inv(np.linalg.cholesky(columns @ columns.T + prior))
        self._columns_along = self._axes @ columns
        self._left = np.array([self._unfitted(column) for column in self._columns_along], float)
        hessian = self._columns_along @ self._left.T + self._axes @ prior @ self._axes.T
        self._covariance = np.linalg.inv(hessian)

    def _columns(self, errors: Array) -> Iterator[tuple[Array, Field]]:
        """Each column of J, with the deflection that causes it. That is 0 for a light parameter."""
        space, theta, grids = self._model.space, self._theta, self.grids
        places = [np.reshape(grid.coordinates(), (2, -1)) for grid in grids]

        def landings(at: Array) -> Field:
            lens, pairs = Lens.at(space, at), zip(places, grids, strict=True)
            return [np.reshape(lens.trace(*xy), (2, *grid.shape)) for xy, grid in pairs]

        betas = landings(theta)
        for i, is_mass in enumerate(space.select(["mass"])):
            step = np.eye(theta.size)[i] * _DIFFERENCE_STEP * errors[i]
            high, low = (np.clip(theta + s, space.lower, space.upper) for s in (step, -step))
            pairs = zip(landings(low), landings(high), strict=True)
            alpha = [(a - b) / (high[i] - low[i]) for a, b in pairs]
            if is_mass:
                yield self._change(alpha), alpha
            else:
                a, b = (self._solver.residual(self._model.system(t), self._x) for t in (low, high))
                yield (a - b) / (high[i] - low[i]), alpha
        for direction in np.eye(2)[..., None, None]:
            for term in range(3):
                alpha = [direction * (*beta, np.ones_like(beta[0]))[term] for beta in betas]
                yield self._change(alpha), alpha

    def _change(self, alpha: Field) -> Array:
        """The change t = -W H (∇s · α) that a deflection makes in the whitened model."""
        parts = zip(self._system.exposures, self._gradient, alpha, strict=True)
        skies = ((e, -(gradient * deflection).sum(axis=0)) for e, gradient, deflection in parts)
        return self._system.whiten([e.optics.forward(sky.astype(e.dtype)) for e, sky in skies])

    def _pulled(self, white: Array, gradient: Field) -> Field:
        """The transpose of `_change`, for a source with that gradient."""
        system = self._system
        parts = zip(system.exposures, system.whiten_adjoint(white), gradient, strict=True)
        return [-slope * exposure.optics.adjoint(image) for exposure, image, slope in parts]

    def _unfitted(self, white: Array) -> Array:
        """What is left of a whitened image once the linear unknowns have been fitted to it."""
        solver, system, white = self._solver, self._system, white.astype(self._solver.dtype)
        x = np.zeros(solver.size, solver.dtype)
        solver.add_step(system, x, solver.back_project(system, white), _TIGHT_TOLERANCE)
        return white - system.forward(solver.split(x))

    def _unabsorbed(self, residual: Array, outer: Array) -> Array:
        """What is left of a residual of the linear fit once θ has been fitted too.

        `outer` is the slope, along each column of J, of the terms other than the fit to the data.
        """
        step = self._covariance @ (self._columns_along @ residual + self._axes @ outer)
        return (residual - step @ self._left).astype(residual.dtype)

    def _either_side(self, exposure: Exposure, span: float) -> Mapping[float, list[Lensing]]:
        """Lensing operators for rays that land a little aside in x and in y.

        Each pair is keyed by its weight in the central difference that gives the source's gradient.
        """
        grid, mesh = self._at.grids[exposure.name]
        rays, (x, y) = self._model.images[exposure.name].rays, self._at.images[exposure.name].beta
        source, step = self._system.source_in(exposure), span / 2 * exposure.grid.pixel_scale
        assert source

        def lensing(dx: float, dy: float) -> Lensing:
            column, row = mesh.locate(grid, x + dx, y + dy, exposure.dtype)
            return Lensing(rays, column, row, mesh.shape, dtype=exposure.dtype)

        gain = source.gains[exposure.name]
        return {gain / (2 * s): [lensing(s, 0), lensing(0, s)] for s in (step, -step)}

    def _gradient_of(self, x: Array) -> Field:
        """The gradient ∇s of the source in the unknowns `x`, where each subpixel's rays land."""
        unknowns, field = self._solver.split(x), []
        for exposure, sides in zip(self._system.exposures, self._shifted, strict=True):
            source = self._system.source_in(exposure)
            assert source
            pixels = unknowns[source.name]
            high, low = (w * np.array([f.forward(pixels) for f in fs]) for w, fs in sides.items())
            field.append(high + low)
        return field


def inner(first: Field, second: Field) -> float:
    """The inner product ∫ g · α of two fields, summed over the exposures."""
    return float(sum(np.vdot(a, b) for a, b in zip(first, second, strict=True)))
