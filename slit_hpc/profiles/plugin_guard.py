"""Checks on what a user's mass profile returns, whose errors name the profile and its values."""

import traceback
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from slit_hpc.errors import InputError, SlitError
from slit_hpc.model.arrays import Array

Function = Callable[..., Any]


def guarded(name: str, function: Function) -> Function:
    """Wrap a user's deflection, so that it returns two float64 arrays or raises a `SlitError`."""

    def deflection(x: Array, y: Array, **values: float) -> tuple[Array, Array]:
        returned = _called(name, function, x, y, values)
        if (pair := _as_pair(returned, np.shape(x))) is None:
            raise InputError(
                f"{described(name, values)} returned {_kind(returned)}; allowed: "
                f"(alpha_x, alpha_y), with real arcseconds for each of the {np.size(x)} positions"
            )
        return pair

    return deflection


def guarded_potential(name: str, function: Function) -> Function:
    """Wrap a user's potential, so that it returns finite float64 values or raises `SlitError`."""

    def potential(x: Array, y: Array, **values: float) -> Array:
        returned = _called(name, function, x, y, values)
        bare = returned.to_value("arcsec2") if hasattr(returned, "to_value") else returned
        if (pair := _as_pair((bare, bare), np.shape(x))) is None or not np.isfinite(pair).all():
            raise InputError(
                f"the potential of {described(name, values)} returned {_kind(returned)}; allowed: "
                f"finite square arcseconds for each of the {np.size(x)} positions"
            )
        return pair[0]

    return potential


def _called(name: str, function: Function, x: Array, y: Array, values: Mapping[str, float]) -> Any:
    try:
        with np.errstate(all="ignore"):  # what is not finite is named where it matters
            return function(np.array(x), np.array(y), **values)
    except (Exception, SystemExit) as error:
        if isinstance(error, MemoryError):
            raise
        place = traceback.extract_tb(error.__traceback__)[-1]
        raise SlitError(
            f"{described(name, values)} raised {type(error).__name__}: {error} "
            f"({place.filename}, line {place.lineno})"
        ) from error


def described(name: str, values: Mapping[str, float]) -> str:
    """A phrase that names a mass profile and its parameters' values, for an error message."""
    listed = ", ".join(f"{key} = {value:g}" for key, value in values.items())
    return f"the mass profile {name}" + (f" at {listed}" if listed else "")


def _as_pair(returned: Any, shape: tuple[int, ...]) -> tuple[Array, Array] | None:
    try:
        parts = [p.to_value("arcsec") if hasattr(p, "to_value") else p for p in returned]
        arrays = [np.asanyarray(part) for part in parts]
    except (TypeError, ValueError):
        return None
    if len(arrays) != 2 or any(
        a.dtype.kind not in "iuf" or a.shape not in ((), shape) for a in arrays
    ):
        return None
    x, y = (np.broadcast_to(np.ma.filled(a.astype(float), np.nan), shape) for a in arrays)
    return x, y


def _kind(returned: Any) -> str:
    if isinstance(returned, tuple | list) and len(returned) < 5:
        return f"({', '.join(map(_kind, returned))})"
    if isinstance(returned, np.ndarray):
        unit = f" in {returned.unit}" if hasattr(returned, "unit") else ""
        return f"{returned.dtype} of shape {returned.shape}{unit}"
    return type(returned).__name__
