"""The files of a scan: a summary, maps in FITS, a picture, and a job with the subhaloes."""

import io
from collections.abc import Mapping
from dataclasses import replace
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from astropy.io import fits

from slit_hpc.data.fits.wcs import grid_header
from slit_hpc.io.atomic import PARTIAL
from slit_hpc.io.job_writer import has_data_files, job_text, save_job
from slit_hpc.model.arrays import Array
from slit_hpc.model.band import Origin
from slit_hpc.model.job import Job
from slit_hpc.results.provenance import FORMAT_VERSION, fingerprints
from slit_hpc.results.report.style import styled
from slit_hpc.workflows.result_folder import write_result
from slit_hpc.workflows.substructure.result import FreeFormScan, Scan, SubhaloScan

SUBHALO_STEM, FREE_FORM_STEM = "scan", "free_form"  # the names of each kind's files
_JOB_COMMENTS = {
    "": "The best fit with the subhaloes that `slit-hpc scan` found. `sample` runs it."
}

Maps = Mapping[str, tuple[Array, str]]  # the pixels and the unit of each FITS extension


def write_subhalo_scan(scan: SubhaloScan, origin: Origin, folder: Path) -> SubhaloScan:
    """Write the scan into `folder`, and return it with the paths. `origin` gives the maps' WCS."""
    job_files = dict[str, bytes]()
    if scan.job:
        name, job_files = _job_files(scan.job, folder)
        scan = replace(scan, summary=scan.summary | {"job": name}, job_path=folder / name)
    maps = {"SIGNIFICANCE": (scan.significance, ""), "LIMIT": (scan.limit, scan.mass_unit)}
    return replace(scan, picture=_write(scan, maps, origin, folder / SUBHALO_STEM, job_files))


def write_free_form_scan(scan: FreeFormScan, origin: Origin, folder: Path) -> FreeFormScan:
    """Write the scan into `folder`, and return it with the path of its picture."""
    maps = {"CONVERGENCE": (scan.convergence, ""), "SIGNIFICANCE": (scan.significance, "")}
    return replace(scan, picture=_write(scan, maps, origin, folder / FREE_FORM_STEM, {}))


def _write(scan: Scan, maps: Maps, origin: Origin, stem: Path, others: Mapping[str, bytes]) -> Path:
    """Write the summary, the maps, the picture and the `others`, and return the picture's path."""
    with styled():
        scan.plot().savefig(picture := io.BytesIO(), format="png")
    files = {
        f"{stem.name}.fits": _maps_file(scan, maps, origin),
        f"{stem.name}.png": picture.getvalue(),
    }
    write_result(stem.parent, stem.name, scan.summary, {**others, **files})
    return stem.with_suffix(".png")


def _job_files(job: Job, folder: Path) -> tuple[str, dict[str, bytes]]:
    """The name of the job's file within `folder`, and the contents of all its files by name.

    A job whose data are only in memory gets a folder that holds them too. Where the user has
    edited the job of an earlier scan, that one stays, and this one gets a number.
    """
    if has_data_files(job):
        ending, contents = ".toml", {".toml": job_text(job, folder, _JOB_COMMENTS).encode()}
    else:
        # The scratch folder lies beside the final one, so that relative paths hold in both.
        with TemporaryDirectory(prefix=PARTIAL, dir=folder) as scratch:
            ending = f"/{save_job(job, scratch, comments=_JOB_COMMENTS).name}"
            contents = {f"/{path.name}": path.read_bytes() for path in Path(scratch).iterdir()}

    def is_free(stem: str) -> bool:
        paths = ((folder / f"{stem}{end}", content) for end, content in contents.items())
        return all(not path.exists() or path.read_bytes() == content for path, content in paths)

    stem = next(filter(is_free, (f"subhalo{f'_{n}' * (n > 1)}" for n in count(1))))
    return stem + ending, {stem + end: content for end, content in contents.items()}


def _maps_file(scan: Scan, maps: Maps, origin: Origin) -> bytes:
    hdus, summary = fits.HDUList([primary := fits.PrimaryHDU()]), scan.summary
    rate = summary["false_alarm_rate"]
    primary.header["FORMAT"] = FORMAT_VERSION, "version of this layout"
    primary.header["FALSEALM"] = rate, "chance that noise passes THRESH anywhere"
    primary.header["THRESH"] = scan.threshold, "significance of a detection"
    primary.header["GRADE"] = scan.grade, "of the smooth fit"
    primary.header["LIKELIHD"] = summary["made_from"]["likelihood"], "number of the likelihood"
    primary.header["JOBPRINT"] = fingerprints(summary)[0]
    for name, (pixels, unit) in maps.items():
        header = grid_header(scan.grid, origin, flux=False)
        header.update({"BUNIT": unit} if unit else {})
        hdus.append(fits.ImageHDU(pixels.astype(np.float32), header, name))
    hdus.writeto(content := io.BytesIO())
    return content.getvalue()
