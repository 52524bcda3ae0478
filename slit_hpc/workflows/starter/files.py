"""The files of a starter job: the job, its mask and its preview."""

from dataclasses import replace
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
from slit_hpc.workflows.starter.noise import Entries, measure_noise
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
) -> tuple[Job, FirstLook]:
    """From the keys of `[data]` that a user gave. Only a valid job is written."""
    data, measured, seen = measure_noise(data)
    look = first_look(seen, centre, theta_E, lens_light)
    mask = look.usable.astype(np.uint8)
    job, comments = first_job(
        {**data, "mask": mask, "invert_mask": False}, look, free_slope, redshifts
    )
    header = grid_header(seen.grid)
    header["FORMAT"] = _MASK_FORMAT, "1 where a pixel may be fitted"
    with writing(files.mask, overwrite=True) as temporary:
        fits.writeto(temporary, mask, header)
    stated = {**job.origin.data, "mask": str(files.mask.absolute())}
    job = replace(job, origin=replace(job.origin, data=stated))
    write_job(job, files.job, comments={**comments, **measured}, overwrite=True)
    draw_preview(look, job.observation, files.preview, x_is_east(job))
    return job, look
