"""The job's side of a mock: starting values off the truth, and priors centred on those."""

import numpy as np
from numpy.random import Generator

from slit_hpc.model.components import Component, Free, Parameter
from slit_hpc.model.parameters import ComponentValues
from slit_hpc.profiles.registry import lookup

_HALF_WIDTHS = {  # of the uniform priors; a parameter with none stays fixed
    "gamma": 0.4,
    **dict.fromkeys(("e1", "e2"), 0.2),
    **dict.fromkeys(("center_x", "center_y"), 0.15),
    **dict.fromkeys(("gamma1", "gamma2"), 0.1),
    **dict.fromkeys(("ra_image", "dec_image"), 0.06),
    **dict.fromkeys(("ra_source", "dec_source"), 0.3),
}
_RELATIVE_HALF_WIDTHS = {"theta_E": 0.25, "R_sersic": 0.5, "n_sersic": 0.5}
_FURTHEST_START = 0.4  # the start's largest distance from the truth, in half-widths of the prior
_ROUGH_STARTS = {  # the value and the prior's half-width for a rough start
    "gamma": (2.0, 0.5),
    **dict.fromkeys(("e1", "e2"), (0.0, 0.4)),
    **dict.fromkeys(("center_x", "center_y"), (0.0, 0.3)),
    **dict.fromkeys(("gamma1", "gamma2"), (0.0, 0.2)),
}


def guess(group: str, true: ComponentValues, rng: Generator, rough: bool = False) -> Component:
    """A component as its user might enter it, without knowing the values in `true`."""
    profile = lookup(group, true.profile)
    parameters: dict[str, Parameter] = {}
    for name in profile.parameters:
        value = true.values.get(name)
        if value is None:
            parameters[name] = profile.defaults[name]
        elif rough and name == "theta_E":
            parameters[name] = _box(value * rng.choice([0.8, 1.2]), 0.5 * value)
        elif rough and name in _ROUGH_STARTS:
            parameters[name] = _box(*_ROUGH_STARTS[name])
        else:
            width = _HALF_WIDTHS.get(name) or _RELATIVE_HALF_WIDTHS[name] * value
            parameters[name] = _box(value + _FURTHEST_START * width * offset(rng), width)
    return Component(profile.name, parameters)


def offset(rng: Generator) -> float:
    """A random number of either sign and of size 0.25 to 1, so that no start is the truth."""
    return float(rng.choice([-1, 1]) * rng.uniform(0.25, 1))


def source_position(beta_x: float, beta_y: float) -> Component:
    """A point source that starts at (beta_x, beta_y), in arcseconds in the source plane."""
    width = _HALF_WIDTHS["ra_source"]
    parameters = {"ra_source": _box(beta_x, width), "dec_source": _box(beta_y, width)}
    return Component("SOURCE_POSITION", parameters)


def _box(start: float, half_width: float) -> Free:
    return Free(*np.round([start, start - half_width, start + half_width], 4).tolist())
