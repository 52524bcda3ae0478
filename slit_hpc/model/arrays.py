"""Arrays, and tables of them with dotted names."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]


def within(arrays: Mapping[str, Array], owner: str) -> dict[str, Array]:
    """The arrays that are named "owner.name", by that name."""
    return {k.removeprefix(f"{owner}."): v for k, v in arrays.items() if k.startswith(f"{owner}.")}
