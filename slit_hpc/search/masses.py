"""The masses that a scene fits: a job's own, or those that the field's galaxies suggest.

In SLACS lenses the mass lies on the light and is about as flat (Bolton et al. 2008), and external
shears are a few per cent. With flat priors a free-form source drifts to large shears instead.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from slit_hpc.fit.light.galaxy_shape import Galaxy
from slit_hpc.model.arrays import Array
from slit_hpc.model.components import Component, Free, Parameter, Tied
from slit_hpc.model.grid import Point
from slit_hpc.model.job import Job
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.model.settings.search import SEARCH
from slit_hpc.profiles.lens import Lens

MAIN, SHEAR, HALO = "main", "shear", "halo"  # the labels of the masses that belong to no object

_MOST_ELLIPTICITY = 0.6  # the bound on e1 and on e2
_FLATTEST = 0.7  # the furthest that a job widens that bound around its start
_MOST_SHEAR = 0.3  # the bound on each component of the shear
_CENTRE_RANGE = 6  # the bound on a centre, in widths of its prior
_DIFFERENCE_STEP = 1e-5  # in each parameter's own unit
# Added to a mass and to the one that its light implies, over the latter. A galaxy at another
# redshift, or of young stars, may have next to none.
_LEAST_MASS = 0.25
MASSLESS_CHI2 = (math.log(1 + 1 / _LEAST_MASS) / SEARCH.companion_sd) ** 2  # of one with none
_CIRCLE = np.exp(2j * np.pi * np.arange(24) / 24)


class MassModel:
    """Mass components with free parameters θ, and all that constrains them besides the pixels.

    `components` has each by a label, which is an object's index or a word. `shares` has the prior's
    mean of an Einstein radius over the main deflector's, by label. `data` gives further whitened
    misses of a lens, such as those of a quasar's positions. `uses` has, for each parameter, the
    index and the key of each component's value that follows it.
    """

    def __init__(
        self,
        components: Mapping[int | str, Component],
        shares: Mapping[int | str, float] | None = None,
        data: Callable[[Lens], Array] | None = None,
    ) -> None:
        self.components, self.shares, self._data = dict(components), dict(shares or {}), data
        self.space = space = ParameterSpace(Job((), tuple(components.values())))
        self.keys = [
            (label, key)
            for label, component in components.items()
            for key, parameter in component.parameters.items()
            if isinstance(parameter, Free)
        ]
        priors: list[Any] = [components[label].parameters[key] for label, key in self.keys]
        self.mean = np.array([p.value if p.mean is None else p.mean for p in priors])
        self._sharpness = np.sqrt(space.prior_precision)
        self.uses = [
            [
                (index, key)
                for index, component in enumerate(components.values())
                for key, p in component.parameters.items()
                if name == (p.target if isinstance(p, Tied) else f"mass{index}.{key}")
            ]
            for name in space.names
        ]
        self._radii = [self.keys.index((label, "theta_E")) for label in self.shares]

    @property
    def companions(self) -> list[int]:
        """The indices of the objects that have a mass."""
        return [label for label in self.components if isinstance(label, int)]

    @property
    def has_halo(self) -> bool:
        """Whether the model holds a group's halo."""
        return HALO in self.components

    def lens(self, theta: Array) -> Lens:
        """The lens at θ."""
        return Lens.at(self.space, theta)

    def carried_over(self, values: Mapping[tuple[int | str, str], float]) -> Array:
        """A θ that has `values`, by label and key, and the components' own starts for the rest."""
        starts = zip(self.keys, self.space.start, strict=True)
        return np.array([values.get(key, start) for key, start in starts])

    def for_job(self, theta: Array) -> dict[int | str, Component]:
        """The components as a job states them: they start at θ, and all their priors are bounded.

        A job has no prior on a ratio, so an Einstein radius gets a Gaussian about its share of the
        main deflector's. Beside a halo, the pixels hardly tell the main deflector's own.
        """
        parameters = {label: dict(c.parameters) for label, c in self.components.items()}
        room, main = SEARCH.theta_E_bound_factor, float(theta[0])
        for (label, key), value in zip(self.keys, theta.tolist(), strict=True):
            prior: Any = parameters[label][key]
            if key != "theta_E":
                low, high = (
                    min(prior.min, value - 2 * prior.sd),
                    max(prior.max, value + 2 * prior.sd),
                )
                if key in ("e1", "e2"):
                    low, high = max(low, -_FLATTEST), min(high, _FLATTEST)
                prior = replace(prior, value=value, min=low, max=high)
            elif label != MAIN:
                mean = self.shares[label] * main
                sd = SEARCH.companion_sd * max(mean, value)
                prior = Free(max(value, 0.1 * mean), 0.0, mean + 10 * sd, "gaussian", mean, sd)
            elif self.has_halo:
                prior = Free(
                    main, main / 20, 4 * main, "gaussian", main, SEARCH.companion_sd * main
                )
            else:
                room += min(sum(self.shares.values()), 1.5)
                prior = Free(main, main / room, main * room)
            parameters[label][key] = prior
        return {k: replace(c, parameters=parameters[k]) for k, c in self.components.items()}

    def prior_misses(self, theta: Array) -> Array:
        """How far θ, or each row of it, lies from each of the priors, in σ."""
        ratios = (
            theta[..., self._radii] / theta[..., : bool(self.shares)] / list(self.shares.values())
        )
        of_light = np.log((ratios + _LEAST_MASS) / (1 + _LEAST_MASS)) / SEARCH.companion_sd
        return np.concatenate([(theta - self.mean) * self._sharpness, of_light], axis=-1)

    def misses(self, theta: Array) -> Array:
        """The whitened misses of the priors and of the further data.

        The priors are narrowed, as a contorted lens could make up for too simple a source.
        """
        misses = self.prior_misses(theta) / SEARCH.prior_narrowing
        if not (data := self._data):
            return misses
        of_data = np.apply_along_axis(lambda row: data(self.lens(row)), -1, theta)
        return np.concatenate([misses, of_data], axis=-1)

    def normal_equations(self, theta: Array) -> tuple[Array, Array]:
        """The gradient and the Gauss-Newton Hessian of half the sum of the squared `misses`."""
        misses = self.misses(theta + _DIFFERENCE_STEP * np.eye(theta.size + 1, theta.size))
        slopes = (misses[:-1] - misses[-1]) / _DIFFERENCE_STEP
        return slopes @ misses[-1], slopes @ slopes.T


