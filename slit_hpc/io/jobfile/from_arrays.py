"""Builds a job in memory, with the checks that a job file gets."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from slit_hpc.data.in_memory import bare, data_entries
from slit_hpc.io.jobfile.reader import build_job
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Job

Tables = Sequence[Mapping[str, Any]]


def job_from_arrays(
    image: Array,
    psf: Array | None,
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
    multipoles: Mapping[str, float] | bool | None = None,
    further_images: Tables = (),
    quasar: Mapping[str, Any] | None = None,
    time_delays: Mapping[str, Any] | None = None,
    **data: Any,
) -> Job:
    """A job from arrays, with dictionaries for the tables of a job file.

    Any array or number may be an astropy `Quantity`.

    Args:
        image: Rows of pixels, in any unit of flux. NaN marks a pixel without data. A `CCDData` or
            an `NDData` brings its unit, mask, uncertainty, WCS and PSF.
        psf: On the image's pixels, unless `psf_supersampling` is given. None is the image's own.
        mass: A dictionary for each `[[mass]]` table.
        pixel_scale: Arcseconds. Give this or `pixel_matrix`.
        noise_map: 1σ of each pixel. Give this, `background_rms`, `variance_map` or `weight_map`.
        background_rms: 1σ of the sky.
        exposure_time: Adds the photon noise to `background_rms` or `weight_map`.
        mask: Non-zero where fitted; by default everywhere.
        lens_light: A dictionary for each such table.
        source_light: The same.
        point_source: The same.
        source: The `[source]` table.
        sampler: The `[sampler]` table.
        redshifts: Of the lens and of the source.
        plugins: Modules or .py files that register profiles.
        multipoles: The `[multipoles]` table, or False for an exactly elliptical mass.
        further_images: A dictionary for each `[[data]]` table after the first, with arrays in
            place of file names. The first image then takes a `name` too.
        quasar: The `[quasar]` table.
        time_delays: The `[time_delays]` table, in days.
        **data: Any other key of `[data]`, such as `weight_map` or `correlation`.

    Returns:
        The job, after the checks that a job file gets.
    """
    data.update(image=image, psf=psf, pixel_scale=pixel_scale, mask=mask, noise_map=noise_map)
    data.update(background_rms=background_rms, exposure_time=exposure_time)
    document = {
        "mass": mass,
        "lens_light": lens_light,
        "source_light": source_light,
        "point_source": point_source,
        "source": source,
        "sampler": sampler,
        "redshifts": redshifts,
        "plugins": plugins,
        "multipoles": multipoles,
        "quasar": quasar,
    }
    images = [data_entries(table) for table in (data, *further_images)]
    tables = {"data": images if images[1:] or "name" in data else images[0]}
    return build_job({**bare(document), **tables, "time_delays": time_delays}, Path.cwd())
