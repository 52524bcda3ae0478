"""Job files of formats 1 and 2, in which a key that is left out means "off"."""

from collections.abc import Mapping
from typing import Any

from slit_hpc.data.words import match
from slit_hpc.io.old_formats.pixels import upgrade_pixel_keys

_SCORE_SCALE = 0.4  # those searches put no price on foreground light, and took 100 for no lens

# What each table's omitted keys meant, as the switches of today's format.
_OMITTED: dict[str, dict[str, Any]] = {
    "data": {
        "psf_effective": False,
        "recenter_psf": False,
        "psf_error": False,
        "noise_scale": False,
        "noise_growth": False,
        "noise_ripples": False,
        "correlation": False,
    },
    "sampler": {"moves": "mixed"},
    "time_delays": {"kappa_ext": False, "lambda_int": False},
}


def upgrade_job(document: Mapping[str, Any], version: int) -> Mapping[str, Any]:
    """The tables of a job file in today's format, with the meaning that they had in `version`."""
    if version > 2:
        return document
    tables = _stating(upgrade_pixel_keys(document), {"multipoles": False, "sampler": {}})
    if match("quasar", tables) and match("redshifts", tables):  # which predict delays
        tables = _stating(tables, {"time_delays": {}})
    if name := match("search", tables):
        tables[name] = upgrade_scores(tables[name])
    return {
        name: _stating(table, _OMITTED.get(match(name, _OMITTED) or "", {}))
        for name, table in tables.items()
    }


def upgrade_scores(record: Any) -> Any:
    """A record of the search, with the scores in it on today's scale, so that they grade alike."""
    if isinstance(record, list):
        return [upgrade_scores(entry) for entry in record]
    if not isinstance(record, Mapping):
        return record
    return {
        key: round(_SCORE_SCALE * value, 1)
        if key == "score" and type(value) in (int, float)
        else upgrade_scores(value)
        for key, value in record.items()
    }


def _stating(table: Any, omitted: Mapping[str, Any]) -> Any:
    """A table, or each of a list of tables, with the keys that it omits filled in."""
    if isinstance(table, list):
        return [_stating(entry, omitted) for entry in table]
    if not isinstance(table, Mapping):
        return table
    return {**table, **{key: value for key, value in omitted.items() if not match(key, table)}}
