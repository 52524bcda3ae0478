"""Reads and writes the `[search]` table, which records what `init` found.

Each object has one line, which the user may edit to overrule its role. The line's `checksum` covers
the place and the role with which the job was made. So an edit of either is seen, and is read as an
overrule that has yet to be applied.
"""

import shlex
from dataclasses import asdict, fields
from typing import Any

from slit_hpc.data.table import Table
from slit_hpc.errors import InputError
from slit_hpc.io.jobfile.search_work import checksum
from slit_hpc.model.job import Job
from slit_hpc.model.job_tables import ROLES, Rival, SceneObject, SearchHints, SearchRecord

_KEYS = ("theta_E", "score", "rivals", "warnings", "objects", "hints", "checksums")
_RIVAL_KEYS = ("theta_E", "score", "ruled_out", "odds")
_OBJECT_KEYS = ("label", "x", "y", "radius", "role", "overrule", "checksum")


def read_search(content: Any) -> SearchRecord:
    """Read the `[search]` table."""
    table = Table("search", content, _KEYS)
    warnings = table.content.get("warnings", [])
    if not isinstance(warnings, list | tuple) or not all(isinstance(w, str) for w in warnings):
        table.refuse("warnings", "must be a list of texts in quotes")
    if not isinstance(checksums := table.content.get("checksums", ""), str):
        table.refuse("checksums", "must be the text that init wrote")
    return SearchRecord(
        table.positive("theta_E"),
        table.number("score"),
        tuple(map(_read_rival, _lines(table, "rivals", _RIVAL_KEYS))),
        tuple(warnings),
        tuple(map(_read_object, _lines(table, "objects", _OBJECT_KEYS))),
        _read_hints(table.content.get("hints", {})),
        tuple(checksums.split()),
    )


def search_entries(record: SearchRecord) -> dict[str, Any]:
    """Return the `[search]` table of a record. A key whose value is None is not written."""
    objects = [_object_entries(label, each) for label, each in enumerate(record.objects, start=1)]
    return asdict(record) | {
        "objects": objects or None,
        "hints": None if record.hints == SearchHints() else asdict(record.hints),
        "checksums": " ".join(record.checksums) or None,
    }


def check_overrules_applied(job: Job) -> None:
    """Refuse a job that asks for a role with which its masses, light and masks were not made."""
    pending = [each for each in job.search.objects if each.is_pending] if job.search else []
    if not pending:
        return
    asked = " and ".join(f'"{each.overrule}" at ({each.x:g}, {each.y:g})' for each in pending)
    remedy = "with find_lens(job), and fit the job that it returns"
    if job.path:
        remedy = f"first: slit-hpc init {shlex.quote(str(job.path))} --force"
    raise InputError(
        f"search.objects asks for {asked}, which the job's masses, light and masks do not follow "
        f"yet. Search again {remedy}"
    )


def _lines(table: Table, key: str, known: tuple[str, ...]) -> list[Table]:
    entries = enumerate(table.tables(key))
    return [Table(f"{table.name(key)}{index}", entry, known) for index, entry in entries]


def _read_hints(content: Any) -> SearchHints:
    table = Table("search.hints", content, (field.name for field in fields(SearchHints)))
    return SearchHints(
        table.pair("center") if "center" in table else None,
        table.positive("theta_e") if "theta_e" in table else None,
        table.flag("lens_light") if "lens_light" in table else None,
    )


def _read_rival(line: Table) -> Rival:
    odds = line.number("odds", 0) if "odds" in line else None
    return Rival(line.positive("theta_E"), line.number("score"), line.flag("ruled_out"), odds)


def _read_object(line: Table) -> SceneObject:
    """Read an object's line, in which a changed `role` counts as an `overrule`."""
    x, y, radius = line.number("x"), line.number("y"), line.number("radius", 0, default=0.0)
    role, overrule = (line.choice(k, ROLES) if k in line else None for k in ("role", "overrule"))
    if not (role or overrule):
        raise InputError(f"{line.name('role')} is missing; allowed: {', '.join(ROLES)}")
    applied = next((r for r in ROLES if checksum([x, y, r]) == line.content.get("checksum")), "")
    if not applied:  # the user has added this line, or has moved its object
        return SceneObject(x, y, "", radius, overrule or role)
    if role not in (None, applied):
        if overrule not in (None, applied, role):
            line.refuse("overrule", f'role was changed too, to "{role}"; delete the overrule')
        overrule = role
    return SceneObject(x, y, applied, radius, overrule)


def _object_entries(label: int, scene_object: SceneObject) -> dict[str, Any]:
    x, y, role = scene_object.x, scene_object.y, scene_object.role
    return {
        "label": label if role else None,
        "x": x,
        "y": y,
        "radius": scene_object.radius or None,
        "role": role or None,
        "overrule": scene_object.overrule,
        "checksum": checksum([x, y, role]) if role else None,
    }
