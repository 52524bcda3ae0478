"""A job inside an HDF5 group: JSON for its structure, datasets for its arrays, and no pickle."""

import json
from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Component, Free, Job, Origin, SamplerSettings, SourceSettings, Tied
from slit_hpc.model.observation import Observation

_SETTINGS = (Origin, SamplerSettings, SourceSettings)
_TYPES = {t.__name__: t for t in (Job, Observation, PixelGrid, Component, Free, Tied, *_SETTINGS)}


def store_job(job: Job, group: h5py.Group) -> None:
    """Write every field, but not a second copy of the arrays that a job was built from."""
    data = {key: v for key, v in job.origin.data.items() if not isinstance(v, np.ndarray)}
    job = replace(job, origin=replace(job.origin, data=data))
    group["description"] = json.dumps(_encode(job, "job", group))


def restore_job(group: h5py.Group) -> Job:
    """The inverse of `store_job`. Fields that a later release added take their defaults."""
    return _decode(json.loads(group["description"][()]), group)


def _encode(value: Any, name: str, group: h5py.Group) -> Any:
    if is_dataclass(value):
        items = {f.name: _encode(getattr(value, f.name), f.name, group) for f in fields(value)}
        return {type(value).__name__: items}
    if isinstance(value, Mapping):
        return {"table": {key: _encode(v, f"{name}.{key}", group) for key, v in value.items()}}
    if isinstance(value, list | tuple):
        return [_encode(item, f"{name}.{i}", group) for i, item in enumerate(value)]
    if isinstance(value, np.ndarray):
        group[name] = value
        return {"array": name}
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
    return items if tag == "table" else _TYPES[tag](**items)
