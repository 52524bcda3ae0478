"""Least squares for a wholly analytic model, by variable projection (Golub & Pereyra 1973).

The amplitudes are solved at each θ. Derivatives are taken at fixed amplitudes (Kaufman 1975), so
each costs one image, however many shapelets there are.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from slit_hpc.inversion.exposure import Exposure, Exposures
from slit_hpc.inversion.system import Rows
from slit_hpc.likelihood.analytic_light import AnalyticLight
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Job
from slit_hpc.model.parameters import ComponentValues, ModelValues, ParameterSpace
from slit_hpc.operators.rays import Rays
from slit_hpc.profiles.lens import Lens
from slit_hpc.profiles.registry import lookup

_DIFFERENCE_STEP = 1e-6  # in each parameter's own unit, for forward differences
_MOST_EVALUATIONS = 40  # of the residuals in one fit


@dataclass(frozen=True, eq=False)
class _Solved:
    """One exposure's traced rays and best amplitudes at one θ."""

    values: ModelValues
    beta: tuple[Array, Array]
    rows: Rows
    amplitudes: dict[str, Array]


class AnalyticFit:
    """The fit of a job's analytic components, drawn on the given rays of each exposure.

    The exposures must be in double precision.
    """

    def __init__(self, job: Job, exposures: Exposures, rays: Sequence[Rays]) -> None:
        self._job, self._space = job, ParameterSpace(job)
        self._images = [_Image(self._space, e, r) for e, r in zip(exposures, rays, strict=True)]

    def residuals(self) -> list[Array]:
        """The whitened residual image of each exposure, at the job's own values."""
        start = self._space.start
        return [image.at(start).rows.data.reshape(image.exposure.shape) for image in self._images]

    def chi2(self) -> float:
        """The χ² of all the exposures, at the job's own values."""
        return float(sum(np.square(residual).sum() for residual in self.residuals()))

    def improved(self, groups: tuple[str, ...], enough: float) -> Job:
        """The job with the parameters of `groups` fitted, until a step gains under `enough`.

        `enough` is in ln L. Groups are named as in the job, such as "mass" and "source_light".
        """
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
            ftol=enough / max(self.chi2() / 2, 10 * enough),
            max_nfev=_MOST_EVALUATIONS,
        )
        return self._job.with_values(dict(zip(space.names, whole(result.x), strict=True)))

    def _misfit(self, theta: Array) -> Array:
        """The whitened residuals of the fitted pixels, and then those of the Gaussian priors."""
        root = np.sqrt(self._space.prior_precision)
        priors = -self._space.log_prior_gradient(theta)[root > 0] / root[root > 0]
        return np.concatenate([*(i.at(theta).rows.data[i.fitted] for i in self._images), priors])

    def _derivatives(self, theta: Array, moving: Array) -> Array:
        root = np.sqrt(self._space.prior_precision)
        images = (image.derivatives(theta, moving) for image in self._images)
        return np.concatenate([*images, np.diag(root)[root > 0][:, moving]])


class _Image:
    """The analytic model of one exposure, which remembers its last solution."""

    def __init__(self, space: ParameterSpace, exposure: Exposure, rays: Rays) -> None:
        self._space, self.exposure, self._rays = space, exposure, rays
        self.fitted = exposure.mask.ravel()
        self._drawer = AnalyticLight(exposure, space.values(space.start, exposure.name))
        self._last = space.start, self._solve(space.start)

    def at(self, theta: Array) -> _Solved:
        if not np.array_equal(theta, self._last[0]):
            self._last = theta, self._solve(theta)
        return self._last[1]

    def derivatives(self, theta: Array, moving: Array) -> Array:
        """The Jacobian of the fitted pixels' residuals, with a column for each of `moving`."""
        solved = self.at(theta)
        light = [self._light(s, solved.beta, solved) for s in solved.values.source_light]
        base = self._image(solved.values, solved, light)
        columns = []
        for shift in _DIFFERENCE_STEP * np.eye(theta.size)[moving]:
            values = self._space.values(theta + shift, self.exposure.name)
            change = self._image(values, solved, light) - base
            columns.append(solved.rows.whiten(change / -_DIFFERENCE_STEP)[self.fitted])
        return np.transpose(columns)

    def _image(self, values: ModelValues, solved: _Solved, light: list[Array]) -> Array:
        """The model image at other `values`, with the amplitudes of `solved`.

        `light` holds each source's brightness on the rays in `solved`, which is reused if it has
        not changed.
        """
        same_lens = (values.mass, values.shift) == (solved.values.mass, solved.values.shift)
        beta = (
            solved.beta if same_lens else Lens(values.mass).trace(*self._rays.shifted(values.shift))
        )
        sources = zip(values.source_light, solved.values.source_light, light, strict=True)
        total = np.sum(
            [
                known if same_lens and new == old else self._light(new, beta, solved)
                for new, old, known in sources
            ],
            axis=0,
        )
        image = self.exposure.optics.forward(self._rays.average(total))
        foreground = self._drawer.draw(replace(values, source_light=()), self._rays, beta)
        for label, stack in foreground.items():
            for amplitude, column in zip(solved.amplitudes[label], stack, strict=False):
                image = image + amplitude * column
        return image

    def _light(self, setting: ComponentValues, beta: tuple[Array, Array], solved: _Solved) -> Array:
        basis = lookup("source_light", setting.profile).function(*beta, **setting.values)
        return solved.amplitudes[setting.label] @ basis

    def _solve(self, theta: Array) -> _Solved:
        values = self._space.values(theta, self.exposure.name)
        lens = Lens(values.mass)
        beta = lens.trace(*self._rays.shifted(values.shift))
        if not np.isfinite(beta[0].sum() + beta[1].sum()):
            lens.check_finite(*self._rays.shifted(values.shift))
        stacks = self._drawer.draw(values, self._rays, beta)
        rows = Rows(self.exposure, np.concatenate(list(stacks.values())))
        ends = np.cumsum([len(stack) for stack in stacks.values()])
        amplitudes = np.split(rows.amplitudes(np.zeros(self.exposure.shape)), ends[:-1])
        return _Solved(values, beta, rows, dict(zip(stacks, amplitudes, strict=True)))
