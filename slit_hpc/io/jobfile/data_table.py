"""From a job's `[data]` table to an `Observation`."""

from pathlib import Path
from typing import Any

import numpy as np

from slit_hpc.errors import InputError
from slit_hpc.io.fits import wcs
from slit_hpc.io.jobfile.data_files import DataFiles, as_array
from slit_hpc.io.jobfile.noise_keys import FORMS, read_noise
from slit_hpc.io.jobfile.preparation.psf import core_position, psf_kernel
from slit_hpc.io.jobfile.regions import region_mask
from slit_hpc.io.jobfile.sky_keys import SKY_KEYS, apply_sky_keys
from slit_hpc.io.jobfile.table import Table
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Origin
from slit_hpc.model.observation import Observation

KEYS = (
    *("image", "cutout", "pixel_scale", "pixel_matrix", "image_center"),
    *("psf", "psf_supersampling"),
    *(*FORMS, "exposure_time"),
    *("mask", "invert_mask", "region"),
    *SKY_KEYS,
)
MIN_FITTED = 16
_FLUX_DECADES = 14  # on either side of 1; the solvers keep squares in single precision


def read_data(content: Any, folder: Path) -> tuple[Observation, Origin]:
    """The cleaned data, and the record of where they came from and what was done to them."""
    files = DataFiles(Table("data", content, KEYS), folder)
    image = files.aligned("image")
    grid = _grid(files)
    psf = _psf(files, grid)
    mask = _mask(files, grid)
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
    observation = apply_sky_keys(files, Observation(grid, image, noise, mask & valid, psf), valid)
    _check_flux_unit(observation)
    origin = Origin(data=files.resolved, checksums=files.checksums, notes=tuple(files.notes))
    return observation, origin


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
    table, header = files.table, files.headers["image"]
    table.only(["pixel_matrix"], "pixel_scale" not in table, "without pixel_scale")
    if "pixel_scale" in table:
        matrix = table.number("pixel_scale", 1e-4, 100) * np.eye(2)
        stated = _header_scale(header)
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
        row, column = ((part.start + part.stop - 1) / 2 for part in files.window)
        with files.blame("image"):
            matrix = wcs.pixel_matrix(header, column, row)
    return PixelGrid(files.shape, matrix, table.pair("image_center", default=(0.0, 0.0)))


def _header_scale(header: Any) -> float | None:
    """The pixel size that a header states, if it states a sensible one."""
    if isinstance(scale := header.get("PIXELSCL"), float) and scale > 0:
        return scale
    try:
        matrix = wcs.pixel_matrix(header, 0, 0) if wcs.has_wcs(header) else None
    except InputError:
        return None
    return None if matrix is None else PixelGrid((1, 1), matrix).pixel_scale


def _psf(files: DataFiles, grid: PixelGrid) -> Array:
    table = files.table
    psf = files.whole("psf")
    if bad := np.count_nonzero(~np.isfinite(psf)):
        table.refuse("psf", f"{bad} pixels are NaN or infinite")
    if not psf.sum() > 0.05 * np.abs(psf).sum():
        table.refuse("psf", f"its sum is {psf.sum():g}, but a PSF is mostly positive")
    factor = table.whole("psf_supersampling", 1, 100, default=1)
    if "psf_supersampling" not in table:
        scale, stated = _header_scale(files.headers["psf"]), files.headers["psf"].get("OVERSAMP")
        ratio = grid.pixel_scale / scale if scale else stated
        if isinstance(ratio, int | float) and abs(ratio - 1) > 0.1:
            table.refuse(
                "psf",
                f"by its header, {ratio:.3g} of its pixels span one of the image's. Set "
                "data.psf_supersampling to the true whole number (1 ignores the header)",
            )
    offset = np.abs(np.subtract(core_position(psf), (np.array(psf.shape) - 1) / 2))
    if np.any(offset > np.maximum(np.array(psf.shape) / 4, 1)):
        table.refuse("psf", f"its peak is {offset.max():.0f} pixels from its middle; centre it")
    if offset.max() > 0.75 * factor:
        files.notes.append(
            f"the PSF's peak is {offset.max() / factor:.1f} image pixels from its middle, "
            "which shifts every fitted position"
        )
    if psf.shape[0] % 2 == 0 or psf.shape[1] % 2 == 0:
        files.notes.append("the PSF has an even side, and was centred on an odd grid")
    return psf_kernel(psf, factor, grid.shape)


def _mask(files: DataFiles, grid: PixelGrid) -> Array:
    table = files.table
    table.only(["invert_mask"], "mask" in table, "with a mask file")
    mask = region_mask(table, "region", grid)
    if not mask.any():
        table.refuse("region", "selects no pixel; positions are arcseconds from the image's centre")
    if "mask" not in table:
        return mask
    values = files.aligned("mask")
    chosen = ((values != 0) != table.flag("invert_mask")) & ~np.isnan(values)
    polarity = "non-zero means fitted, unless data.invert_mask = true"
    if not chosen.any():
        table.refuse("mask", f"selects no pixel; {polarity}")
    rim = np.concatenate([chosen[0], chosen[-1], chosen[:, 0], chosen[:, -1]])
    if "invert_mask" not in table and (chosen.mean() < 0.03 or rim.all() and chosen.mean() < 0.7):
        files.notes.append(
            f"is data.mask inverted? It fits {chosen.mean():.1%} of the image; {polarity}"
        )
    return mask & chosen
