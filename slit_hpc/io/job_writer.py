"""Writes a job as a TOML file that loads to the same job."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from slit_hpc.data.fits.extensions import EXTENSIONS
from slit_hpc.data.fits.images import FitsName, open_image
from slit_hpc.data.fits.wcs import grid_header
from slit_hpc.data.in_memory import in_memory
from slit_hpc.data.input_files import check_not_input, holds_only
from slit_hpc.data.masks.search_marks import mark_pixels
from slit_hpc.data.psf.error_keys import SMOOTH_ERRORS
from slit_hpc.data.psf.kernel import offset_of
from slit_hpc.errors import InputError
from slit_hpc.io.atomic import together
from slit_hpc.io.jobfile import toml_file
from slit_hpc.io.jobfile.job_edits import revised_tables
from slit_hpc.io.jobfile.job_tables import job_tables
from slit_hpc.io.jobfile.search_work import left_out_by_search
from slit_hpc.io.jobfile.toml_edits import commented, edited
from slit_hpc.io.output_file import check_new, writing
from slit_hpc.model.arrays import Array
from slit_hpc.model.band import REPLACED, Band, Origin
from slit_hpc.model.job import Job
from slit_hpc.model.observation import EFFECTIVE_SAMPLING
from slit_hpc.model.settings.noise import NOISE

Comments = Mapping[str, str]


def write_job(
    job: Job, path: str | Path, *, comments: Comments | None = None, overwrite: bool = False
) -> Path:
    """Write a job file that refers to the job's own data files, and return its path.

    A job that was read from a file keeps that file's comments, order and layout. `comments` are
    added above the table or key that they name ("mass0", "data.psf"), or at the top ("").
    """
    path = Path(path)
    if not has_data_files(job):
        raise InputError(f"{path}: this job's data are only in memory; save_job writes them too")
    text = job_text(job, path.parent, comments or {})
    with writing(path, overwrite) as temporary:
        temporary.write_text(text, encoding="utf-8")
    return path


def job_text(job: Job, folder: Path, comments: Comments) -> str:
    """Return the text that `write_job` would write into a file in that folder."""
    if job.text:
        tables = revised_tables(toml_file.parse(job.text), job, folder)
    else:
        tables = job_tables(job, folder)
    return commented(edited(job.text, tables), comments)


@together()
def save_job(
    job: Job, folder: str | Path, *, comments: Comments | None = None, overwrite: bool = False
) -> Path:
    """Write a job and its cleaned data into a folder, from which the commands can run it.

    The image, the noise, the PSF and the mask are written as FITS files, as the fit would use them.
    So the saved job needs none of the original data files, and loads to the same job. If the job
    was read from a file, the new file keeps that file's comments, order and layout.

    Args:
        job: Any job, also one that exists only in memory.
        folder: The folder for `job.toml` and the FITS files. It is made if it does not exist.
        comments: Comments to add, each under the name of the table (`"mass0"`) or of the key
            (`"data.psf"`) above which it goes. The name `""` stands for the top of the file.
        overwrite: Whether files that exist may be replaced. Even so, a file that the job was read
            from is never replaced by one with other pixels.

    Returns:
        The path of `job.toml`.

    Raises:
        InputError: A file exists already, or the folder cannot be written in.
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
    saved = job.with_bands(_saved(band, job, folder, prefix) for band, prefix in bands)
    return write_job(saved, folder / "job.toml", comments=comments, overwrite=overwrite)


