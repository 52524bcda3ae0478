"""Compilation of the hot kernels."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

# All of fast-math but the promise that no value is NaN or infinite: failures must stay visible.
_FAST_MATH = {"contract", "reassoc", "nsz", "arcp"}


def kernel(function: F) -> F:
    """Compile a function on first use, without the GIL, and cache it on disk."""
    options = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
    return cast(F, numba.njit(cache=True, **options)(function))
