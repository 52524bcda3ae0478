"""The vector θ of free parameters: names, bounds, priors, and the way back to profiles."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from slit_hpc.model.arrays import Array
from slit_hpc.model.job import GROUPS, Address, Angle, Free, Job, Tied

_STRENGTHS = ("theta_E", "b", "sigma0", "alpha_Rs", "a_m", "gamma_ext", "kappa")
_NEARLY_ZERO = 0.05  # of a prior's upper bound


def may_vanish(name: str, prior: Free) -> bool:
    """Whether this is the strength of a mass beside the main one, and its prior starts at zero.

    That bound is physical: a posterior that reaches it gives an upper limit, and is no fault.
    """
    group, label, key = Address.of(name)
    is_strength = group == "mass" and label != "mass0" and key in _STRENGTHS
    highest = min(prior.max, (prior.mean or 0) + 3 * (prior.sd or math.inf))
    return is_strength and 0 <= prior.min <= _NEARLY_ZERO * highest


class ComponentValues(NamedTuple):
    """One component at one θ: `label` is like "mass0", and `values` include its options."""

    label: str
    profile: str
    values: dict[str, float]


@dataclass(frozen=True)
class ModelValues:
    """Every component of a job at one θ."""

    mass: tuple[ComponentValues, ...]
    lens_light: tuple[ComponentValues, ...]
    source_light: tuple[ComponentValues, ...]
    point_source: tuple[ComponentValues, ...]
    offset: tuple[float, float]  # of the source's grid
    shift: tuple[float, float] = (0.0, 0.0)  # of the image that these values are for


class ParameterSpace:
    """The free parameters of a job, in the order of the chain's columns."""

    def __init__(self, job: Job) -> None:
        self._job, self._bands = job, job.bands
        self._parameters = dict(job.parameters())
        free = job.free()
        priors = list(free.values())
        self.names = list(free)
        self.start = np.array([p.value for p in priors], float)
        self.lower = np.array([p.min for p in priors], float)
        self.upper = np.array([p.max for p in priors], float)
        self.prior_sd = np.array([_spread(p) for p in priors], float)
        self.prior_precision = np.array([p.sd**-2 if p.sd else 0.0 for p in priors], float)
        self.periods = np.array([p.period if isinstance(p, Angle) else 0.0 for p in priors], float)
        self.may_vanish = np.array([may_vanish(*item) for item in free.items()], bool)
        self._mean = np.array([p.mean or 0.0 for p in priors], float)
        self._logarithmic = np.array([p.prior == "log_uniform" for p in priors], bool)
        self._log_norm = sum(math.log(_normalisation(p)) for p in priors)

    def __repr__(self) -> str:
        return f"<ParameterSpace: {', '.join(self.names) or 'no free parameter'}>"

    def select(self, groups: Collection[str], keys: Collection[str] | None = None) -> Array:
        """True for the parameters of those groups, and if any are given, of those keys."""
        found = map(Address.of, self.names)
        return np.array([a.group in groups and (not keys or a.key in keys) for a in found], bool)

    def log_prior(self, theta: Array) -> float:
        """The normalised log-density, which is -inf outside the bounds."""
        if not np.all((theta >= self.lower) & (theta <= self.upper)):
            return -math.inf
        gaussian = 0.5 * np.sum(self.prior_precision * (theta - self._mean) ** 2)
        return float(-gaussian - np.log(theta[self._logarithmic]).sum() - self._log_norm)

    def log_prior_gradient(self, theta: Array) -> Array:
        """The gradient of `log_prior` within the bounds."""
        gradient = self.prior_precision * (self._mean - theta)
        gradient[self._logarithmic] -= 1 / theta[self._logarithmic]
        return gradient

    def named_values(self, theta: Array) -> dict[str, float]:
        """The value of every parameter, whether fixed, free or tied."""
        values = {k: float(p) for k, p in self._parameters.items() if isinstance(p, int | float)}
        values.update(zip(self.names, map(float, theta), strict=True))
        values.update(
            {k: values[p.target] for k, p in self._parameters.items() if isinstance(p, Tied)}
        )
        return values

    def values(self, theta: Array, image: str | None = None) -> ModelValues:
        """The keyword arguments of every profile, or of those in one image, such as "data1"."""
        named, band = self.named_values(theta), self._bands[image] if image else None
        groups = [
            tuple(
                ComponentValues(
                    f"{group}{i}",
                    c.profile,
                    {**{k: named[f"{group}{i}.{k}"] for k in c.parameters}, **c.options},
                )
                for i, c in enumerate(getattr(self._job, group))
                if not band or band.shows(c)
            )
            for group in GROUPS
        ]
        offset = named["source.offset_x"], named["source.offset_y"]
        shift = named.get(f"{image}.offset_x", 0.0), named.get(f"{image}.offset_y", 0.0)
        return ModelValues(groups[0], groups[1], groups[2], groups[3], offset, shift)


def _spread(p: Free) -> float:
    if isinstance(p, Angle):
        return p.period / math.sqrt(12)
    return min((p.max - p.min) / math.sqrt(12), p.sd or math.inf)


def _normalisation(p: Free) -> float:
    if p.prior == "log_uniform":
        return math.log(p.max / p.min)
    if p.sd:
        low, high = ((bound - (p.mean or 0.0)) / (p.sd * math.sqrt(2)) for bound in (p.min, p.max))
        near, far = (low, high) if low > 0 else (-high, -low)
        inside = (math.erfc(near) - math.erfc(far)) / 2
        return p.sd * math.sqrt(2 * math.pi) * max(inside, 1e-300)
    return p.width if isinstance(p, Angle) else p.max - p.min
