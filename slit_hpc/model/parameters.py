"""The vector θ of a job's free parameters: its bounds and prior, and the profiles' values at it."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from slit_hpc.model.arrays import Array
from slit_hpc.model.components import GROUPS, Address, Angle, Free, Tied
from slit_hpc.model.job import Job

_STRENGTHS = ("theta_E", "b", "sigma0", "alpha_Rs", "a_m", "gamma_ext", "kappa")
_NEARLY_ZERO_SHARE = 0.05  # a lower bound under this share of the upper one counts as zero


def may_vanish(name: str, prior: Free) -> bool:
    """Whether this is the strength of a mass beside the main one, and its prior starts at zero.

    That bound is physical: a posterior that reaches it gives an upper limit, and is no fault.
    """
    group, label, key = Address.of(name)
    is_strength = group == "mass" and label != "mass0" and key in _STRENGTHS
    highest = min(prior.max, (prior.mean or 0) + 3 * (prior.sd or math.inf))
    return is_strength and 0 <= prior.min <= _NEARLY_ZERO_SHARE * highest


class ComponentValues(NamedTuple):
    """One component of a model, with a number for each of its parameters.

    Attributes:
        label: The component's place in the job, such as "mass0".
        profile: The name of its profile, such as "SIE".
        values: The profile's parameters and options, by key.
    """

    label: str
    profile: str
    values: dict[str, float]


@dataclass(frozen=True)
class ModelValues:
    """The values of every component of a job, at one θ."""

    mass: tuple[ComponentValues, ...]
    lens_light: tuple[ComponentValues, ...]
    source_light: tuple[ComponentValues, ...]
    point_source: tuple[ComponentValues, ...]
    offset: tuple[float, float]  # of the source's grid, in arcseconds
    # The offset in arcseconds of the image that these values are for.
    shift: tuple[float, float] = (0.0, 0.0)


class ParameterSpace:
    """The free parameters of a job. Each array has one entry for each, in the chain's order.

    Attributes:
        names: The full names, such as "mass0.theta_E".
        start: The starting values.
        lower: The lower bounds.
        upper: The upper bounds.
        prior_sd: Roughly the standard deviation of each prior.
        prior_precision: 1 / sd² for a Gaussian prior, and 0 for any other.
        periods: The period of each `Angle`, and 0 for any other parameter.
        may_vanish: True where a lower bound of about zero is physical.
    """

    def __init__(self, job: Job) -> None:
        self._job, self._bands = job, job.bands
        self._parameters = dict(job.parameters())
        free = job.free()
        priors = list(free.values())
        self.names = list(free)
        self.start = np.array([p.value for p in priors], float)
        self.lower = np.array([p.min for p in priors], float)
        self.upper = np.array([p.max for p in priors], float)
        self.prior_sd = np.array([_prior_sd(p) for p in priors], float)
        self.prior_precision = np.array([p.sd**-2 if p.sd else 0.0 for p in priors], float)
        self.periods = np.array([p.period if isinstance(p, Angle) else 0.0 for p in priors], float)
        self.may_vanish = np.array([may_vanish(*item) for item in free.items()], bool)
        self._mean = np.array([p.mean or 0.0 for p in priors], float)
        self._logarithmic = np.array([p.prior == "log_uniform" for p in priors], bool)
        self._log_norm = sum(math.log(_normalisation(p)) for p in priors)

    def __repr__(self) -> str:
        return f"<ParameterSpace: {', '.join(self.names) or 'no free parameter'}>"

    def select(self, groups: Collection[str], keys: Collection[str] | None = None) -> Array:
        """A mask of the parameters that are in one of `groups`, and have one of `keys` if given."""
        addresses = map(Address.of, self.names)
        return np.array(
            [a.group in groups and (not keys or a.key in keys) for a in addresses], bool
        )

    def log_prior(self, theta: Array) -> float:
        """The logarithm of the normalised prior density, which is -inf outside the bounds."""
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
        """The keyword arguments of every profile at `theta`.

        With the label of an `image`, such as "data1", only the components that show in it are
        given.
        """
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


def _prior_sd(p: Free) -> float:
    if isinstance(p, Angle):
        return p.period / math.sqrt(12)
    return min((p.max - p.min) / math.sqrt(12), p.sd or math.inf)


def _normalisation(p: Free) -> float:
    """The integral of a parameter's unnormalised prior density between its bounds."""
    if p.prior == "log_uniform":
        return math.log(p.max / p.min)
    if p.sd:
        low, high = ((bound - (p.mean or 0.0)) / (p.sd * math.sqrt(2)) for bound in (p.min, p.max))
        near, far = (low, high) if low > 0 else (-high, -low)
        inside = (math.erfc(near) - math.erfc(far)) / 2
        return p.sd * math.sqrt(2 * math.pi) * max(inside, 1e-300)
    return p.width if isinstance(p, Angle) else p.max - p.min
