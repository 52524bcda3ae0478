"""Finding a lens in raw pixels, and checking a job before it is fitted."""

from dataclasses import replace
from pathlib import Path
from typing import Unpack

from slit_hpc.api.checks import as_any_job, as_job, as_path, names_job
from slit_hpc.data.lens_option_values import checked_options, checked_switch
from slit_hpc.data.lens_options import OPTIONS, LensOptions, Pixels
from slit_hpc.data.spelling import Spelling, keys_of_job, keys_spelt_as
from slit_hpc.fit.progress import narrated
from slit_hpc.model.job import Job
from slit_hpc.workflows.starter.checkup import JobCheck, examine_job
from slit_hpc.workflows.starter.given_images import Bands, tables_of_images
from slit_hpc.workflows.starter.starter_job import StarterJob


def find_lens(
    image: Pixels | Job | None = None,
    psf: Pixels | None = None,
    *,
    band: str | None = None,
    bands: Bands | None = None,
    out: str | Path | None = None,
    force: bool = False,
    **options: Unpack[LensOptions],
) -> Job:
    """Find the lens in raw pixels and return a job that is ready to fit, as `slit-hpc init` does.

    The search measures the noise, removes the lens galaxy's light, masks cosmic rays and
    neighbours, and chooses the starting lens and its priors. `preview_lens` does the same, and also
    draws what was found.

    Given a job, it searches that job's images again, and obeys the roles that are overruled in the
    job or in `roles`. The masses, the lens's light, and the masks and regions of the earlier search
    are made afresh. The rest of the job is kept, with the hints that the earlier search had.

    Any number may be an astropy `Quantity`. With several images, an option from `pixel_scale` to
    `mask` below applies to all of them, or may be a list with a value for each.

    Args:
        image: The pixels, with the lens near the middle: a FITS or HDF5 file, such as
            `"lens.fits[SCI]"`, or an array, in which NaN marks a pixel without data. A `CCDData`
            or an `NDData` brings its unit, mask, uncertainty, WCS and PSF. A plain array has
            no orientation, so e1, e2 and position angles then refer to the pixel axes, with x along
            the columns. For angles east of north, give a `CCDData` with a WCS. A `Job`, or the
            path of a .toml job file, takes no `psf` and no option that describes an image.
        psf: A picture of the PSF, as a file or an array. By default it is the image's own. A
            file from STPSF is read from `OVERDIST`, or from `DET_DIST` if `psf_supersampling` is 1.
        band: The bands to take from a file that holds several: `"NIR_H"`, `"VIS,NIR_H"` or
            `"all"`. By default VIS is taken, or else all.
        bands: Several images of the lens by their names, after `image` or in place of it. Each is
            an image, a tuple `(image, psf)` or `(image, psf, noise_map)`, or a dictionary with the
            keys `image` and `psf` and any option from `pixel_scale` to `no_psf_error`.
        out: The job file to write, or its folder. The masks, the preview, and any arrays that you
            gave are written beside it. By default nothing is written.
        force: Whether those files may replace files that exist. A job file that is searched again
            and replaced is first copied to a name such as `job_earlier1.toml`.

    Keyword Args:
        pixel_scale: The side of a pixel, in arcseconds. By default it comes from the WCS.
        psf_supersampling: The number of the PSF's pixels across one of the image's.
        noise_map: The 1σ noise of each pixel, as a file or an array. By default it is the image's
            own, or else it is measured from the sky.
        variance_map: The variance of each pixel, in place of `noise_map`.
        weight_map: The inverse variance of each pixel, in place of `noise_map`.
        background_rms: The 1σ noise of the sky, in the image's unit. By default it is measured.
        exposure_time: The seconds that give the photon noise. By default they are estimated.
        gain: The electrons in one count of the image.
        zero_point: The AB magnitude of a flux of 1. By default it comes from the header.
        mask: An array, a FITS file or DS9 regions that mark pixels to fit or to leave out.
        invert_mask: True if the mask marks what is left out, and False if it marks what is fitted.
            By default the side of the mask that holds the lens is fitted.
        axes: With `pixel_scale`, `"pixels"` overrules a wrong WCS, so that x runs along the
            columns. The default is `"wcs"`.
        psf_effective: Whether the PSF holds the pixel's response. By default it does, unless it is
            supersampled.
        cutout: The column, the row and the side of a square to cut from a mosaic, in pixels that
            are counted from 1.
        ra: With `dec`, the centre of a square to cut from a mosaic: degrees, or text such as
            `"10:00:24.5"`, which is in hours.
        dec: The declination of that centre: degrees, or text such as `"-02:12:00"`.
        size: The side of the square around `ra` and `dec`, in pixels. By default it spans 12″.
        no_psf_error: Take the PSF as exact, and do not marginalise over its errors.
        center: The lens's x and y, in arcseconds from the image's middle. By default it is found.
        theta_e: A guess at the Einstein radius, in arcseconds, near which the search then stays.
        lens_light: Whether the image holds the lens galaxy's light. By default that is detected.
        roles: Objects whose role you know, such as `[(1.2, -0.4, "star")]`, with x and y in
            arcseconds. The object nearest each place gets that role, or one is made there. A role
            is `"deflector"`, `"foreground"`, `"star"`, `"defect"`, `"image"` or `"second_source"`.
        quasar: Find the images of a lensed quasar, and fit a power law.
        free_slope: Fit a power law in place of an isothermal lens.
        no_multipoles: Take the mass as exactly elliptical.
        z_lens: The lens's redshift. With `z_source` it gives masses, and lengths in kpc.
        z_source: The source's redshift.

    Returns:
        The job, for `fit_lens`, `sample_posterior` or `save_job`. Its `search` holds the Einstein
        radius that was found, with the search's score, its warnings, and each object's role.

    Raises:
        InputError: An option is unknown or has a value that is not allowed, the data cannot be
            used, no light lies near the centre, or a file would be replaced without `force`.
    """
    return preview_lens(image, psf, band=band, bands=bands, out=out, force=force, **options).job


