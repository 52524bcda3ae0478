"""From a job's `[data]` table to an `Observation`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from slit_hpc.errors import InputError
from slit_hpc.io.fits import wcs
from slit_hpc.io.fits.units import zero_point
from slit_hpc.io.jobfile.archive import complete
from slit_hpc.io.jobfile.data_files import DataFiles
from slit_hpc.io.jobfile.in_memory import as_array
from slit_hpc.io.jobfile.mask_keys import MASK_KEYS, read_mask
from slit_hpc.io.jobfile.noise_keys import NOISE_KEYS, read_noise
from slit_hpc.io.jobfile.psf_error_keys import PSF_ERROR_KEYS, read_psf_error
from slit_hpc.io.jobfile.psf_keys import PSF_KEYS, read_psf
from slit_hpc.io.jobfile.sky_keys import SKY_KEYS, apply_sky_keys
from slit_hpc.io.jobfile.table import Table
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Anchor, Origin
from slit_hpc.model.observation import Observation

KEYS = (
    *("image", "cutout", "pixel_scale", "pixel_matrix", "image_center", "zero_point"),
    *(*PSF_KEYS, *PSF_ERROR_KEYS, *NOISE_KEYS, *MASK_KEYS, *SKY_KEYS),
)
MIN_FITTED = 16
_FLUX_DECADES = 14  # on either side of 1; the solvers keep squares in single precision


def open_data(content: Any, folder: Path) -> DataFiles:
    """The table's files, of which only the image's header has been read."""
    return DataFiles(Table("data", content, KEYS), folder)


def read_data(files: DataFiles, frame: Anchor | None = None) -> tuple[Observation, Origin]:
    """The cleaned data, and the record of where they came from and what was done to them.

    `frame` is the anchor of the job's first image, by which a further one is placed.
    """
    complete(files)
    image = files.aligned("image")
    grid, header = _grid(files), files.header("image")
    if frame and "image_center" not in files.table:
        grid = _placed(files, grid, frame)
    psf, effective = read_psf(files, grid)
    psf_error = read_psf_error(files, psf)
    mask = read_mask(files, grid)
    noise = read_noise(files, image, mask)
    has_value = np.isfinite(image)
    has_noise = np.isfinite(noise) & (noise > 0)
    for bad, reason in (
        (~has_value, "are NaN or infinite in the image"),
        (has_value & ~has_noise, "have zero weight, or zero, NaN or infinite noise"),
    ):
        if count := np.count_nonzero(mask & bad):
            files.notes.append(f"masked {count} pixels that {reason}")
    valid = has_value & has_noise
    if (count := np.count_nonzero(mask & valid)) < MIN_FITTED:
        reasons = "; ".join(files.notes) or "see data.mask and data.region"
        raise InputError(f"{count} pixels are left to fit, but {MIN_FITTED} are needed ({reasons})")
    image = np.where(has_value, image, 0.0)
    noise = np.where(valid, noise, np.median(noise[valid]))
    observation = Observation(grid, image, noise, mask & valid, psf, None, effective, psf_error)
    observation = apply_sky_keys(files, observation, valid)
    _check_flux_unit(observation)
    zero = zero_point(header, grid.pixel_scale)
    unit = header.get("BUNIT")
    return observation, Origin(
        data=files.resolved,
        checksums=files.checksums,
        notes=tuple(files.notes),
        anchor=wcs.anchor(header, grid, *_middle(files)),
        unit=unit if isinstance(unit, str) else "",
        zero_point=files.table.number("zero_point", -50, 100)
        if "zero_point" in files.table
        else zero,
    )


def _placed(files: DataFiles, grid: PixelGrid, frame: Anchor) -> PixelGrid:
    if not (own := wcs.anchor(files.header("image"), grid, *_middle(files))):
        return grid
    centre = wcs.position_of(own, frame)
    files.imply("image_center", list(centre), "the WCS of this image and of the first")
    return replace(grid, centre=centre)


def _middle(files: DataFiles) -> tuple[float, float]:
    """The cut-out's, as the zero-based column and row of the whole image."""
    row, column = ((part.start + part.stop - 1) / 2 for part in files.window)
    return column, row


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
    table, header = files.table, files.header("image")
    table.only(["pixel_matrix"], "pixel_scale" not in table, "without pixel_scale")
    if "pixel_scale" in table:
        matrix = table.number("pixel_scale", 1e-4, 100) * np.eye(2)
        own = wcs.stated_matrix(header)
        stated = None if own is None else PixelGrid((1, 1), own).pixel_scale
        if stated and abs(stated / matrix[0, 0] - 1) > 0.01:
            files.notes.append(
                f"data.pixel_scale = {matrix[0, 0]:g} overrides the image header's {stated:.5g}"
            )
    elif "pixel_matrix" in table:
        with files.blame("pixel_matrix"):
            matrix = as_array(table["pixel_matrix"])
        if matrix.shape != (2, 2) or not np.all(np.abs(matrix) <= 100):
            table.refuse("pixel_matrix", "must be 2 x 2, in arcseconds per pixel")
        if PixelGrid(files.shape, matrix).pixel_scale < 1e-4:
            table.refuse("pixel_matrix", "its pixels must be at least 0.0001 arcsec across")
    else:
        with files.blame("image"):
            matrix = wcs.pixel_matrix(header, *_middle(files))
    return PixelGrid(files.shape, matrix, table.pair("image_center", default=(0.0, 0.0)))
