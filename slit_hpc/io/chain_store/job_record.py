"""A job inside an HDF5 group: JSON for its structure, datasets for its arrays, and no pickle.

In the JSON, a record is `{"Tag": {"key": value, ...}}`, with the tags and keys of `SCHEMA`. The
other objects are `{"table": {...}}`, `{"array": "dataset"}` and `{"path": "..."}`.
"""

import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from slit_hpc.data.in_memory import in_memory
from slit_hpc.io.old_formats.chain import upgrade_description
from slit_hpc.model.band import Anchor, Band, BandSettings, Origin
from slit_hpc.model.components import Component, Free, Tied
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Job
from slit_hpc.model.job_tables import (
    Multipoles,
    Rival,
    SamplerSettings,
    SceneObject,
    SearchHints,
    SearchRecord,
    SourceSettings,
)
from slit_hpc.model.observation import EffectivePsf, Observation, PsfError
from slit_hpc.model.quasar import Quasar, TimeDelays

FORMAT_VERSION = 3  # of the chain file


class Record(NamedTuple):
    """The class that holds a record, and the attribute that holds each of its stored keys."""

    kind: type
    attributes: Mapping[str, str]


# The tags and the keys, on the left, are words of the file format, and never change. When a class
# or an attribute is renamed, only the right-hand side follows.
SCHEMA = {
    "Job": Record(
        Job,
        {
            "bands": "images",
            "mass": "mass",
            "lens_light": "lens_light",
            "source_light": "source_light",
            "point_source": "point_source",
            "source": "source",
            "sampler": "sampler",
            "redshifts": "redshifts",
            "plugins": "plugins",
            "plugin_checksums": "plugin_checksums",
            "truth": "truth",
            "search": "search",
            "multipoles": "multipoles",
            "quasar": "quasar",
            "time_delays": "time_delays",
            "path": "path",
            "text": "text",
        },
    ),
    "Band": Record(
        Band, {"observation": "observation", "origin": "origin", "settings": "settings"}
    ),
    "BandSettings": Record(
        BandSettings,
        {
            "name": "name",
            "offset_x": "offset_x",
            "offset_y": "offset_y",
            "same_source_as": "same_source_as",
            "flux_scale": "flux_scale",
            "structure_from": "structure_from",
        },
    ),
    "Quasar": Record(
        Quasar,
        {
            "images": "images",
            "astrometric_error": "astrometric_error",
        },
    ),
    "TimeDelays": Record(
        TimeDelays,
        {
            "reference": "reference",
            "images": "images",
            "days": "days",
            "covariance": "covariance",
            "kappa_ext": "kappa_ext",
            "lambda_int": "lambda_int",
        },
    ),
    "Observation": Record(
        Observation,
        {
            "grid": "grid",
            "image": "image",
            "noise": "noise",
            "mask": "mask",
            "psf": "psf",
            "correlation": "correlation",
            "effective_psf": "effective_psf",
            "psf_error": "psf_error",
        },
    ),
    "EffectivePsf": Record(EffectivePsf, {"values": "values", "subpixels": "subpixels"}),
    "PsfError": Record(
        PsfError,
        {
            "width": "width",
            "ellipticity": "ellipticity",
            "wings": "wings",
            "stars": "stars",
            "variance": "variance",
        },
    ),
    "Multipoles": Record(Multipoles, {"rms_m3": "rms_m3", "rms_m4": "rms_m4"}),
    "PixelGrid": Record(PixelGrid, {"shape": "shape", "matrix": "matrix", "centre": "centre"}),
    "Component": Record(
        Component,
        {"profile": "profile", "parameters": "parameters", "options": "options", "bands": "bands"},
    ),
    "Free": Record(
        Free,
        {
            "value": "value",
            "min": "min",
            "max": "max",
            "prior": "prior",
            "mean": "mean",
            "sd": "sd",
        },
    ),
    "Tied": Record(Tied, {"target": "target"}),
    "SourceSettings": Record(
        SourceSettings,
        {
            "r_pix": "r_pix",
            "solver": "solver",
            "interpolation": "interpolation",
            "rays": "rays",
            "n_scales": "n_scales",
            "size": "size",
            "offset_x": "offset_x",
            "offset_y": "offset_y",
            "tolerance": "tolerance",
            "norm": "norm",
            "formulation": "formulation",
            "threshold": "threshold",
            "finest_threshold": "finest_threshold",
            "iterations": "iterations",
            "reweightings": "reweightings",
        },
    ),
    "SamplerSettings": Record(
        SamplerSettings,
        {
            "walkers": "walkers",
            "seed": "seed",
            "moves": "moves",
            "target_ess": "target_ess",
            "max_steps": "max_steps",
        },
    ),
    "SearchRecord": Record(
        SearchRecord,
        {
            "theta_E": "theta_E",
            "score": "score",
            "rivals": "rivals",
            "warnings": "warnings",
            "objects": "objects",
            "hints": "hints",
            "checksums": "checksums",
        },
    ),
    "SearchHints": Record(
        SearchHints, {"center": "center", "theta_e": "theta_e", "lens_light": "lens_light"}
    ),
    "Rival": Record(
        Rival, {"theta_E": "theta_E", "score": "score", "ruled_out": "ruled_out", "odds": "odds"}
    ),
    "SceneObject": Record(
        SceneObject,
        {"x": "x", "y": "y", "role": "role", "radius": "radius", "overrule": "overrule"},
    ),
    "Origin": Record(
        Origin,
        {
            "data": "data",
            "checksums": "checksums",
            "notes": "notes",
            "guesses": "guesses",
            "anchor": "anchor",
            "unit": "unit",
            "zero_point": "zero_point",
        },
    ),
    "Anchor": Record(
        Anchor, {"ra": "ra", "dec": "dec", "position": "position", "matrix": "matrix"}
    ),
}
_TAGS = {record.kind: tag for tag, record in SCHEMA.items()}


