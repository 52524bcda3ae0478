"""What the image says of any small deflection, once all else in the model has responded to it.

A further deflection α adds t = -W H (∇s · α) to the whitened model. With P for what neither the
linear unknowns nor θ can absorb, the log-evidence gains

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
from slit_hpc.likelihood.frozen import FrozenPosterior
from slit_hpc.likelihood.pilot_state import PilotState
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Job
from slit_hpc.operators.lensing import Lensing
from slit_hpc.profiles.lens import Lens

Field = list[Array]  # for each exposure, x and y components on its subpixels

# The source's gradient is a difference across so many of the image's pixels. A smooth fit mimics a
# subhalo with sharp detail in its source, whose true gradient would spoil the template just there.
_SPAN = 1.0
# The rms of the detail that the source may have at any scale, as a share of its brightness there.
# Sparse weights forbid what is too faint to stand out, and a subhalo can mimic such a spiral arm.
_DETAIL = 0.25
_STEP = 0.02  # σ, for differences in θ
_AFFINE_SD = 0.3  # of each term of a map of the source plane, which leaves it all but free
_NORM = 100.0  # of a column of J, whose part that the source leaves can be a hundredth of that
# In ln L, that a solve may leave:
_TIGHT, _LOOSE = 1e-3, 0.5


class Draw(NamedTuple):
    """Of noise, and of the source from its prior."""

    pull: Field
    determinant: Field  # whose mean over draws is the slope of ½ ln det M


class Response:
    """About a pilot's best fit. A small `span` and no `detail` give that fit's true derivatives."""

    def __init__(
        self, job: Job, pilot: PilotState, span: float = _SPAN, detail: float = _DETAIL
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
        solver.minimise(system, self._x, _TIGHT)
        self._shifted = [self._either_side(exposure, span) for exposure in system.exposures]
        self._gradient = self._gradient_of(self._x)
        self._fit_nuisances(np.sqrt(np.diag(pilot.covariance)))

    @property
    def grids(self) -> list[PixelGrid]:
        """Of a field's parts."""
        images = self._at.images
        return [e.optics.grid.shifted(images[e.name].values.shift) for e in self._system.exposures]

    def pull(self, determinant: Field) -> Field:
        """That of the real data, given the mean of `Draw.determinant`."""
        space, residual = self._model.space, self._solver.residual(self._system, self._x)
        outer = np.array([-inner(determinant, alpha) for alpha in self._deflections])
        outer[: self._theta.size] += space.log_prior_gradient(self._theta)
        found = self._pulled(self._unabsorbed(residual, outer), self._gradient)
        return [own - mean for own, mean in zip(found, determinant, strict=True)]

    def pull_of(self, alpha: Field) -> Field:
        """What a true deflection adds to it. ∫ g · α′ is then t′ᵀ P t."""
        left = self._unfitted(self._change(alpha))
        return self._pulled(self._unabsorbed(left, 0 * self._prior_sd), self._gradient)

    def draw(self, rng: np.random.Generator) -> Draw:
        """By perturbing a solve (Papandreou & Yuille 2010)."""
        solver, system = self._solver, self._system
        noise = system.project(rng.standard_normal(system.data.size).astype(solver.dtype))
        u, downhill = np.zeros((2, solver.size), solver.dtype)
        for name, part in solver.split(downhill).items():
            solver.penalties[name].draw(rng, part)
        solver.add_step(system, u, solver.back_project(system, noise, downhill), _LOOSE)
        fitted = system.forward(solver.split(u))
        outer = rng.standard_normal(self._prior_sd.size) / self._prior_sd
        return Draw(
            self._pulled(self._unabsorbed(noise - fitted, outer), self._gradient),
            self._pulled(fitted, self._gradient_of(u)),
        )

    def _fit_nuisances(self, errors: Array) -> None:
        """J has a column for each of θ, and for each affine map, as the source's frame is free."""
        changes, self._deflections = zip(*self._columns(errors), strict=True)
        prior_sd = self._model.space.prior_sd
        self._prior_sd = np.append(prior_sd, [_AFFINE_SD] * (len(changes) - prior_sd.size))
        columns, prior = np.array(changes, float), np.diag(self._prior_sd**-2)
        self._axes = _NORM * np.linalg.inv(np.linalg.cholesky(columns @ columns.T + prior))
        self._columns_along = self._axes @ columns
        self._left = np.array([self._unfitted(column) for column in self._columns_along], float)
        hessian = self._columns_along @ self._left.T + self._axes @ prior @ self._axes.T
        self._covariance = np.linalg.inv(hessian)

    def _columns(self, errors: Array) -> Iterator[tuple[Array, Field]]:
        """Each with the deflection that makes it, which is 0 for a change of the light."""
        space, theta, grids = self._model.space, self._theta, self.grids
        places = [np.reshape(grid.coordinates(), (2, -1)) for grid in grids]

        def landings(at: Array) -> Field:
            lens, pairs = Lens.at(space, at), zip(places, grids, strict=True)
            return [np.reshape(lens.trace(*own), (2, *grid.shape)) for own, grid in pairs]

        betas = landings(theta)
        for i, is_mass in enumerate(space.select(["mass"])):
            step = np.eye(theta.size)[i] * _STEP * errors[i]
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
        """t."""
        parts = zip(self._system.exposures, self._gradient, alpha, strict=True)
        skies = ((e, -(gradient * own).sum(axis=0)) for e, gradient, own in parts)
        return self._system.whiten([e.optics.forward(sky.astype(e.dtype)) for e, sky in skies])

    def _pulled(self, white: Array, gradient: Field) -> Field:
        """The transpose of `_change`, for a source with that gradient."""
        system = self._system
        parts = zip(system.exposures, system.whiten_adjoint(white), gradient, strict=True)
        return [-own * exposure.optics.adjoint(image) for exposure, image, own in parts]

    def _unfitted(self, white: Array) -> Array:
        """What the linear unknowns leave of it."""
        solver, system, white = self._solver, self._system, white.astype(self._solver.dtype)
        x = np.zeros(solver.size, solver.dtype)
        solver.add_step(system, x, solver.back_project(system, white), _TIGHT)
        return white - system.forward(solver.split(x))

    def _unabsorbed(self, residual: Array, outer: Array) -> Array:
        """What θ then leaves, where `outer` is the slope of all but the fit in each column."""
        step = self._covariance @ (self._columns_along @ residual + self._axes @ outer)
        return (residual - step @ self._left).astype(residual.dtype)

    def _either_side(self, exposure: Exposure, span: float) -> Mapping[float, list[Lensing]]:
        """By their weight in a difference, F for rays that land a little aside in x and in y."""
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
        """∇s where each subpixel's rays land."""
        unknowns, field = self._solver.split(x), []
        for exposure, sides in zip(self._system.exposures, self._shifted, strict=True):
            source = self._system.source_in(exposure)
            assert source
            pixels = unknowns[source.name]
            high, low = (w * np.array([f.forward(pixels) for f in fs]) for w, fs in sides.items())
            field.append(high + low)
        return field


def inner(first: Field, second: Field) -> float:
    """∫ g · α."""
    return float(sum(np.vdot(a, b) for a, b in zip(first, second, strict=True)))
