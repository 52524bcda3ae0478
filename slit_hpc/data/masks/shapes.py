"""Circles, annuli and ellipses, as a job gives them."""

from typing import Any

import numpy as np

from slit_hpc.data.table import Table
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid

_SIZES = {
    "circle": ("radius",),
    "annulus": ("inner_radius", "outer_radius"),
    "ellipse": ("semi_major", "semi_minor", "angle"),
}
_KEYS = ("shape", "center", "exclude", *(key for keys in _SIZES.values() for key in keys))


def region_mask(data: Table, key: str, grid: PixelGrid) -> Array:
    """Return True inside any of a key's regions and outside all of its exclusions.

    If there are only exclusions, every other pixel is selected.
    """
    included: list[Array] = []
    excluded: list[Array] = []
    for index, entry in enumerate(data.tables(key)):
        table = Table(f"{data.name(key)}{index}", entry, _KEYS)
        (excluded if table.flag("exclude") else included).append(_inside(table, grid))
    mask = np.any(included, axis=0) if included else np.ones(grid.shape, bool)
    return mask & ~np.any(excluded, axis=0)


def _inside(table: Table, grid: PixelGrid) -> Any:
    shape = table.choice("shape", _SIZES)
    for other, keys in _SIZES.items():
        table.only(keys, other == shape, f'to shape = "{other}"')
    x0, y0 = table.pair("center", default=grid.centre)
    x, y = grid.coordinates()
    offset = (x - x0) + 1j * (y - y0)
    if shape == "circle":
        return np.abs(offset) <= table.positive("radius")
    if shape == "annulus":
        inner, outer = table.number("inner_radius", 0), table.positive("outer_radius")
        if inner >= outer:
            table.refuse("inner_radius", f"must be below outer_radius = {outer:g}")
        return (inner <= np.abs(offset)) & (np.abs(offset) <= outer)
    turned = offset * np.exp(-1j * np.radians(table.number("angle", -360, 360, default=0.0)))
    a, b = table.positive("semi_major"), table.positive("semi_minor")
    return np.hypot(turned.real / a, turned.imag / b) <= 1