class Tracing:
    """The rays through the points `x` and `y` under a mass model at θ, which land on `beta`."""

    def __init__(self, masses: MassModel, theta: Array, x: Array, y: Array) -> None:
        self._masses, self._points = masses, np.array([x, y])
        self._deflectors = masses.lens(theta).deflectors
        self._landings = [np.array(Lens((d,)).trace(x, y)) for d in self._deflectors]
        self.beta = sum(self._landings) - (len(self._landings) - 1) * self._points
        if not np.isfinite(self.beta.sum()):
            Lens(self._deflectors).check_finite(x, y)

    def slopes(self, chosen: Array) -> Array:
        """The derivatives of `beta` at the `chosen` points, as (parameters, 2, points)."""
        x, y = self._points[:, chosen]
        landings = [landing[:, chosen] for landing in self._landings]
        slopes = np.zeros((len(self._masses.uses), 2, x.size))
        for slope, uses in zip(slopes, self._masses.uses, strict=True):
            for index, key in uses:
                old = self._deflectors[index]
                new = old._replace(values={**old.values, key: old.values[key] + _DIFFERENCE_STEP})
                slope += Lens((new,)).trace(x, y) - landings[index]
        return slopes / _DIFFERENCE_STEP


def ring_radius(lens: Lens, centre: Point, guess: float, steps: int = 3) -> float:
    """Roughly the radius of the circle about `centre` whose mean convergence is 1, in arcseconds.

    It takes a few steps from `guess`, as a lens that is nearly isothermal needs no more.
    """
    for _ in range(steps):
        z = complex(*centre) + guess * _CIRCLE
        x, y = lens.trace(z.real, z.imag)
        guess = max(float(((z - x - 1j * y) / _CIRCLE).real.mean()), 1e-3)
    return guess


