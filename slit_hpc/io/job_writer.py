"""Writes a job as a TOML file that loads to the same job."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from slit_hpc.data.fits.extensions import EXTENSIONS
from slit_hpc.data.fits.wcs import grid_header
from slit_hpc.data.in_memory import in_memory
from slit_hpc.data.input_files import check_not_input, holds_only
from slit_hpc.data.psf.error_keys import SMOOTH_ERRORS
from slit_hpc.data.psf.kernel import OFF_CENTRE, offset_of
from slit_hpc.errors import InputError
from slit_hpc.inversion.solvers import solver_of
from slit_hpc.io.atomic import together
from slit_hpc.io.jobfile import toml_file
from slit_hpc.io.jobfile.priors import parameter_entry
from slit_hpc.io.jobfile.quasar_tables import time_delay_entries
from slit_hpc.io.jobfile.reader import FORMAT_VERSION
from slit_hpc.io.jobfile.settings import idle_keys
from slit_hpc.io.output_file import check_new, writing
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import DATA_GROUP, GROUPS, OFFSET_KEYS, Band, Job, Origin
from slit_hpc.model.observation import EFFECTIVE_SAMPLING

Comments = Mapping[str, str]


def write_job(
    job: Job, path: str | Path, *, comments: Comments | None = None, overwrite: bool = False
) -> Path:
    """Write a job file that refers to the job's own data files.

    `comments` go above the table or key that they name ("mass0", "data.psf"), or at the top ("").
    """
    path = Path(path)
    if not has_data_files(job):
        raise InputError(f"{path}: this job's data are only in memory; save_job writes them too")
    text = job_text(job, path.parent, comments or {})
    with writing(path, overwrite) as temporary:
        temporary.write_text(text, encoding="utf-8")
    return path


def job_text(job: Job, folder: Path, comments: Comments) -> str:
    """What `write_job` would write into that folder."""
    return "\n".join(_lines(job, folder, comments)).lstrip() + "\n"


@together()
def save_job(
    job: Job, folder: str | Path, *, comments: Comments | None = None, overwrite: bool = False
) -> Path:
    """Write a job with its cleaned data, so that the commands can run it.

    Args:
        job: Any job, such as one from arrays or from lenstronomy.
        folder: Gets `job.toml` and the FITS files, and is made if need be.
        comments: Text to put above a table ("mass0") or a key ("data.psf"), or at the top ("").
        overwrite: Whether files that exist may be replaced. The job's own inputs never lose pixels.

    Returns:
        The path of `job.toml`.
    """
    folder = Path(folder).absolute()
    prefixes = [f"{label}_" if job.is_multiband else "" for label in job.bands]
    bands = list(zip(job.bands.values(), prefixes, strict=True))
    files = [file for band, prefix in bands for file in _data_files(band, folder, prefix).values()]
    if not overwrite:
        check_new(folder / "job.toml", *(path for path, _ in files))
    for path, array in files:
        if not holds_only(path, array):
            check_not_input(path, job)
    saved = job.with_bands(_saved(band, folder, prefix) for band, prefix in bands)
    return write_job(saved, folder / "job.toml", comments=comments, overwrite=overwrite)


def _saved(band: Band, folder: Path, prefix: str) -> Band:
    """The same image, whose table names the files that this writes."""
    seen, paths = band.observation, save_data(band, folder, True, prefix)
    data: dict[str, Any] = {key: str(path) for key, path in paths.items()}
    follows_pixels = np.array_equal(seen.grid.matrix, abs(seen.grid.matrix[0, 0]) * np.eye(2))
    if follows_pixels and "pixel_matrix" not in band.origin.data:
        data["pixel_scale"] = seen.grid.matrix[0, 0]
        data |= {"axes": "pixels"} if band.origin.anchor else {}
    else:
        data["pixel_matrix"] = seen.grid.matrix.tolist()
    data |= {"noise_scale": False, "correlation": data.get("correlation", False)}
    data["psf_effective"] = seen.effective_psf is not None
    if "psf_effective" in paths:
        data |= {"psf": str(paths["psf_effective"]), "psf_supersampling": EFFECTIVE_SAMPLING}
    error = seen.psf_error
    data["psf_error"] = {key: getattr(error, key) for key in SMOOTH_ERRORS} if error else False
    if offset_of(seen.psf) > OFF_CENTRE:
        data["recenter_psf"] = False
    if any(seen.grid.centre) or prefix:
        data["image_center"] = seen.grid.centre
    if band.origin.zero_point is not None:
        data["zero_point"] = band.origin.zero_point
    return replace(band, origin=Origin(data=data))


def save_data(
    band: Band, folder: Path, overwrite: bool = False, prefix: str = ""
) -> dict[str, Path]:
    """Write an image's FITS files, and return them by the keys of `[data]` that they go with."""
    files = _data_files(band, folder, prefix)
    if not overwrite:
        check_new(*(path for path, _ in files.values()))
    for key, (path, array) in files.items():
        header = grid_header(band.observation.grid, band.origin, flux=key != "mask")
        with writing(path, overwrite) as temporary:
            fits.writeto(
                temporary, array, None if key.startswith(("psf", "correlation")) else header
            )
    return {key: path for key, (path, _) in files.items()}