def store_job(job: Job, group: h5py.Group) -> None:
    """Write the whole job, but not a second copy of the arrays that it was built from."""
    job = job.with_bands(map(_without_given_arrays, job.bands.values()))
    group["description"] = json.dumps(_encode(job, "job", group))


def restore_job(group: h5py.Group, version: int = FORMAT_VERSION) -> Job:
    """Read the job that `store_job` wrote into a group, in a chain file of that format version."""
    return _decode(upgrade_description(json.loads(group["description"][()]), version), group)


def _without_given_arrays(band: Band) -> Band:
    data = {key: v for key, v in band.origin.data.items() if not in_memory(v)}
    return replace(band, origin=replace(band.origin, data=data))


def _encode(value: Any, name: str, group: h5py.Group, folder: str = "") -> Any:
    """Return a value as plain JSON data, and write its arrays into the group as datasets.

    Each band's arrays lie in a `folder` of their own, which for the first is the group itself.
    """
    if tag := _TAGS.get(type(value)):
        folder = f"{name}/" if isinstance(value, Band) and name != "bands.0" else folder
        items = ((key, getattr(value, held)) for key, held in SCHEMA[tag].attributes.items())
        return {tag: {k: _encode(v, k, group, folder) for k, v in items}}
    if isinstance(value, Mapping):
        return {"table": {k: _encode(v, f"{name}.{k}", group, folder) for k, v in value.items()}}
    if isinstance(value, list | tuple):
        return [_encode(item, f"{name}.{i}", group, folder) for i, item in enumerate(value)]
    if isinstance(value, np.ndarray):
        group[folder + name] = value
        return {"array": folder + name}
    if isinstance(value, Path):
        return {"path": str(value)}
    return value.item() if isinstance(value, np.generic) else value


def _decode(value: Any, group: h5py.Group) -> Any:
    if isinstance(value, list):
        return tuple(_decode(item, group) for item in value)
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag == "array":
        return group[content][()]
    if tag == "path":
        return Path(content)
    items = {key: _decode(item, group) for key, item in content.items()}
    if tag == "table":
        return items
    kind, attributes = SCHEMA[tag]
    return kind(**{attributes[key]: item for key, item in items.items()})