def _saved(band: Band, job: Job, folder: Path, prefix: str) -> Band:
    """Write an image's cleaned data, and return the image with a table that names those files."""
    observation, by_search = band.observation, None
    if job.search and REPLACED not in band.origin.checksums:
        with suppress(InputError):  # the original files may be gone
            by_search = left_out_by_search(band, job)
    paths = save_data(band, folder, True, prefix, by_search)
    data: dict[str, Any] = {key: str(path) for key, path in paths.items()}
    follows_pixels = np.array_equal(
        observation.grid.matrix, abs(observation.grid.matrix[0, 0]) * np.eye(2)
    )
    if follows_pixels and "pixel_matrix" not in band.origin.data:
        data["pixel_scale"] = observation.grid.matrix[0, 0]
        data |= {"axes": "pixels"} if band.origin.anchor else {}
    else:
        data["pixel_matrix"] = observation.grid.matrix.tolist()
    data |= {"noise_scale": False, "correlation": data.get("correlation", False)}
    data["psf_effective"] = observation.effective_psf is not None
    if "psf_effective" in paths:
        data |= {"psf": str(paths["psf_effective"]), "psf_supersampling": EFFECTIVE_SAMPLING}
    error = observation.psf_error
    data["psf_error"] = {key: getattr(error, key) for key in SMOOTH_ERRORS} if error else False
    if "mask" in paths and {"invert_mask", "region"} & band.origin.data.keys():
        data["invert_mask"] = False  # or else the reader might doubt which side is to be fitted
    if offset_of(observation.psf) > NOISE.psf_off_centre:
        data["recenter_psf"] = False
    if any(observation.grid.centre) or prefix:
        data["image_center"] = observation.grid.centre
    if band.origin.zero_point is not None:
        data["zero_point"] = band.origin.zero_point
    return replace(band, origin=replace(band.origin, data=data, checksums={}))


def save_data(
    band: Band,
    folder: Path,
    overwrite: bool = False,
    prefix: str = "",
    by_search: Array | None = None,
) -> dict[str, Path]:
    """Write an image's FITS files, and return them by the keys of `[data]` that they go with.

    `by_search` holds the pixels that only the search has left out, which the mask's header notes.
    """
    files = _data_files(band, folder, prefix)
    if not overwrite:
        check_new(*(path for path, _ in files.values()))
    for key, (path, array) in files.items():
        header = grid_header(band.observation.grid, band.origin, flux=key != "mask")
        if key == "mask" and by_search is not None:
            mark_pixels(header, by_search)
        with writing(path, overwrite) as temporary:
            fits.writeto(
                temporary, array, None if key.startswith(("psf", "correlation")) else header
            )
    return {key: path for key, (path, _) in files.items()}


def _data_files(band: Band, folder: Path, prefix: str) -> dict[str, tuple[Path, Array]]:
    observation = band.observation
    arrays = {"image": observation.image, "psf": observation.psf, "noise_map": observation.noise}
    if not observation.mask.all():
        arrays["mask"] = observation.mask.astype(np.uint8)
    if observation.correlation is not None:
        arrays["correlation"] = observation.correlation
    if observation.effective_psf and observation.effective_psf.subpixels > 1:
        arrays["psf_effective"] = observation.effective_psf.values
    if error := observation.psf_error:
        given = {"psf_stars": error.stars, "psf_variance": error.variance}
        arrays |= {key: array for key, array in given.items() if array is not None}
    return {k: (folder / f"{prefix}{k.removesuffix('_map')}.fits", a) for k, a in arrays.items()}


def has_data_files(job: Job) -> bool:
    """Whether `write_job` can refer to files, rather than `save_job` having to write them."""
    return all(_names_its_files(band.origin) for band in job.images)


def _names_its_files(origin: Origin) -> bool:
    """Whether every array that an image was read from can be found again by its table.

    A job that is restored from a chain has lost the keys of any arrays that were in memory. Their
    checksums remain, as do those of the planes that the image's own file supplied.
    """
    arrays = (in_memory(origin.data.get(key)) for key in EXTENSIONS if key != "correlation")
    if not isinstance(origin.data.get("image"), str) or any(arrays):
        return False
    if REPLACED in origin.checksums:
        return False
    if not (unnamed := origin.checksums.keys() - origin.data.keys()) or "mask" in unnamed:
        return not unnamed
    with (
        suppress(InputError),  # a file that is not here now may be where the job is run
        open_image(FitsName.parse(origin.data["image"], Path.cwd()), "image") as opened,
    ):
        return unnamed <= opened.companions.keys()
    return True
