"""One parameter of a job: a number, a prior, or a tie to another parameter."""

import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from slit_hpc.data.table import Table, is_number, span
from slit_hpc.errors import InputError
from slit_hpc.model.components import Free, Parameter, Tied

Limits = tuple[float, float]
UNLIMITED = (-math.inf, math.inf)
_KEYS = ("value", "min", "max", "prior", "mean", "sd", "tie")
_LARGEST = 1e12  # absolute value of any parameter or bound


def read_parameter(owner: Table, key: str, limits: Limits = UNLIMITED) -> Parameter:
    """Read a fixed, free or tied parameter, whose value and bounds must lie within `limits`."""
    entry = owner[key]
    if is_number(entry):
        return _within(owner, key, limits)
    if not isinstance(entry, Mapping):
        plain = "a number without quotes" if isinstance(entry, str) else "a number"
        owner.refuse(key, f'must be {plain}, {{ value, min, max }} or {{ tie = "mass0.center_x" }}')
    table = Table(owner.name(key), entry, _KEYS)
    if "tie" in table:
        if len(table.content) > 1 or not isinstance(table["tie"], str):
            owner.refuse(key, 'a tie is a name and nothing else, as in { tie = "mass0.center_x" }')
        return Tied(table["tie"])
    implied = "gaussian" if "prior" not in table and "sd" in table else "uniform"
    prior = table.choice("prior", ("uniform", "log_uniform", "gaussian"), default=implied)
    table.only(("mean", "sd"), prior == "gaussian", 'with prior = "gaussian" and an sd')
    if prior != "gaussian" and not ("min" in table and "max" in table):
        owner.refuse(key, "a free parameter needs min and max; a bare number fixes it")
    low, high = (
        _within(table, k, limits) if k in table else limit
        for k, limit in zip(("min", "max"), limits, strict=True)
    )
    if low >= high:
        owner.refuse(key, "min must be below max; a bare number fixes a parameter")
    if prior == "log_uniform" and low <= 0:
        table.refuse("min", "a log_uniform prior needs min above 0")
    mean = sd = None
    if prior == "gaussian":
        mean = _within(table, "mean" if "mean" in table or "value" not in table else "value")
        sd, middle = table.positive("sd"), min(max(mean, low), high)
    else:
        middle = math.sqrt(low * high) if prior == "log_uniform" else (low + high) / 2
    value = _within(table, "value") if "value" in table else middle
    if not low <= value <= high:
        table.refuse("value", f"is outside its bounds; it must be{span(low, high)}")
    return Free(value, low, high, prior, mean, sd)


def _within(table: Table, key: str, limits: Limits = UNLIMITED) -> float:
    value = table.number(key, *limits)
    if abs(value) > _LARGEST:
        table.refuse(key, f"must be below {_LARGEST:g} in size")
    return value


def parameter_entry(parameter: Parameter) -> Any:
    """Return a parameter as a job file states it: a number, or the table of a prior or a tie."""
    if isinstance(parameter, Tied):
        return {"tie": parameter.target}
    if isinstance(parameter, Free):
        implicit = (None, "uniform", math.inf, -math.inf)
        return {k: v for k, v in asdict(parameter).items() if v not in implicit}
    return float(parameter)


def check_tie(name: str, target: str, parameter: Parameter, limits: Limits) -> None:
    """Refuse a tie that could carry a parameter outside its own limits."""
    assert not isinstance(parameter, Tied)
    low, high = (parameter.min, parameter.max) if isinstance(parameter, Free) else (parameter,) * 2
    if low < limits[0] or high > limits[1]:
        raise InputError(
            f"{name} must be{span(*limits)}, but is tied to {target}, which need not be"
        )
