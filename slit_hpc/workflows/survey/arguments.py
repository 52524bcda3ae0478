"""Checks the arguments of `run_survey`, and puts them in the form that a survey stores."""

import os
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from slit_hpc.data.in_memory import in_memory
from slit_hpc.data.lens_option_values import (
    checked_number,
    checked_options,
    checked_switch,
    refuse,
)
from slit_hpc.data.lens_options import OPTIONS, NumberRange
from slit_hpc.workflows.survey.record import Settings


def settings_of(quick: Any, r_pix: Any, minutes: Any, megabytes: Any) -> Settings:
    """Return what is asked of every lens. The resolutions are sorted, and each counts once."""
    if not isinstance(r_pix, list | tuple | range | np.ndarray):
        r_pix = [] if r_pix is None else [r_pix]
    resolutions = {checked_number("r_pix", value, NumberRange(1)) for value in r_pix}
    positive = NumberRange(0, exclusive=True)
    return Settings(
        checked_switch("quick", quick),
        tuple(sorted(resolutions)),
        checked_number("max_minutes", minutes, positive),
        checked_number("max_memory", megabytes, positive),
    )


def grades_of(value: Any, allowed: Sequence[str]) -> str:
    """Return the grades that count for the population, in capitals."""
    if not isinstance(value, str) or value.upper() not in allowed:
        refuse("population_grades", value, " or ".join(map(repr, allowed)))
    return value.upper()


def shared_options(
    psf: Any, band: Any, options: Mapping[str, Any], other_names: Collection[str]
) -> dict[str, Any]:
    """Return the values that fill a catalogue's blank cells.

    A record stores them as JSON, so none may be an array. `other_names` are the caller's other
    keywords, which the message about an unknown option lists too.
    """
    shared = checked_options(options, [*other_names, *OPTIONS])
    for name, value in shared.items():
        if in_memory(value) or (OPTIONS[name].per_image and isinstance(value, list)):
            refuse(name, options[name], "one bare number, or one file; a column can hold more")
    if not isinstance(psf, str | os.PathLike | None):
        refuse("psf", psf, "the path of a file")
    if not isinstance(band, str | None):
        refuse("band", band, 'a text such as "NIR_H", "VIS,NIR_H" or "all"')
    return {"psf": None if psf is None else os.fspath(psf), "band": band, **shared}
