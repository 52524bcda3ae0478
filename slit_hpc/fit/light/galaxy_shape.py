"""The centres and shapes of galaxies, fitted together to an image that also holds arcs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from slit_hpc.fit.damped_descent import descend, without_amplitudes
from slit_hpc.fit.light.galaxy_fluxes import (
    FLAT,
    arc_weights,
    model_error,
    non_negative_fit,
)
from slit_hpc.likelihood.galaxy_light import GalaxyPainter, centre_of
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import Point
from slit_hpc.model.observation import Observation
from slit_hpc.model.settings.fit import FIT
from slit_hpc.profiles.galaxy import GALAXY, PER_SET, SETS, SHAPE_KEYS, gaussians, shape_slopes

_KEYS = ("center_x", "center_y", *SHAPE_KEYS)  # the fitted parameters, in the order of their vector
_ROUNDS = 5  # of weighting down the arcs
_STEPS = 2  # of the shape's fit in each round
_EDGE_ON = 0.65  # the ellipticity at which a flat galaxy's disc starts
_MOST_ELLIPTICITY = 0.7  # the bound on e1 and on e2
_CENTRE_RANGE = 3  # pixels by which the centre may move from the first peak
_SNR_FOR_SHAPES = 60.0  # a band that shows the galaxy better than this gets shapes of its own
_LONGEST_STEP = 0.2  # in an ellipticity


@dataclass(frozen=True, eq=False)
class Galaxy:
    """A fitted GALAXY profile."""

    values: dict[str, float]
    fluxes: Array  # of its Gaussians, none negative
    sky: float
    peak: Point  # where the first fit began, which the centre stays near

    @classmethod
    def at(cls, peak: Point, largest: float) -> "Galaxy":
        """A round galaxy that has not been fitted, whose widest Gaussian has the σ `largest`."""
        place = {"center_x": peak[0], "center_y": peak[1], "sigma_max": largest}
        return cls({**GALAXY.defaults, **place}, np.empty(0), 0.0, peak)

    @property
    def centre(self) -> Point:
        """The x and y of the galaxy's centre, in arcseconds."""
        return centre_of(self.values)

    def light(self, observation: Observation) -> Array:
        """The galaxy's image on an observation's pixels and under its PSF, without the sky."""
        return GalaxyPainter(observation.grid, observation, [self.centre]).light(
            self.values, self.fluxes
        )

    def ellipticity(self, radius: float) -> tuple[float, float]:
        """The mean e1 and e2 of its Gaussians, weighted by light within `radius` arcseconds."""
        x, y = self.centre
        rows = gaussians(np.array([x, x + radius, x]), np.array([y, y, y + radius]), **self.values)
        area = np.minimum(1 / rows[:, 0], math.pi * radius**2)  # where each is near its peak
        weights = (self.fluxes * rows[:, 1:].mean(axis=1) * area).reshape(-1, PER_SET).sum(axis=1)
        shapes = [(self.values[f"e1{ending}"], self.values[f"e2{ending}"]) for ending in SETS]
        e1, e2 = np.average(shapes, axis=0, weights=weights + 1e-300)
        return float(e1), float(e2)


def fit_galaxies(observation: Observation, starts: Sequence[Galaxy]) -> list[Galaxy]:
    """Fit several GALAXY profiles and the sky together, from new galaxies or earlier fits.

    Each round weights down the light that stands above the round before, such as arcs. The fluxes
    cannot be negative, so they cannot draw a ring.
    """
    fit, is_new = _ShapeFit(observation, starts), np.array([not g.fluxes.size for g in starts])
    rounds = range(0 if is_new.any() else _ROUNDS - 2, _ROUNDS)
    p = np.array([[galaxy.values[key] for key in _KEYS] for galaxy in starts])
    trial = fit.improved(p, steps=0)  # the shapes wait until the brightest arcs are out
    for round_ in rounds:
        fit.weigh_down_arcs(trial)
        p = trial.p.copy()
        if round_ == _ROUNDS - 3:
            for row in (row for row in np.flatnonzero(is_new) if np.hypot(*p[row, 2:4]) > FLAT):
                p[row, -2:] = p[row, 2:4] * max(_EDGE_ON / np.hypot(*p[row, 2:4]), 1)
        trial = fit.improved(p, one_shape=is_new * (round_ < _ROUNDS - 3))
    return trial.galaxies


def in_another_band(observation: Observation, galaxies: Sequence[Galaxy]) -> list[Galaxy]:
    """Galaxies that were fitted in one band, fitted again to the observation of another.

    Where the first is too faint to show its own shapes, only the fluxes and the sky change.
    """
    fit = _ShapeFit(observation, [replace(galaxy, peak=galaxy.centre) for galaxy in galaxies])
    p = np.array([[galaxy.values[key] for key in _KEYS] for galaxy in galaxies])
    for _ in range(_ROUNDS - 1):
        fit.weigh_down_arcs(trial := fit.improved(p, steps=0))
    light = trial.galaxies[0].light(observation)
    is_bright = np.linalg.norm(light * observation.mask / observation.noise) > _SNR_FOR_SHAPES
    return fit_galaxies(observation, trial.galaxies) if is_bright else trial.galaxies


