"""Reads a job's `[data]` table and its files into an `Observation`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from slit_hpc.data.archive import complete
from slit_hpc.data.files import DataFiles, NoCoverage
from slit_hpc.data.fits import wcs
from slit_hpc.data.fits.extensions import NOISE_MAPS
from slit_hpc.data.fits.units import zero_point
from slit_hpc.data.fits.zeros import filled_with_zeros
from slit_hpc.data.in_memory import as_array
from slit_hpc.data.masks.keys import MASK_KEYS, flagged_pixels, read_mask
from slit_hpc.data.noise.reader import NOISE_KEYS, read_noise
from slit_hpc.data.noise.sky_keys import SKY_KEYS, settle_noise
from slit_hpc.data.psf.error_keys import PSF_ERROR_KEYS, read_psf_error
from slit_hpc.data.psf.keys import PSF_KEYS, read_psf, settle_psf
from slit_hpc.data.spelling import spelt, spelt_with
from slit_hpc.data.table import Table, is_number
from slit_hpc.errors import InputError
from slit_hpc.model.arrays import Array
from slit_hpc.model.band import Anchor, Origin
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.observation import Observation
from slit_hpc.model.settings.noise import NOISE

KEYS = (
    *("image", "cutout", "pixel_scale", "pixel_matrix", "axes", "image_center", "zero_point"),
    *(*PSF_KEYS, *PSF_ERROR_KEYS, *NOISE_KEYS, *MASK_KEYS, *SKY_KEYS),
)
# The fraction by which a stated pixel scale may be rounded, as 0.13 is for 0.1283.
_SAME_SCALE = 0.02
_LARGEST_SCALE = 100  # arcseconds per pixel
_FLUX_DECADES = 14  # of the noise on either side of 1, as solvers square it in single precision


def open_data(content: Any, folder: Path) -> DataFiles:
    """Check the keys of a `[data]` table, and read only the header of its image."""
    return DataFiles(Table("data", content, KEYS), folder)


def read_data(
    files: DataFiles, frame: Anchor | None = None, refits_psf: bool = False
) -> tuple[Observation, Origin]:
    """Return the cleaned data, and the record of where they came from and what was done to them.

    `frame` is the anchor of the job's first image, by which a further one is placed. A job that
    `refits_psf` from a quasar's images needs no guess at the PSF's sampling.
    """
    complete(files)
    image, has_data = _pixels(files)
    grid, header = _grid(files), files.header("image")
    if frame and "image_center" not in files.table:
        grid = _placed(files, grid, frame)
    psf, effective = read_psf(files, grid)
    selected = read_mask(files, grid)
    if (
        np.count_nonzero(mask := selected & has_data)
        < NOISE.min_fitted_pixels
        <= np.count_nonzero(selected)
    ):
        raise NoCoverage(f"there is no coverage of the fitted pixels ({'; '.join(files.notes)})")
    given = read_noise(files, image, mask)
    noise = given.rms
    valid = has_data & np.isfinite(noise) & (noise > 0)
    if count := np.count_nonzero(mask & ~valid):
        files.notes.append(
            f"masked {count} pixels that have zero weight, or zero, NaN or infinite noise"
        )
    if (count := np.count_nonzero(mask & valid)) < NOISE.min_fitted_pixels:
        reasons = "; ".join(files.notes) or f"see {spelt('mask')} and data.region"
        raise InputError(
            f"{count} pixels are left to fit, but {NOISE.min_fitted_pixels} are needed ({reasons})"
        )
    image = np.where(np.isfinite(image), image, 0.0)
    noise = np.where(valid, noise, np.median(noise[valid]))
    observation = Observation(grid, image, noise, mask & valid, psf, None, effective)
    observation = settle_noise(files, observation, given, valid)
    _check_flux_unit(observation)
    observation = observation if refits_psf else settle_psf(files, observation)
    observation = replace(observation, psf_error=read_psf_error(files, observation.psf))
    zero = zero_point(header, grid.pixel_scale)
    unit = header.get("BUNIT")
    return observation, Origin(
        data=files.resolved,
        checksums=files.checksums,
        notes=tuple(files.notes),
        guesses=tuple(files.guesses),
        anchor=wcs.anchor(header, grid, *files.middle),
        unit=unit if isinstance(unit, str) else "",
        zero_point=files.table.number("zero_point", -50, 100)
        if "zero_point" in files.table
        else zero,
    )


def frame_of(files: DataFiles) -> Anchor | None:
    """Return where the coordinates of a job that begins with this image lie on the sky."""
    return wcs.anchor(files.header("image"), _grid(files), *files.middle)


def check_coverage(files: DataFiles) -> None:
    """Raise `NoCoverage` if one of several images is blank, or has no weight anywhere."""
    image, has_data = _pixels(files)
    if np.count_nonzero(image[has_data]) < NOISE.min_fitted_pixels:
        raise NoCoverage("there is no coverage: the image is blank, as its pixels are zero")
    complete(files)
    for key in NOISE_MAPS:
        if key in files.table and not np.any(
            np.isfinite(noise := files.aligned(key)) & (noise != 0)
        ):
            raise NoCoverage(f"there is no coverage: its {key} is zero or NaN everywhere")


def _pixels(files: DataFiles) -> tuple[Array, Array]:
    """Return the image with NaN where it has no value, and the mask of its sound pixels."""
    image, within = files.aligned("image"), files.within_image()
    zeros = filled_with_zeros(image)
    faults = {
        "lie beyond the image's edge": ~within,
        "are NaN or infinite in the image": ~np.isfinite(image),
        "are filled with exact zeros": zeros,
    } | flagged_pixels(files)
    has_data, reasons = np.ones(files.shape, bool), []
    for reason, bad in faults.items():
        if count := np.count_nonzero(bad & has_data):
            reasons.append(f"{count} pixels that {reason}")
        has_data &= ~bad
    files.notes += [f"masked {reason}" for reason in reasons]
    if (count := np.count_nonzero(has_data)) < NOISE.min_fitted_pixels:
        raise NoCoverage(
            f"there is no coverage: {count} pixels are left, beside {', and '.join(reasons)}"
        )
    return np.where(zeros, np.nan, image), has_data


def _placed(files: DataFiles, grid: PixelGrid, frame: Anchor) -> PixelGrid:
    """Return the grid of a further image, centred where its WCS puts it in the job's frame."""
    if not (anchor := wcs.anchor(files.header("image"), grid, *files.middle)):
        return grid
    centre = wcs.position_of(anchor, frame)
    files.imply("image_center", list(centre), "the WCS of this image and of the first")
    return replace(grid, centre=centre)


