"""Builds a job in memory, with the checks that a job file gets."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from slit_hpc.io.jobfile.reader import build_job
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Job

Tables = Sequence[Mapping[str, Any]]


def job_from_arrays(
    image: Array,
    psf: Array,
    *,
    mass: Tables,
    pixel_scale: float | None = None,
    noise_map: Array | None = None,
    background_rms: float | None = None,
    exposure_time: float | Array | None = None,
    mask: Array | None = None,
    lens_light: Tables = (),
    source_light: Tables = (),
    point_source: Tables = (),
    source: Mapping[str, Any] | None = None,
    sampler: Mapping[str, Any] | None = None,
    redshifts: tuple[float, float] | None = None,
    plugins: Sequence[str] = (),
    **data: Any,
) -> Job:
    """A job from arrays, with dictionaries for the tables of a job file.

    Any other key of `[data]`, such as `weight_map` or `correlation`, is a keyword too.
    """
    data.update(image=image, psf=psf, pixel_scale=pixel_scale, mask=mask, noise_map=noise_map)
    data.update(background_rms=background_rms, exposure_time=exposure_time)
    document = {
        "data": data,
        "mass": mass,
        "lens_light": lens_light,
        "source_light": source_light,
        "point_source": point_source,
        "source": source,
        "sampler": sampler,
        "redshifts": redshifts,
        "plugins": plugins,
    }
    return build_job(document, Path.cwd())
