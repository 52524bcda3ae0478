"""Least squares for a wholly analytic model, by variable projection (Golub & Pereyra 1973).

The amplitudes are solved at each θ. Derivatives are taken at fixed amplitudes (Kaufman 1975), so
each costs one image, however many shapelets there are.
"""

from dataclasses import dataclass, replace

import numpy as np

from slit_hpc.inference.likelihood.analytic_light import AnalyticLight
from slit_hpc.inversion.exposure import Exposure
from slit_hpc.inversion.system import Rows
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Job
from slit_hpc.model.parameters import ModelValues, ParameterSpace, Setting
from slit_hpc.operators.rays import Rays
from slit_hpc.profiles.lens import check_finite, trace
from slit_hpc.profiles.registry import lookup

_STEP = 1e-6  # of forward differences
_MOST_EVALUATIONS = 40


@dataclass(frozen=True, eq=False)
class _Solved:
    theta: Array
    values: ModelValues
    beta: tuple[Array, Array]
    rows: Rows
    amplitudes: dict[str, Array]


class AnalyticFit:
    """A job's analytic components, on given rays. `exposure` must be in double precision."""

    def __init__(self, job: Job, exposure: Exposure, rays: Rays) -> None:
        self._job, self._exposure, self._rays = job, exposure, rays
        self._space, self._fitted = ParameterSpace(job), exposure.mask.ravel()
        self._drawer = AnalyticLight(exposure, self._space.values(self._space.start))
        self._last = self._solve(self._space.start)

    def residual(self) -> Array:
        """The whitened residual image at the job's own values."""
        return self._at(self._space.start).rows.data.reshape(self._exposure.shape)

    def improved(self, groups: tuple[str, ...], enough: float) -> Job:
        """The job, with those groups moved until a step gains under `enough` in ln L."""
        from scipy.optimize import least_squares

        space = self._space
        moving = np.flatnonzero(space.select(groups))

        def whole(part: Array) -> Array:
            theta = space.start.copy()
            theta[moving] = part
            return theta

        result = least_squares(
            lambda part: self._misfit(whole(part)),
            space.start[moving],
            lambda part: self._derivatives(whole(part), moving),
            (space.lower[moving], space.upper[moving]),
            x_scale=space.prior_sd[moving],
            ftol=enough / max(np.square(self.residual()).sum() / 2, 10 * enough),
            max_nfev=_MOST_EVALUATIONS,
        )
        return self._job.with_values(dict(zip(space.names, whole(result.x), strict=True)))

    def _misfit(self, theta: Array) -> Array:
        """The fitted pixels' residuals, and then those of the Gaussian priors."""
        root = np.sqrt(self._space.prior_precision)
        priors = -self._space.log_prior_gradient(theta)[root > 0] / root[root > 0]
        return np.concatenate([self._at(theta).rows.data[self._fitted], priors])

    def _derivatives(self, theta: Array, moving: Array) -> Array:
        solved, space = self._at(theta), self._space
        light = [self._light(s, solved.beta, solved) for s in solved.values.source_light]
        base = self._image(solved.values, solved, light)
        columns = []
        for shift in _STEP * np.eye(theta.size)[moving]:
            change = self._image(space.values(theta + shift), solved, light) - base
            columns.append(solved.rows.whiten(change / -_STEP)[self._fitted])
        root = np.sqrt(space.prior_precision)
        return np.concatenate([np.transpose(columns), np.diag(root)[root > 0][:, moving]])

    def _image(self, values: ModelValues, solved: _Solved, light: list[Array]) -> Array:
        """The model at other values, with the amplitudes of `solved`, whose sources are `light`."""
        same_lens = values.mass == solved.values.mass
        beta = solved.beta if same_lens else trace(values.mass, self._rays.x, self._rays.y)
        sources = zip(values.source_light, solved.values.source_light, light, strict=True)
        total = np.sum(
            [
                known if same_lens and new == old else self._light(new, beta, solved)
                for new, old, known in sources
            ],
            axis=0,
        )
        image = self._exposure.optics.forward(self._rays.average(total))
        foreground = self._drawer.draw(replace(values, source_light=()), self._rays, beta)
        for label, stack in foreground.items():
            for amplitude, column in zip(solved.amplitudes[label], stack, strict=False):
                image = image + amplitude * column
        return image

    def _light(self, setting: Setting, beta: tuple[Array, Array], solved: _Solved) -> Array:
        basis = lookup("source_light", setting.profile).function(*beta, **setting.values)
        return solved.amplitudes[setting.label] @ basis

    def _at(self, theta: Array) -> _Solved:
        if not np.array_equal(theta, self._last.theta):
            self._last = self._solve(theta)
        return self._last

    def _solve(self, theta: Array) -> _Solved:
        values = self._space.values(theta)
        beta = trace(values.mass, self._rays.x, self._rays.y)
        if not np.isfinite(beta[0].sum() + beta[1].sum()):
            check_finite(values.mass, self._rays.x, self._rays.y)
        stacks = self._drawer.draw(values, self._rays, beta)
        rows = Rows(self._exposure, np.concatenate(list(stacks.values())))
        ends = np.cumsum([len(stack) for stack in stacks.values()])
        amplitudes = np.split(rows.amplitudes(np.zeros(self._exposure.shape)), ends[:-1])
        return _Solved(theta, values, beta, rows, dict(zip(stacks, amplitudes, strict=True)))
