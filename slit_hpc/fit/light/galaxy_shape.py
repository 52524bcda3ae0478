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
from slit_hpc.profiles.galaxy import GALAXY, PER_SET, SETS, SHAPE_KEYS, gaussians

_KEYS = ("center_x", "center_y", *SHAPE_KEYS)
_ROUNDS = 5
_STEPS = 3  # of the shape in each round
_TWIST = 0.03  # the prior's width on each set's ellipticity about the middle one's
_DISC = 0.2  # the same for the disc
_EDGE_ON = 0.65  # the ellipticity at which a flat galaxy's disc starts
_FLATTEST = 0.7  # in e1 and in e2
_WANDER = 3  # pixels that the centre may move
_OWN_SHAPES = 60.0  # its signal-to-noise, from which on a band's own shapes are the better ones
_DIFFERENCE = 1e-4


@dataclass(frozen=True, eq=False)
class Galaxy:
    """A fitted GALAXY profile."""

    values: dict[str, float]
    fluxes: Array  # of its Gaussians, none negative
    sky: float
    peak: Point  # where the first fit began, which the centre stays near

    @property
    def centre(self) -> Point:
        """x and y."""
        return centre_of(self.values)

    def light(self, seen: Observation) -> Array:
        """Its image on any pixels, without the sky."""
        return GalaxyPainter(seen.grid, seen, [self.centre]).light(self.values, self.fluxes)

    def ellipticity(self, radius: float) -> tuple[float, float]:
        """The mean over its sets, weighted by their light within about that radius."""
        x, y = self.centre
        rows = gaussians(np.array([x, x + radius, x]), np.array([y, y, y + radius]), **self.values)
        area = np.minimum(1 / rows[:, 0], math.pi * radius**2)  # where each is near its peak
        weights = (self.fluxes * rows[:, 1:].mean(axis=1) * area).reshape(-1, PER_SET).sum(axis=1)
        shapes = [(self.values[f"e1{ending}"], self.values[f"e2{ending}"]) for ending in SETS]
        e1, e2 = np.average(shapes, axis=0, weights=weights + 1e-300)
        return float(e1), float(e2)


def fit_galaxy(
    seen: Observation, start: Point | Galaxy, largest: float = GALAXY.defaults["sigma_max"]
) -> Galaxy:
    """Fit from a first centre or an earlier fit, weighting down what stands above the last round.

    `largest` is the widest Gaussian's σ.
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
    fit = _ShapeFit(seen, values, peak)
    noise = np.hypot(seen.noise, model_error(seen, seen.image, centre_of(values)))
    p, weight = np.array([values[key] for key in _KEYS]), seen.mask / noise
    reach = _WANDER * seen.grid.pixel_scale
    bounds = np.array(
        [*np.add.outer(peak, [-reach, reach]), *[(-_FLATTEST, _FLATTEST)] * (p.size - 2)]
    )
    for round_ in rounds:
        if round_ > rounds[0]:  # the shape waits until the brightest arcs are out
            p = fit.improved(p, weight, bounds.T, one_shape=round_ < _ROUNDS - 2)
        if round_ == _ROUNDS - 3 and (size := math.hypot(*p[2:4])) > FLAT:
            p[-2:] = p[2:4] * max(_EDGE_ON / size, 1)
        galaxy, light = fit.solve(p, weight)
        white = (seen.image - light - galaxy.sky) / noise * seen.mask
        weight = seen.mask / noise * arc_weights(white, seen, galaxy.values)
    return fit.solve(fit.improved(p, weight, bounds.T, one_shape=False), weight)[0]


def in_another_band(seen: Observation, galaxy: Galaxy) -> Galaxy:
    """The same galaxy. Where it is too faint to show its own shapes, only its fluxes change."""
    stack = GalaxyPainter(seen.grid, seen, [galaxy.centre]).gaussians(galaxy.values)
    weight = plain = seen.mask / np.hypot(seen.noise, model_error(seen, seen.image, galaxy.centre))
    for _ in range(_ROUNDS):
        fluxes, sky = non_negative_fit(stack, seen.image, weight)
        light = np.tensordot(fluxes, stack, 1)
        weight = plain * arc_weights((seen.image - light - sky) * plain, seen, galaxy.values)
    alike = Galaxy(galaxy.values, fluxes, sky, galaxy.centre)
    is_bright = np.linalg.norm(light * seen.mask / seen.noise) > _OWN_SHAPES
    return fit_galaxy(seen, alike, galaxy.values["sigma_max"]) if is_bright else alike


class _ShapeFit:
    """Variable projection, with derivatives at fixed fluxes."""

    def __init__(self, seen: Observation, values: dict[str, float], peak: Point) -> None:
        self._seen, self._values, self._peak = seen, values, peak
        self._painter = GalaxyPainter(seen.grid, seen, [centre_of(values)])
        self._stack = np.empty(0)

    def solve(self, p: Array, weight: Array) -> tuple[Galaxy, Array]:
        values = self._with(p)
        self._stack = self._painter.gaussians(values)
        fluxes, sky = non_negative_fit(self._stack, self._seen.image, weight)
        return Galaxy(values, fluxes, sky, self._peak), np.tensordot(fluxes, self._stack, 1)

    def improved(self, p: Array, weight: Array, bounds: Array, one_shape: bool) -> Array:
        """`one_shape` ties the sets tightly, while arcs could still draw one of them away."""
        widths = np.repeat([_DISC if ending == "_disc" else _TWIST for ending in SETS][1:], 2)
        ties = np.zeros((p.size - 4, p.size))
        ties[:, 4:], ties[:, 2:4] = np.eye(p.size - 4), -np.tile(np.eye(2), (len(SETS) - 1, 1))
        ties /= widths[:, None] * (0.01 if one_shape else 1)
        last: dict[str, Array] = {}

        def misfit(q: Array) -> Array:
            galaxy, light = self.solve(q, weight)
            last.update(fluxes=galaxy.fluxes, light=light, stack=self._stack)
            residual = (self._seen.image - light - galaxy.sky) * weight
            return np.concatenate([residual.ravel(), ties @ q])

        def slopes(q: Array) -> Array:
            moved = (self._with(q + step) for step in _DIFFERENCE * np.eye(q.size))
            images = np.array([self._painter.light(v, last["fluxes"]) for v in moved])
            rows = ((last["light"] - images) * (weight / _DIFFERENCE)).reshape(q.size, -1)
            used = np.array([*last["stack"][last["fluxes"] > 0], np.ones(weight.shape)])
            basis = np.linalg.qr((used * weight).reshape(len(used), -1).T)[0]
            return np.concatenate([rows.T - basis @ (rows @ basis).T, ties])

        start = np.clip(p, bounds[0] + 1e-9, bounds[1] - 1e-9)
        scale = np.array([*[self._seen.grid.pixel_scale] * 2, *[0.3] * (p.size - 2)])
        options = {"x_scale": scale, "max_nfev": _STEPS + 1, "ftol": 2e-3}
        return optimize.least_squares(misfit, start, slopes, bounds, **options).x

    def _with(self, p: Array) -> dict[str, float]:
        return {**self._values, **dict(zip(_KEYS, p.tolist(), strict=True))}
