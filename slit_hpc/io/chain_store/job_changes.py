"""How two jobs differ in what they fit. Comments, paths and ways of saving a file do not count."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import asdict, fields, is_dataclass, replace
from typing import Any

import numpy as np

from slit_hpc.io.jobfile.band_tables import of_image
from slit_hpc.model.arrays import Array
from slit_hpc.model.components import GROUPS, Free, Tied
from slit_hpc.model.job import Job
from slit_hpc.model.observation import Observation

_ARRAYS = {
    "image": "image",
    "noise": "noise (noise_map, background_rms or exposure_time)",
    "mask": "mask",
    "psf": "PSF (psf)",
    "correlation": "noise correlation",
}


def differences(old: Job, new: Job, *, starts: bool = True) -> list[str]:
    """Return a phrase for each change of data or model, and of a starting value if `starts`."""
    before, after = _settings(old, starts), _settings(new, starts)
    return [
        *data_differences(old, new),
        *(
            f"{key} was {_show(before.get(key))} and is {_show(after.get(key))}"
            for key in {**before, **after}
            if before.get(key) != after.get(key)
        ),
    ]


def fingerprint(job: Job) -> str:
    """Return a SHA-256 of all that shapes a job's likelihood and prior, as hexadecimal digits.

    Two jobs have the same one if `differences` finds none between them but their starting values.
    """
    return _digest(job, _settings(job, starts=False), _in_single_precision)


def exact_fingerprint(job: Job) -> str:
    """Return a SHA-256 of all that shapes a job's best fit, down to the last bit of each number.

    Unlike `fingerprint`, it covers the starting values, the order of the parameters, and whether
    `init` has already searched for the lens.
    """
    further = {"free": list(job.free()), "searched": bool(job.search)}
    return _digest(job, _settings(job, starts=True) | further, _exactly)


def _digest(job: Job, settings: dict[str, Any], encode: Callable[[Any], bytes]) -> str:
    digest = hashlib.sha256()
    for key, value in sorted((k, v) for k, v in settings.items() if v is not None):
        digest.update(key.encode() + b"".join(_as_bytes(value, encode)))
    for band in job.images:
        digest.update(b"".join(_as_bytes(band.observation, encode)))
    return digest.hexdigest()


def _as_bytes(value: Any, encode: Callable[[Any], bytes]) -> Iterator[bytes]:
    """Yield the bytes of each part of a value, where `encode` gives those of numbers and arrays."""
    if is_dataclass(value):
        value = [getattr(value, f.name) for f in fields(value)]
    if isinstance(value, list | tuple):
        yield from (part for item in value for part in _as_bytes(item, encode))
    elif isinstance(value, np.ndarray | np.number | int | float):
        yield encode(value)
    else:
        yield repr(value).encode()


def _in_single_precision(numbers: Any) -> bytes:
    """Drop the last digits, which differ between processors. Adding zero turns -0 into 0."""
    return (np.asarray(numbers, np.float32) + np.float32(0)).tobytes()


def _exactly(numbers: Any) -> bytes:
    return repr(np.shape(numbers)).encode() + np.asarray(numbers, np.float64).tobytes()


def listing(changes: list[str]) -> str:
    """Return the changes as indented lines, to end a message with."""
    return "".join(f"\n  {change}" for change in changes)


def data_differences(old: Job, new: Job, *, psf: bool = True) -> list[str]:
    """Return a phrase for each change of the pixels or their grids, and of the PSF if `psf`."""
    if len(old.bands) != len(new.bands):
        return [f"the number of images was {len(old.bands)} and is {len(new.bands)}"]
    return [
        of_image(b.name, change)
        for a, b in zip(old.bands.values(), new.bands.values(), strict=True)
        for change in _data_differences(a.observation, b.observation, psf)
    ]


def _data_differences(old: Observation, new: Observation, psf: bool) -> Iterator[str]:
    if not (_same(old.grid.matrix, new.grid.matrix) and old.grid.centre == new.grid.centre):
        scales = f"{old.grid.pixel_scale:.6g} and {new.grid.pixel_scale:.6g} arcsec"
        yield f"the pixel_scale or the WCS differs (pixels of {scales})"
    for name, words in _ARRAYS.items():
        a, b = getattr(old, name), getattr(new, name)
        if name == "psf" and not psf:
            continue
        if np.shape(a) != np.shape(b):
            yield f"the {words} had shape {np.shape(a)} and has shape {np.shape(b)}"
        elif a is not None and not _same(a, b):
            yield f"the {words} differs in {np.count_nonzero(a != b)} of {a.size} pixels"
    if psf and _alike(old.psf, new.psf) and not _alike(old.effective_psf, new.effective_psf):
        yield "the PSF within a pixel differs (psf, psf_supersampling or psf_effective)"
    if psf and not _alike(old.psf_error, new.psf_error):
        yield "the PSF's error differs (psf_error, psf_stars or psf_variance)"


def _alike(old: Any, new: Any) -> bool:
    """Return whether two records of numbers and arrays agree but for rounding. Any may be None."""
    if old is None or new is None:
        return old is new
    if is_dataclass(old):
        return all(_alike(getattr(old, f.name), getattr(new, f.name)) for f in fields(old))
    return np.shape(old) == np.shape(new) and bool(np.allclose(old, new, rtol=1e-9, atol=1e-15))


def _same(a: Array, b: Array) -> bool:
    """Return whether two arrays agree but for the rounding that differs between processors."""
    return bool(np.allclose(a, b, rtol=1e-12, atol=0))


def _settings(job: Job, starts: bool) -> dict[str, Any]:
    settings = {f"source.{f.name}": getattr(job.source, f.name) for f in fields(job.source)}
    del settings["source.r_pix"]
    settings |= {f"the code of plugin {i}": code for i, code in enumerate(job.plugin_checksums, 1)}
    if job.multipoles:
        settings |= {f"multipoles.{k}": v for k, v in asdict(job.multipoles).items()}
    if job.quasar:
        settings |= {f"quasar.{k}": v for k, v in asdict(job.quasar).items()}
    for label, band in job.bands.items():
        settings[f"{label}.name"] = band.name or None
        settings[f"{label}.structure_from"] = band.settings.structure_from or None
        if band.settings.same_source_as:
            settings[f"{label}.same_source_as"] = band.settings.same_source_as
            settings[f"{label}.flux_scale"] = band.settings.flux_scale
    for group in GROUPS:
        for index, component in enumerate(getattr(job, group)):
            settings[f"{group}{index}.profile"] = component.profile
            settings[f"{group}{index}.band"] = component.bands or None
            settings.update({f"{group}{index}.{k}": v for k, v in component.options.items()})
    for name, p in job.parameters():
        settings[name] = replace(p, value=np.inf) if isinstance(p, Free) and not starts else p
    return settings


def _show(value: Any) -> str:
    if isinstance(value, Free):
        items = ((f.name, getattr(value, f.name)) for f in fields(value))
        unset = (None, np.inf, -np.inf, "uniform")
        return "{" + ", ".join(f"{k} = {v}" for k, v in items if v not in unset) + "}"
    if isinstance(value, Tied):
        return f"tied to {value.target}"
    return "not set" if value is None else str(value)
