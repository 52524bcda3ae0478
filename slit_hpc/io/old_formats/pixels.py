"""The keys that laid an image on the sky in job files of formats 1 and 2."""

from collections.abc import Mapping
from typing import Any

from slit_hpc.data.words import match


def upgrade_pixel_keys(document: Mapping[str, Any]) -> dict[str, Any]:
    """A job's tables, in which `pixel_scale` overrules a WCS and no cut-out is padded."""
    return {k: _upgraded(table) if match(k, ["data"]) else table for k, table in document.items()}


def _upgraded(table: Any) -> Any:
    if isinstance(table, list):
        return [_upgraded(entry) for entry in table]
    if not isinstance(table, Mapping):
        return table
    table = dict(table)
    if match("pixel_scale", table) and not match("axes", table):
        table["axes"] = "pixels"
    cutout = table[key] if (key := match("cutout", table)) else None
    # Only the default size has changed its meaning. A stated one that left the image was refused.
    if isinstance(cutout, Mapping) and not (match("size", cutout) or match("pad", cutout)):
        table[key] = {**cutout, "pad": False}
    return table