class _ShapeFit:
    """Least squares for the centres and shapes `p`, with a row of `_KEYS` for each galaxy."""

    def __init__(self, observation: Observation, starts: Sequence[Galaxy]) -> None:
        self.observation, self.starts = observation, starts
        centres = [galaxy.centre for galaxy in starts]
        self.painter = GalaxyPainter(observation.grid, observation, centres)
        error = model_error(observation, observation.image, centres)
        self.weight = self._plain = observation.mask / np.hypot(observation.noise, error)
        self._painted: dict[int, tuple[dict[str, float], Array, Array]] = {}

    def painted(self, index: int, values: dict[str, float]) -> tuple[Array, Array]:
        """A galaxy's Gaussians at the painter's points, and as blurred images."""
        if index not in self._painted or self._painted[index][0] != values:
            rows = self.painter.brightness(values)
            self._painted[index] = values, rows, self.painter.blurred(rows)
        return self._painted[index][1:]

    def weigh_down_arcs(self, trial: "_Shapes") -> None:
        """Lower the weight of the light that stands above a fit."""
        galaxies = [galaxy.values for galaxy in trial.galaxies]
        white = trial.residual * self._plain
        self.weight = self._plain * arc_weights(white, self.observation, galaxies)

    def improved(self, p: Array, steps: int = _STEPS, one_shape: Array | int = 0) -> "_Shapes":
        """The fit after a few steps from `p`.

        For the galaxies that `one_shape` marks, the ellipticities of the sets of Gaussians are tied
        tightly together, as arcs could still draw one of them away.
        """
        widths = [FIT.galaxy_disc_sd if end == "_disc" else FIT.galaxy_twist_sd for end in SETS]
        tie = np.zeros((len(_KEYS) - 4, len(_KEYS)))
        tie[:, 4:], tie[:, 2:4] = np.eye(len(tie)), -np.tile(np.eye(2), (len(SETS) - 1, 1))
        tightness = np.diag(np.where(one_shape, 100.0, np.ones(len(p))))
        ties = np.kron(tightness, tie / np.repeat(widths[1:], 2)[:, None])
        pixel, shapes = self.observation.grid.pixel_scale, len(SHAPE_KEYS)
        middle = np.ravel([[*galaxy.peak, *[0] * shapes] for galaxy in self.starts])
        reach = np.tile([*[_CENTRE_RANGE * pixel] * 2, *[_MOST_ELLIPTICITY] * shapes], len(p))
        longest = np.tile([pixel, pixel, *[_LONGEST_STEP] * shapes], len(p))
        bounds = np.array([middle - reach, middle + reach])
        return descend(partial(_Shapes, self, ties), p.ravel(), bounds, longest, steps, 3.0)[1]


class _Shapes:
    """Galaxies of given centres and shapes, with the fluxes and the sky that fit best."""

    def __init__(self, fit: _ShapeFit, ties: Array, p: Array) -> None:
        self._fit, self._ties, self.p = fit, ties, p.reshape(-1, len(_KEYS))
        values = [
            {**start.values, **dict(zip(_KEYS, row, strict=True))}
            for start, row in zip(fit.starts, self.p.tolist(), strict=True)
        ]
        self._rows, stacks = zip(*map(fit.painted, range(len(values)), values), strict=True)
        self._stack = np.concatenate(stacks)
        self._fluxes, sky = non_negative_fit(self._stack, fit.observation.image, fit.weight)
        parts = zip(values, np.split(self._fluxes, len(values)), fit.starts, strict=True)
        self.galaxies = [Galaxy(v, fluxes, sky, start.peak) for v, fluxes, start in parts]
        self.residual = fit.observation.image - np.tensordot(self._fluxes, self._stack, 1) - sky
        self.chi2 = float(np.square(self.residual * fit.weight).sum() + np.square(ties @ p).sum())

    def normal_equations(self) -> tuple[Array, Array]:
        painter, weight = self._fit.painter, self._fit.weight
        slopes = [
            painter.blurred(shape_slopes(*painter.points, g.values, g.fluxes[:, None] * rows))
            for g, rows in zip(self.galaxies, self._rows, strict=True)
        ]
        linear = [self._stack[self._fluxes > 0], np.ones((1, *weight.shape))]
        design = (np.concatenate([*linear, *slopes]) * weight).reshape(-1, weight.size)
        count, tied = len(design) - self.p.size, self._ties.T @ self._ties
        pull = design[count:] @ (self.residual * weight).ravel()
        gradient, hessian = without_amplitudes(design @ design.T, pull, count)
        return gradient + tied @ self.p.ravel(), hessian + tied
