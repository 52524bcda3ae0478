"""The type of an array, and helpers for collections of arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def within(arrays: Mapping[str, Array], owner: str) -> dict[str, Array]:
    """Select the arrays whose keys are "owner.name", and return them under "name" alone."""
    return {k.removeprefix(f"{owner}."): v for k, v in arrays.items() if k.startswith(f"{owner}.")}


def joined(parts: Sequence[Array]) -> Array:
    """Concatenate arrays along their first axis. A single array is returned without a copy."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
