"""A galaxy's centre and shapes, fitted to an image that also holds arcs and neighbours."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize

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
from slit_hpc.profiles.galaxy import GALAXY, PER_SET, SETS, SHAPE_KEYS, gaussians

_KEYS = ("center_x", "center_y", *SHAPE_KEYS)  # the fitted parameters, in the order of their vector
_ROUNDS = 5  # of weighting down the arcs
_STEPS = 3  # of the shape's fit in each round
_EDGE_ON = 0.65  # the ellipticity at which a flat galaxy's disc starts
_MOST_ELLIPTICITY = 0.7  # the bound on e1 and on e2
_CENTRE_RANGE = 3  # pixels by which the centre may move from the first peak
_SNR_FOR_SHAPES = 60.0  # a band that shows the galaxy better than this gets shapes of its own
_DIFFERENCE_STEP = 1e-4  # in each parameter's own unit, for finite differences


@dataclass(frozen=True, eq=False)
class Galaxy:
    """A fitted GALAXY profile."""

    values: dict[str, float]
    fluxes: Array  # of its Gaussians, none negative
    sky: float
    peak: Point  # where the first fit began, which the centre stays near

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


def fit_galaxy(
    observation: Observation, start: Point | Galaxy, largest: float = GALAXY.defaults["sigma_max"]
) -> Galaxy:
    """Fit a GALAXY profile, from a first centre or from an earlier fit.

    Each round weights down the light that stands above the round before, such as arcs. The fluxes
    cannot be negative, so they cannot draw a ring. `largest` is the widest Gaussian's σ, in
    arcseconds.
    """
    if isinstance(start, Galaxy):
        values, rounds = {**start.values, "sigma_max": largest}, range(_ROUNDS - 2, _ROUNDS)
    else:
        values = {
            **GALAXY.defaults,
            "center_x": start[0],
            "center_y": start[1],
            "sigma_max": largest,
        }
        rounds = range(_ROUNDS)
    peak = start.peak if isinstance(start, Galaxy) else start
    fit = _ShapeFit(observation, values, peak)
    noise = np.hypot(
        observation.noise, model_error(observation, observation.image, centre_of(values))
    )
    p, weight = np.array([values[key] for key in _KEYS]), observation.mask / noise
    reach = _CENTRE_RANGE * observation.grid.pixel_scale
    bounds = np.array(
        [
            *np.add.outer(peak, [-reach, reach]),
            *[(-_MOST_ELLIPTICITY, _MOST_ELLIPTICITY)] * (p.size - 2),
        ]
    )
    for round_ in rounds:
        if round_ > rounds[0]:  # the shape waits until the brightest arcs are out
            p = fit.improved(p, weight, bounds.T, one_shape=round_ < _ROUNDS - 2)
        if round_ == _ROUNDS - 3 and (size := math.hypot(*p[2:4])) > FLAT:
            p[-2:] = p[2:4] * max(_EDGE_ON / size, 1)
        galaxy, light = fit.solve(p, weight)
        white = (observation.image - light - galaxy.sky) / noise * observation.mask
        weight = observation.mask / noise * arc_weights(white, observation, galaxy.values)
    return fit.solve(fit.improved(p, weight, bounds.T, one_shape=False), weight)[0]


def in_another_band(observation: Observation, galaxy: Galaxy) -> Galaxy:
    """A galaxy that was fitted in one band, fitted again to the observation of another.

    Where it is too faint to show its own shapes, only its fluxes and the sky change.
    """
    stack = GalaxyPainter(observation.grid, observation, [galaxy.centre]).gaussians(galaxy.values)
    weight = plain = observation.mask / np.hypot(
        observation.noise, model_error(observation, observation.image, galaxy.centre)
    )
    for _ in range(_ROUNDS):
        fluxes, sky = non_negative_fit(stack, observation.image, weight)
        light = np.tensordot(fluxes, stack, 1)
        weight = plain * arc_weights(
            (observation.image - light - sky) * plain, observation, galaxy.values
        )
    alike = Galaxy(galaxy.values, fluxes, sky, galaxy.centre)
    is_bright = np.linalg.norm(light * observation.mask / observation.noise) > _SNR_FOR_SHAPES
    return fit_galaxy(observation, alike, galaxy.values["sigma_max"]) if is_bright else alike


class _ShapeFit:
    """Least squares for a galaxy's centre and shapes, as a vector `p` in the order of `_KEYS`.

    The fluxes are solved at each `p`, and derivatives are taken with them fixed.
    """

    def __init__(self, observation: Observation, values: dict[str, float], peak: Point) -> None:
        self._observation, self._values, self._peak = observation, values, peak
        self._painter = GalaxyPainter(observation.grid, observation, [centre_of(values)])
        self._stack = np.empty(0)

    def solve(self, p: Array, weight: Array) -> tuple[Galaxy, Array]:
        """The galaxy with the best fluxes for the shapes `p`, and its image."""
        values = self._with(p)
        self._stack = self._painter.gaussians(values)
        fluxes, sky = non_negative_fit(self._stack, self._observation.image, weight)
        return Galaxy(values, fluxes, sky, self._peak), np.tensordot(fluxes, self._stack, 1)

    def improved(self, p: Array, weight: Array, bounds: Array, one_shape: bool) -> Array:
        """The vector `p` after a few steps of the fit.

        `one_shape` ties the ellipticities of the sets of Gaussians tightly together, for the rounds
        in which arcs could still draw one of them away.
        """
        widths = np.repeat(
            [FIT.galaxy_disc_sd if ending == "_disc" else FIT.galaxy_twist_sd for ending in SETS][
                1:
            ],
            2,
        )
        ties = np.zeros((p.size - 4, p.size))
        ties[:, 4:], ties[:, 2:4] = np.eye(p.size - 4), -np.tile(np.eye(2), (len(SETS) - 1, 1))
        ties /= widths[:, None] * (0.01 if one_shape else 1)
        last: dict[str, Array] = {}

        def misfit(q: Array) -> Array:
            galaxy, light = self.solve(q, weight)
            last.update(fluxes=galaxy.fluxes, light=light, stack=self._stack)
            residual = (self._observation.image - light - galaxy.sky) * weight
            return np.concatenate([residual.ravel(), ties @ q])

        def slopes(q: Array) -> Array:
            moved = (self._with(q + step) for step in _DIFFERENCE_STEP * np.eye(q.size))
            images = np.array([self._painter.light(v, last["fluxes"]) for v in moved])
            rows = ((last["light"] - images) * (weight / _DIFFERENCE_STEP)).reshape(q.size, -1)
            used = np.array([*last["stack"][last["fluxes"] > 0], np.ones(weight.shape)])
            basis = np.linalg.qr((used * weight).reshape(len(used), -1).T)[0]
            return np.concatenate([rows.T - basis @ (rows @ basis).T, ties])

        start = np.clip(p, bounds[0] + 1e-9, bounds[1] - 1e-9)
        scale = np.array([*[self._observation.grid.pixel_scale] * 2, *[0.3] * (p.size - 2)])
        options = {"x_scale": scale, "max_nfev": _STEPS + 1, "ftol": 2e-3}
        return optimize.least_squares(misfit, start, slopes, bounds, **options).x

    def _with(self, p: Array) -> dict[str, float]:
        return {**self._values, **dict(zip(_KEYS, p.tolist(), strict=True))}
