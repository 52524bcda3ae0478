"""The files of a starter job: the job, the mask of each image, and the preview."""

import logging
import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from astropy.io import fits

from slit_hpc.data.fits.wcs import grid_header
from slit_hpc.data.in_memory import as_array, header_of, in_memory
from slit_hpc.data.input_files import key_that_reads
from slit_hpc.data.inputs import Entries
from slit_hpc.data.masks.search_marks import is_marked
from slit_hpc.data.spelling import spelt_option
from slit_hpc.errors import InputError
from slit_hpc.fit.progress import say
from slit_hpc.io.atomic import together
from slit_hpc.io.job_writer import write_job
from slit_hpc.io.output_file import check_new, writing
from slit_hpc.model.band import Band
from slit_hpc.workflows.starter.starter_job import PREVIEW_DPI, StarterJob

log = logging.getLogger(__name__)

_MASK_FORMAT = 1
# These cards describe how another file stored its pixels, and would be wrong in a new one.
_STORAGE_CARDS = ("BSCALE", "BZERO", "BLANK", "CHECKSUM", "DATASUM", "EXTNAME", "EXTVER")


class StarterFiles(NamedTuple):
    """The paths to which a starter job is written.

    `data` has an entry for each image, by its name. That gives the FITS file of the image's mask,
    and of each array that the user gave in place of a file, by its key in `[data]`.
    """

    job: Path
    data: dict[str, dict[str, Path]]
    preview: Path | None

    @classmethod
    def beside(
        cls, job: Path, images: Mapping[str, Entries], again: bool = False
    ) -> "StarterFiles":
        """Name the files after the job and its images, so that none replaces one of the inputs.

        A job that is searched `again` no longer names the mask that the user first gave, so then
        any mask that no search wrote counts as an input.
        """

        def is_input(path: Path) -> bool:
            is_mask = path.name.startswith(f"{job.stem}_mask") and path.exists()
            if again and is_mask and not is_marked(path):
                return True
            return key_that_reads(path, images.values()) is not None

        def named(ending: str) -> Path:
            path = job.with_name(f"{job.stem}_{ending}")
            others = (path.with_stem(f"{path.stem}-{n}") for n in count(2))
            return next(p for p in others if not is_input(p)) if is_input(path) else path

        if is_input(job):
            raise InputError(f"{job} is one of the inputs; choose another name for the job")
        labels = [re.sub(r"[ .']", "_", f"_{name}") if name else "" for name in images]
        if len(set(labels)) < len(labels):
            labels = [f"_{n}" for n in range(len(labels))]
        data = {}
        for (name, table), label in zip(images.items(), labels, strict=True):
            keys = ["mask", *(key for key, value in table.items() if in_memory(value))]
            data[name] = {key: named(f"{key}{label}.fits") for key in keys}
        return cls(job, data, named("preview.png"))

    def check_new(self) -> None:
        """Raise `InputError` if any of the files exists."""
        data = (path for paths in self.data.values() for path in paths.values())
        force = "--force" if spelt_option("force") == "--force" else "force=True"
        remedy = f"choose another name with {spelt_option('out')}, or replace it with {force}"
        check_new(self.job, *data, *filter(None, [self.preview]), remedy=remedy)


def keep_earlier(path: Path) -> Path:
    """Copy a job that is about to be replaced to a free name beside it, and return that name."""
    names = (path.with_stem(f"{path.stem}_earlier{n}") for n in count(1))
    copy = next(name for name in names if not name.exists())
    with writing(copy) as temporary:
        temporary.write_bytes(path.read_bytes())
    return copy


def job_path(out: Path) -> Path:
    """Return the job file that `out` means, which is job.toml within it if it is a folder."""
    path = out if out.suffix and not out.is_dir() else out / "job.toml"
    if path.suffix.lower() != ".toml":
        raise InputError(f"{spelt_option('out')} {path}: must be a .toml file or a folder")
    return path


def write_starter(starter: StarterJob, files: StarterFiles) -> StarterJob:
    """Write a starter job, its masks and its preview, and return it with the paths of its files."""
    say(log, "writing %s", files.job)
    paths = [files.data[name] for name in starter.given_names]
    with together():
        job = starter.job.with_bands(map(_with_files, starter.job.images, paths))
        write_job(job, files.job, comments=starter.comments, overwrite=True)
    if files.preview:
        with writing(files.preview, overwrite=True) as temporary:
            starter.plot().savefig(temporary, dpi=PREVIEW_DPI)
    job = replace(job, path=files.job, text=files.job.read_text(encoding="utf-8"))
    masks = tuple(of_image["mask"] for of_image in paths)
    return replace(starter, job=job, mask_paths=masks, preview_path=files.preview)


def _with_files(band: Band, paths: Mapping[str, Path]) -> Band:
    """Write an image's mask and its arrays, and return the image with a table that names them."""
    table = dict(band.origin.data)
    for key, path in paths.items():
        hdu = _mask_hdu(band) if key == "mask" else _array_hdu(table[key])
        with writing(path, overwrite=True) as temporary:
            hdu.writeto(temporary, output_verify="silentfix+ignore")
        table[key] = str(path.absolute())
    return replace(band, origin=replace(band.origin, data=table))


def _mask_hdu(band: Band) -> fits.PrimaryHDU:
    mask = band.origin.data["mask"].copy()
    mask.header.update(grid_header(band.observation.grid, band.origin, flux=False))
    mask.header["FORMAT"] = _MASK_FORMAT, "1 where a pixel may be fitted"
    return mask


def _array_hdu(pixels: Any) -> fits.PrimaryHDU:
    header = header_of(pixels)
    for card in _STORAGE_CARDS:
        header.remove(card, ignore_missing=True)
    return fits.PrimaryHDU(as_array(pixels), header)
