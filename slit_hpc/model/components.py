"""The components of a model, their fixed, free or tied parameters, and the parameters' names."""

import math
import string
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

GROUPS = ("mass", "lens_light", "source_light", "point_source")
GRID_GROUP = "source"  # the group of the source grid's offsets, which belong to no component
DATA_GROUP = "data"  # the group of the images, whose labels are "data0", "data1" and so on
OFFSET_KEYS = ("offset_x", "offset_y")


class Address(NamedTuple):
    """The parts of a name such as "mass0.theta_E"."""

    group: str  # "mass"
    label: str  # "mass0"
    key: str  # "theta_E"

    @classmethod
    def of(cls, name: str) -> "Address":
        """Take a parameter's name apart, as no other code should. A bare label has an empty key."""
        label, _, key = name.partition(".")
        return cls(label.rstrip(string.digits), label, key)


@dataclass(frozen=True)
class Free:
    """A parameter that is fitted and sampled.

    Attributes:
        value: Where a fit starts.
        min: The lower bound. Only a Gaussian prior may be unbounded.
        max: The upper bound.
        prior: The prior between the bounds: "uniform", "log_uniform" or "gaussian".
        mean: The mean of a Gaussian prior.
        sd: The standard deviation of a Gaussian prior.
    """

    value: float
    min: float = -math.inf
    max: float = math.inf
    prior: str = "uniform"
    mean: float | None = None
    sd: float | None = None


@dataclass(frozen=True)
class Angle(Free):
    """A free angle with no bounds. A fit puts it in place of a uniform prior over a whole period.

    Attributes:
        period: The angle's period, in radians.
        width: The width of the uniform prior that it stands for, which normalises the density.
    """

    period: float = math.tau
    width: float = math.tau


@dataclass(frozen=True)
class Tied:
    """A parameter that always equals another one.

    Attributes:
        target: The other parameter's name, such as "mass0.center_x". It must not be tied itself.
    """

    target: str


Parameter = float | Free | Tied


@dataclass(frozen=True)
class Component:
    """One mass, light or point-source component of a model, with all of its parameters.

    Attributes:
        profile: The name of its profile, such as "SIE".
        parameters: A fixed number, a `Free` or a `Tied` for each of the profile's parameters.
        options: The whole numbers that set the profile's structure, such as `n_max`.
        bands: The names of the images that it shows in. It shows in all of them if this is empty.
    """

    profile: str
    parameters: Mapping[str, Parameter] = field(default_factory=dict)
    options: Mapping[str, int] = field(default_factory=dict)
    bands: tuple[str, ...] = ()

    def __repr__(self) -> str:
        free = [key for key, p in self.parameters.items() if isinstance(p, Free)]
        return f"<Component {self.profile}, free: {', '.join(free) or 'nothing'}>"
