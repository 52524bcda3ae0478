"""Arrays, and tables of them with dotted names."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def within(arrays: Mapping[str, Array], owner: str) -> dict[str, Array]:
    """The arrays that are named "owner.name", by that name."""
    return {k.removeprefix(f"{owner}."): v for k, v in arrays.items() if k.startswith(f"{owner}.")}


def joined(parts: Sequence[Array]) -> Array:
    """End to end. A single one is not copied."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