def main_deflector(
    galaxy: Galaxy | None, centre: Point, theta_E: float, quasar: bool = False
) -> dict[int | str, Component]:
    """An SIE and a shear with weak physical priors, for a ring of about `theta_E` arcseconds.

    The mass is centred on the galaxy's light, or near `centre` if there is no galaxy.
    """
    rounder, width, shear = SEARCH.ellipticity_ratio, SEARCH.ellipticity_sd, SEARCH.shear_sd
    if quasar:
        rounder, width = SEARCH.quasar_ellipticity_ratio, SEARCH.quasar_ellipticity_sd
        shear = SEARCH.quasar_shear_sd
    if galaxy:
        shape = rounder * np.array(galaxy.ellipticity(theta_E))
        centre, offset = galaxy.centre, SEARCH.centre_sd * max(theta_E / 2, 1)
    else:
        shape, width = np.zeros(2), SEARCH.ellipticity_sd_without_galaxy
        offset = SEARCH.centre_sd_without_galaxy * theta_E
    sie = {**_radius(theta_E), **_shape(shape, width), **_centre(centre, offset, theta_E)}
    gammas = {key: _gaussian(0.0, shear, 0.0, _MOST_SHEAR) for key in ("gamma1", "gamma2")}
    return {
        MAIN: Component("SIE", sie),
        SHEAR: Component("SHEAR", {**gammas, "ra_0": 0.0, "dec_0": 0.0}),
    }


def companion(centre: Point, theta_E: float, galaxy: Galaxy | None, is_on_ring: bool) -> Component:
    """An isothermal mass on an object's light. It is elliptical if the `galaxy` is given.

    On the ring its centre is free, as the arcs there both measure it and blend with its light.
    """
    place: dict[str, Parameter] = {"center_x": centre[0], "center_y": centre[1]}
    place = _centre(centre, SEARCH.centre_sd, math.inf) if is_on_ring else place
    if not galaxy:
        return Component("SIS", {**_radius(theta_E), **place})
    shape = SEARCH.ellipticity_ratio * np.array(galaxy.ellipticity(theta_E))
    return Component("SIE", {**_radius(theta_E), **_shape(shape, SEARCH.ellipticity_sd), **place})


def halo(centre: Point, theta_E: float, ring: float) -> Component:
    """A group's isothermal halo near `centre`, within a ring of `ring` arcseconds."""
    shape = _shape(np.zeros(2), SEARCH.ellipticity_sd_without_galaxy)
    place = _centre(centre, SEARCH.centre_sd_without_galaxy * ring, ring)
    return Component("SIE", {**_radius(theta_E), **shape, **place})


def _radius(theta_E: float) -> dict[str, Parameter]:
    return {"theta_E": Free(theta_E, 1e-3, math.inf)}


def _shape(mean: Sequence[float] | Array, sd: float) -> dict[str, Parameter]:
    pairs = zip(("e1", "e2"), mean, strict=True)
    return {key: _gaussian(float(e), sd, 0.0, _MOST_ELLIPTICITY) for key, e in pairs}


def _centre(mean: Point, sd: float, ring: float) -> dict[str, Parameter]:
    pairs, reach = (
        zip(("center_x", "center_y"), mean, strict=True),
        min(_CENTRE_RANGE * sd, 0.6 * ring),
    )
    return {key: _gaussian(at, sd, at, reach) for key, at in pairs}


def _gaussian(mean: float, sd: float, middle: float, reach: float) -> Free:
    return Free(mean, middle - reach, middle + reach, "gaussian", mean, sd)
