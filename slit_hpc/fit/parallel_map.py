"""How the pilot fit hands its independent tasks to whatever ranks there are."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from slit_hpc.model.arrays import Array

Function = Callable[[Any], Any]
Mapper = Callable[[Sequence[Any]], list[Any]]
# Takes a function that pickles, and returns a mapper, which applies it to a list of tasks and keeps
# their order. A mapper is valid until the next one is made.
ParallelMap = Callable[[Function], Mapper]


def serial_map(function: Function) -> Mapper:
    """The `ParallelMap` that runs every task in this process."""
    return lambda tasks: [function(task) for task in tasks]


def interleaved(distances: Array) -> Array:
    """An order of points, given their `distances`, in which each batch has near and far ones.

    A solve takes longer the further θ is from the best fit. Multiples of the golden ratio
    spread evenly, whatever the size of the batches.
    """
    order = np.empty(len(distances), int)
    order[np.argsort(np.arange(len(distances)) * 0.6180339887498949 % 1)] = np.argsort(distances)
    return order