def preview_lens(
    image: Pixels | Job | None = None,
    psf: Pixels | None = None,
    *,
    band: str | None = None,
    bands: Bands | None = None,
    out: str | Path | None = None,
    force: bool = False,
    **options: Unpack[LensOptions],
) -> StarterJob:
    """Find the lens as `find_lens` does, and return its job with a picture of what was found.

    The arguments and the errors are those of `find_lens`.

    Returns:
        The job as its attribute `job`, with the search's warnings. Its `plot()` returns the preview
        that `slit-hpc init` writes, and a notebook shows that picture by itself.
    """
    from slit_hpc.workflows.starter.files import StarterFiles, job_path, keep_earlier, write_starter
    from slit_hpc.workflows.starter.finding import find_starter, warn_of_search
    from slit_hpc.workflows.starter.searching_again import images_of, search_again

    with keys_spelt_as(Spelling.KEYWORD), narrated():
        checked = checked_options(options, [*OPTIONS, "band", "bands", "out", "force"])
        force = checked_switch("force", force)
        path = None if out is None else job_path(as_path("out", out))
        if isinstance(image, Job) or names_job(image):
            with keys_of_job():
                job = as_any_job(image)
            images = images_of(job, {"psf": psf, "band": band, "bands": bands, **checked})
        else:
            job, images = None, tables_of_images(image, psf, band, bands, checked)
        files = StarterFiles.beside(path, images, again=job is not None) if path else None
        if files and not force:
            files.check_new()
        starter = search_again(job, images, checked) if job else find_starter(images, checked)
        if job and path and path.is_file():
            starter = replace(starter, earlier_path=keep_earlier(path))
        return warn_of_search(write_starter(starter, files) if files else starter)


def check_job(job: Job | str | Path, *, quick: bool = False) -> JobCheck:
    """Describe a job and look for likely mistakes in it, as `slit-hpc check` does.

    Each doubt, such as noise that disagrees with the sky or a wrong unit, is logged as a warning.

    Args:
        job: A job, or the path of its file.
        quick: Whether to leave out the timing of one proposal at each source resolution.

    Returns:
        The warnings, and the size and cost of each source grid. Print it for the whole description.

    Raises:
        InputError: The job's file or its data are not valid.
    """
    return examine_job(as_job(job), timed=not quick)
