"""Which parameters share a corner plot, or a figure of the walkers' paths."""

import math
from collections.abc import Iterable, Sequence

from slit_hpc.errors import InputError
from slit_hpc.model.components import Address

_MOST_IN_A_FIGURE = 10  # parameters


def parameter_groups(names: list[str]) -> list[list[str]]:
    """Split the parameters into groups that can be read in one figure, with the mass's first."""
    if len(names) <= _MOST_IN_A_FIGURE:
        return [names]
    mass = [name for name in names if Address.of(name).group == "mass"]
    groups = []
    for family in filter(None, (mass, names[len(mass) :])):
        size = math.ceil(len(family) / math.ceil(len(family) / _MOST_IN_A_FIGURE))
        groups += [family[start : start + size] for start in range(0, len(family), size)]
    return groups


def chosen_parameters(sampled: list[str], choice: Sequence[str] | None) -> list[str]:
    """Check a user's choice among the sampled parameters. The default is the first group."""
    if choice is None:
        return parameter_groups(sampled)[0]
    names = (
        list(choice) if isinstance(choice, Iterable) and not isinstance(choice, str) else [choice]
    )
    unknown = [name for name in names if name not in sampled]
    if unknown or not names:
        fault = f"holds {unknown[0]!r}, which was not sampled" if unknown else "is empty"
        raise InputError(f"parameters {fault}; allowed: {', '.join(sampled)}")
    return list(dict.fromkeys(map(str, names)))
