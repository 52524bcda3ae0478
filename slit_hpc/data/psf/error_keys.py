"""The keys of `[data]` that say how far the PSF may be wrong."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from slit_hpc.data.files import DataFiles
from slit_hpc.data.psf.kernel import fine_position, psf_kernel
from slit_hpc.data.table import Table
from slit_hpc.model.arrays import Array
from slit_hpc.model.observation import PsfError
from slit_hpc.model.settings.noise import NOISE

PSF_ERROR_KEYS = ("psf_error", "psf_stars", "psf_variance")
SMOOTH_ERRORS = ("width", "ellipticity", "wings")

_NEGLIGIBLE_OFFSET = 0.01  # pixels, by which a star may be off and stay as it is
_MOST_DIFFERENCE = 0.6  # between a star and the PSF, as a share of the PSF's norm


def read_psf_error(files: DataFiles, psf: Array) -> PsfError | None:
    """Return how far the table says that the PSF may be wrong, or None if it is taken as exact."""
    table, error = files.table, PsfError(0.0, 0.0, 0.0)
    given = table.content.get("psf_error", True)
    if isinstance(given, Mapping):
        sizes_table = Table(table.name("psf_error"), given, SMOOTH_ERRORS)
        sizes = [
            sizes_table.number(k, 0, NOISE.max_psf_error, getattr(PsfError(), k))
            for k in SMOOTH_ERRORS
        ]
        error = PsfError(sizes[0], sizes[1], sizes[2])
    elif not isinstance(given, bool):
        table.refuse("psf_error", f"must be true, false or a table of {', '.join(SMOOTH_ERRORS)}")
    elif given:
        error = PsfError()
    if "psf_stars" in table:
        error = replace(error, stars=_stars(files, psf))
    if "psf_variance" in table:
        error = replace(error, variance=_variance(files, psf))
    return error if given is not False or any(k in table for k in PSF_ERROR_KEYS[1:]) else None


def _stars(files: DataFiles, psf: Array) -> Array:
    """Return the table's stars, centred and scaled like the PSF, as (stars, rows, columns)."""
    stamps = np.split(files.whole("psf_stars"), files.opened["psf_stars"].planes)
    psf_offset, stars = np.subtract(fine_position(psf), np.array(psf.shape) // 2), []
    for number, stamp in enumerate(stamps, start=1):
        if not (np.isfinite(stamp).all() and stamp.sum() > 0):
            files.table.refuse("psf_stars", f"star {number} must be finite, with a positive sum")
        centre, middle = fine_position(stamp) - psf_offset, np.array(stamp.shape) // 2
        row, column = middle if np.abs(centre - middle).max() < _NEGLIGIBLE_OFFSET else centre
        star = _framed(psf_kernel(stamp, 1, psf.shape, centre=(row, column)), psf.shape)
        # Beyond a small stamp, nothing is known against the PSF.
        known = _framed(np.ones(np.array(stamp.shape) - 1 | 1), psf.shape) > 0
        star = np.where(known, star * psf[known].sum() / star[known].sum(), psf)
        if not np.linalg.norm(star - psf) < _MOST_DIFFERENCE * np.linalg.norm(psf):
            files.table.refuse(
                "psf_stars",
                f"star {number} is unlike the PSF. Each plane must hold one star on the image's "
                "pixels, with no sky",
            )
        stars.append(star)
    return np.array(stars)


def _variance(files: DataFiles, psf: Array) -> Array:
    """Return the variance of each pixel of the PSF, on the image's pixels."""
    variance = files.whole("psf_variance")
    if not (np.isfinite(variance).all() and variance.min() >= 0):
        files.table.refuse("psf_variance", "must be finite, and not negative")
    if not all(n % 2 for n in variance.shape):
        files.table.refuse("psf_variance", "its sides must be odd, with the star in the middle")
    if files.psf_sampling > 1 and variance.shape == files.opened["psf"].shape and variance.any():
        rms = np.sqrt(variance)  # on the PSF's own pixels, whose errors go together within a pixel
        variance = np.square(rms.sum() * psf_kernel(rms, files.psf_sampling, psf.shape))
    if variance.max() > psf.max() ** 2:
        files.table.refuse(
            "psf_variance",
            f"its rms of {variance.max() ** 0.5:.3g} exceeds the PSF's peak, {psf.max():.3g}. It "
            "must be that of a PSF of unit sum, on its own pixels or the image's",
        )
    return _framed(variance, psf.shape)


def _framed(picture: Array, shape: tuple[int, ...]) -> Array:
    """Cut or pad a picture with odd sides to a shape, about its middle."""
    padded = np.pad(picture, [(n // 2, n // 2) for n in shape])
    row, column = (n // 2 for n in picture.shape)
    return padded[row : row + shape[0], column : column + shape[1]].copy()
