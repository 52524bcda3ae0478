"""The files of a starter job: the job, its mask and its preview."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.io import fits

from slit_hpc.io.fits.wcs import grid_header
from slit_hpc.io.job_writer import write_job
from slit_hpc.io.output_file import writing
from slit_hpc.model.job import Job
from slit_hpc.results.orientation import x_is_east
from slit_hpc.workflows.starter.first_job import first_job
from slit_hpc.workflows.starter.first_look import FirstLook, first_look
from slit_hpc.workflows.starter.given_mask import look_through_mask
from slit_hpc.workflows.starter.inputs import Entries, complete_inputs
from slit_hpc.workflows.starter.preview import draw_preview
from slit_hpc.workflows.starter.view import Point

_MASK_FORMAT = 1


class StarterFiles(NamedTuple):
    """Where they go."""

    job: Path
    mask: Path
    preview: Path

    @classmethod
    def beside(cls, job: Path) -> "StarterFiles":
        """Named after the job."""
        return cls(
            job, *(job.with_name(f"{job.stem}_{end}") for end in ("mask.fits", "preview.png"))
        )


def write_starter(
    files: StarterFiles,
    data: Entries,
    centre: Point | None = None,
    theta_E: float | None = None,
    lens_light: bool | None = None,
    free_slope: bool = False,
    redshifts: Entries | None = None,
    multipoles: bool = False,
) -> tuple[Job, FirstLook, dict[str, str]]:
    """From the keys of `[data]` that a user gave. Only a valid job is written.

    With it comes the source of each key that was taken from the files, or measured.
    """
    data = dict(data)
    given, invert = data.pop("mask", None), data.pop("invert_mask", None)
    inputs, seen = complete_inputs(data)
    search = partial(first_look, centre=centre, theta_E=theta_E, lens_light=lens_light)
    look = look_through_mask(inputs, seen, given, invert, centre, search) if given else search(seen)
    mask = look.usable.astype(np.uint8)
    job, comments = first_job(
        {**inputs.data, "mask": mask, "invert_mask": False}, look, free_slope, redshifts, multipoles
    )
    header = grid_header(seen.grid, job.origin, flux=False)
    header["FORMAT"] = _MASK_FORMAT, "1 where a pixel may be fitted"
    with writing(files.mask, overwrite=True) as temporary:
        fits.writeto(temporary, mask, header)
    stated = {**job.origin.data, "mask": str(files.mask.absolute())}
    job = replace(job, origin=replace(job.origin, data=stated))
    sources = {f"data.{key}": f"From {source}." for key, source in inputs.sources.items()}
    write_job(job, files.job, comments={**sources, **comments}, overwrite=True)
    draw_preview(look, job.observation, files.preview, x_is_east(job))
    return job, look, inputs.sources