def _check_flux_unit(observation: Observation) -> None:
    level = np.median(observation.noise[observation.mask])
    if abs(decades := round(np.log10(level))) > _FLUX_DECADES:
        raise InputError(
            f"the noise is about {level:.1g} a pixel; allowed: 1e-{_FLUX_DECADES} to "
            f"1e{_FLUX_DECADES}. The flux unit has no effect on the lens, so multiply the image "
            f"and its noise by 1e{-decades}"
        )
    if (peak := np.abs(observation.image / observation.noise)[observation.mask].max()) > 1e12:
        raise InputError(
            f"a fitted pixel is {peak:.1g} times its noise. Mask it if it is a flag for bad data, "
            "or give the image and its noise in one unit"
        )


def _grid(files: DataFiles) -> PixelGrid:
    table = files.table
    table.only(["pixel_matrix"], "pixel_scale" not in table, "without pixel_scale")
    table.only(["axes"], "pixel_scale" in table, "with pixel_scale")
    if "pixel_scale" in table:
        matrix = _scaled_matrix(files)
    elif "pixel_matrix" in table:
        with files.blame("pixel_matrix"):
            matrix = as_array(table["pixel_matrix"])
        if matrix.shape != (2, 2) or not np.all(np.abs(matrix) <= 100):
            table.refuse("pixel_matrix", "must be 2 x 2, in arcseconds per pixel")
        if PixelGrid(files.shape, matrix).pixel_scale < 1e-4:
            table.refuse("pixel_matrix", "its pixels must be at least 0.0001 arcsec across")
    else:
        with files.blame("image"):
            matrix = wcs.pixel_matrix(files.header("image"), *files.middle)
    return PixelGrid(files.shape, matrix, table.pair("image_center", default=(0.0, 0.0)))


def _scaled_matrix(files: DataFiles) -> Array:
    """Return the pixel matrix of a table that states `pixel_scale`, in arcseconds per pixel.

    A stated scale only confirms a WCS, unless `axes` says that x and y follow the pixels.
    """
    table, header = files.table, files.header("image")
    if is_number(table["pixel_scale"]) and table["pixel_scale"] > _LARGEST_SCALE:
        allowed = f"must be at most {_LARGEST_SCALE} arcsec"
        table.refuse("pixel_scale", f"{allowed}. Is the scale in milliarcseconds?")
    scale = table.number("pixel_scale", 1e-4, _LARGEST_SCALE)
    follows_wcs = table.choice("axes", ("wcs", "pixels"), "wcs") == "wcs"
    if wcs.stated_matrix(header) is None:
        return scale * np.eye(2)
    with files.blame("image"):
        matrix = wcs.pixel_matrix(header, *files.middle)
    stated = PixelGrid((1, 1), matrix).pixel_scale
    if abs(stated / scale - 1) > _SAME_SCALE:
        if follows_wcs:
            table.refuse(
                "pixel_scale",
                f"the image's WCS has pixels of {stated:.5g} arcsec. Leave the scale out, or set "
                f"{spelt_with('axes', 'pixels')} if the WCS is wrong",
            )
        files.notes.append(
            f"data.pixel_scale = {scale:g} overrides the image header's {stated:.5g}"
        )
    return matrix if follows_wcs else scale * np.eye(2)
