"""The `[source]`, `[multipoles]`, `[sampler]` and `[redshifts]` tables."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

from slit_hpc.data.table import Table
from slit_hpc.errors import InputError
from slit_hpc.inversion.solver import Solver
from slit_hpc.inversion.solvers import SOLVERS, least_squares_solver
from slit_hpc.io.jobfile.priors import read_parameter
from slit_hpc.model.components import Component
from slit_hpc.model.job_tables import Multipoles, SamplerSettings, SourceSettings

_CHOICES = {
    "interpolation": ("bilinear", "nearest"),
    "norm": ("l1", "l0"),
    "formulation": ("analysis", "synthesis"),
    "moves": ("guided", "mixed", "stretch"),
}
_WHOLE = {
    "rays": (1, 16),
    "n_scales": (2, 12),
    "iterations": (1, 100_000),
    "reweightings": (0, 100),
    "walkers": (2, math.inf),
    "seed": (0, 2**32 - 1),
    "target_ess": (1, 10**7),
    "max_steps": (1, 10**8),
}
_STRONGEST_MULTIPOLE = 0.1  # as a share of the radius; the image is not linear in a larger one
_NUMBERS = {"threshold": (0, 100), "finest_threshold": (0, 100), "tolerance": (1e-9, 10)}


def idle_keys(solver: Solver) -> dict[str, tuple[str, ...]]:
    """The keys of `[source]` that this solver ignores, each with the solvers that use it."""
    keys = (key for other in SOLVERS.values() for key in other.keys if key not in solver.keys)
    return {key: tuple(name for name in SOLVERS if key in SOLVERS[name].keys) for key in keys}


def read_source(content: Any, has_source_light: bool) -> SourceSettings:
    """The source's settings. Keys that the chosen solver would ignore are refused."""
    table = Table("source", content, (f.name for f in fields(SourceSettings)))
    default = least_squares_solver(pixelated_source=not has_source_light)
    solver = SOLVERS[table.choice("solver", SOLVERS, default.name)]
    if not solver.pixelated_source and not has_source_light:
        table.refuse("solver", "needs at least one [[source_light]]")
    for key, users in idle_keys(solver).items():
        table.only(
            [key], False, f"to the {' or '.join(users)} solver, but source.solver is {solver.name}"
        )
    values = {k: _setting(table, k) for k in table.content if k != "solver"}
    if not solver.pixelated_source:  # r_pix only sets the picture, so more chains would be copies
        values.setdefault("r_pix", (3,))
    return SourceSettings(solver=solver.name, **values)


def read_sampler(content: Any) -> SamplerSettings:
    """The sampler's settings."""
    table = Table("sampler", content, (f.name for f in fields(SamplerSettings)))
    return SamplerSettings(**{key: _setting(table, key) for key in table.content})


def _setting(table: Table, key: str) -> Any:
    if key in _CHOICES:
        return table.choice(key, _CHOICES[key])
    if key in _WHOLE:
        return table.whole(key, *_WHOLE[key])
    if key in _NUMBERS:
        return table.number(key, *_NUMBERS[key])
    if key == "r_pix":
        return _r_pix(table)
    return read_parameter(table, key) if key.startswith("offset") else table.positive(key)


def _r_pix(table: Table) -> tuple[float, ...]:
    values = table.numbers("r_pix")
    if min(values) < 1:
        table.refuse("r_pix", "each must be at least 1 (image pixel size / source pixel size)")
    if len({f"{r:g}" for r in values}) < len(values):
        table.refuse("r_pix", "lists a value twice")
    return tuple(int(r) if r.is_integer() and r < 1e9 else r for r in values)


def read_multipoles(content: Any, mass: Sequence[Component]) -> Multipoles | None:
    """The priors on the multipoles of the first mass, which `multipoles = false` turns off.

    By default they are marginalised, but for an order that the job fits with a MULTIPOLE profile.
    """
    if content is False:
        return None
    if content is True:
        fitted = {c.options["m"] for c in mass if c.profile == "MULTIPOLE"}
        content = {f"rms_m{m}": 0 for m in (3, 4) if m in fitted}
    if not isinstance(content, Mapping):
        root = Table("", {"multipoles": content}, ["multipoles"])
        root.refuse("multipoles", "must be true, false or a table of rms_m3 and rms_m4")
    table = Table("multipoles", content, (f.name for f in fields(Multipoles)))
    priors = Multipoles(
        **{key: table.number(key, 0, _STRONGEST_MULTIPOLE) for key in table.content}
    )
    return priors if priors.rms_m3 or priors.rms_m4 else None


def read_redshifts(content: Any) -> tuple[float, float]:
    """Read the redshifts of the lens and of the source, from a table or from a pair."""
    if isinstance(content, list | tuple) and len(content) == 2:
        content = dict(zip(("lens", "source"), content, strict=True))
    table = Table("redshifts", content, ("lens", "source"))
    lens, source = table.positive("lens"), table.number("source", 0, 1100)
    if source <= lens:
        raise InputError(f"redshifts.source = {source:g}: must be above redshifts.lens = {lens:g}")
    return lens, source
