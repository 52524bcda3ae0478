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
    """Build a job from arrays in memory, with dictionaries for the tables of a job file.

    Each table of a job file is a dictionary here, and each key of `[data]` is a keyword. The
    defaults and the checks are those of a job file. Any array or number may be an astropy
    `Quantity`. Plain positions and sizes are in arcseconds.

    Args:
        image: The image, with shape (rows, columns), in any unit of flux. NaN marks a pixel without
            data. A `CCDData` or an `NDData` brings its unit, mask, uncertainty and WCS.
        psf: The PSF, on the image's pixels unless `psf_supersampling` is given. It need not be
            normalised. With None, the PSF that the image carries is used.
        mass: A dictionary for each `[[mass]]` table, such as
            `{"profile": "SIS", "theta_E": {"value": 1.2, "min": 0.9, "max": 1.5}}`. A number fixes
            a parameter, and a dictionary with bounds makes it free.
        pixel_scale: The side of a pixel in arcseconds. An image without a WCS needs either this or
            `pixel_matrix`.
        noise_map: The 1σ noise of each pixel, in the image's unit. Give at most one of this,
            `background_rms`, `variance_map` and `weight_map`. With none of them, the noise is the
            image's own uncertainty, or else is measured on the image.
        background_rms: The 1σ noise of a pixel of sky, in the image's unit.
        exposure_time: The exposure in seconds, as a number or for each pixel. It adds the photon
            noise to `background_rms` or `weight_map`.
        mask: An array of the image's shape that is non-zero where a pixel is fitted. By default
            every pixel is.
        lens_light: A dictionary for each `[[lens_light]]` table.
        source_light: A dictionary for each `[[source_light]]` table. Without any, the source is
            pixelated.
        point_source: A dictionary for each `[[point_source]]` table.
        source: The `[source]` table, such as `{"r_pix": [2, 3]}`.
        sampler: The `[sampler]` table.
        redshifts: The redshifts of the lens and of the source.
        plugins: The names of modules or of .py files that register profiles.
        multipoles: The `[multipoles]` table, or False for an exactly elliptical mass.
        further_images: A dictionary for each `[[data]]` table after the first, with arrays in
            place of file names. The first image then takes a `name` too.
        quasar: The `[quasar]` table.
        time_delays: The `[time_delays]` table, with delays in days.
        **data: Any other key of `[data]`, such as `weight_map` or `correlation`.

    Returns:
        The checked job. `save_job` writes it to a folder, from which the commands can run it.

    Raises:
        InputError: A value is wrong. The message names its key in a job file, and what is allowed.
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