def _data_files(band: Band, folder: Path, prefix: str) -> dict[str, tuple[Path, Array]]:
    seen = band.observation
    arrays = {"image": seen.image, "psf": seen.psf, "noise_map": seen.noise}
    if not seen.mask.all():
        arrays["mask"] = seen.mask.astype(np.uint8)
    if seen.correlation is not None:
        arrays["correlation"] = seen.correlation
    if seen.effective_psf and seen.effective_psf.subpixels > 1:
        arrays["psf_effective"] = seen.effective_psf.values
    if error := seen.psf_error:
        given = {"psf_stars": error.stars, "psf_variance": error.variance}
        arrays |= {key: array for key, array in given.items() if array is not None}
    return {k: (folder / f"{prefix}{k.removesuffix('_map')}.fits", a) for k, a in arrays.items()}


def has_data_files(job: Job) -> bool:
    """Whether `write_job` can refer to files, rather than `save_job` having to write them."""
    tables = [band.origin.data for band in job.bands.values()]
    arrays = (in_memory(data.get(k)) for data in tables for k in EXTENSIONS if k != "correlation")
    return all(isinstance(data.get("image"), str) for data in tables) and not any(arrays)


def _lines(job: Job, folder: Path, comments: Comments) -> Iterator[str]:
    for heading, label, entries in _tables(job, folder):
        yield ""
        if label in comments:
            yield toml_file.comment(comments[label])
        if heading:
            yield heading
        for key, value in entries.items():
            if f"{label}.{key}" in comments:
                yield toml_file.comment(comments[f"{label}.{key}"])
            yield toml_file.assignment(key, value)


def _tables(job: Job, folder: Path) -> Iterator[tuple[str, str, dict[str, Any]]]:
    plugins = {"plugins": [_relative(p, folder) for p in job.plugins]} if job.plugins else {}
    switches = {} if job.multipoles else {"multipoles": False}
    yield "", "", {"format_version": FORMAT_VERSION, **plugins, **switches}
    for label, band in job.bands.items():
        data = {
            k: _relative(v, folder) if k in EXTENSIONS else v for k, v in band.origin.data.items()
        }
        if band.name:
            yield "[[data]]", label, {"name": band.name, **data, **_relations(band, label)}
        else:
            yield "[data]", "data", data
    for group in GROUPS:
        for index, component in enumerate(getattr(job, group)):
            parameters = {k: parameter_entry(p) for k, p in component.parameters.items()}
            names = component.bands
            shown = {"band": names if names[1:] else names[0]} if names else {}
            entries = {"profile": component.profile, **shown, **parameters, **component.options}
            yield f"[[{group}]]", f"{group}{index}", entries
    if job.multipoles:
        yield "[multipoles]", "multipoles", asdict(job.multipoles)
    if job.quasar:
        yield "[quasar]", "quasar", asdict(job.quasar)
    if job.time_delays:
        yield "[time_delays]", "time_delays", time_delay_entries(job.time_delays)
    source = {"r_pix": job.source.r_pix, **_changed(job.source)}
    if job.source_light:
        source["solver"] = job.source.solver
    idle = idle_keys(solver_of(job.source))
    yield "[source]", "source", {k: v for k, v in source.items() if k not in idle}
    if sampler := _changed(job.sampler):
        yield "[sampler]", "sampler", sampler
    if job.redshifts:
        yield "[redshifts]", "redshifts", dict(zip(("lens", "source"), job.redshifts, strict=True))
    if job.search:
        yield "[search]", "search", asdict(job.search)
    if job.truth:
        yield "[truth]", "truth", dict(job.truth)


def _relations(band: Band, label: str) -> dict[str, Any]:
    """A further image's offsets are free unless they are stated, so they always are."""
    settings, is_first = band.settings, label == f"{DATA_GROUP}0"
    offsets = {key: parameter_entry(getattr(settings, key)) for key in OFFSET_KEYS}
    entries = {key: entry for key, entry in offsets.items() if entry or not is_first}
    if settings.same_source_as:
        entries |= {"same_source_as": settings.same_source_as, "flux_scale": settings.flux_scale}
    return entries | (
        {"structure_from": settings.structure_from} if settings.structure_from else {}
    )


def _changed(settings: Any) -> dict[str, Any]:
    values = ((f, getattr(settings, f.name)) for f in fields(settings))
    return {
        f.name: parameter_entry(value) if f.name.startswith("offset") else value
        for f, value in values
        if value != f.default
    }


def _relative(value: Any, folder: Path) -> Any:
    """A nearby file is named relative to the job, so that the two can be moved together."""
    if not isinstance(value, str) or not os.path.isabs(value):
        return value
    real = Path(value).parent.resolve() / Path(value).name
    relative = os.path.relpath(real, folder.resolve())
    return value if Path(relative).parts.count("..") > 1 else relative
