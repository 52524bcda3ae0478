"""The keys of `[data]` that say how far the PSF may be wrong."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from slit_hpc.data.files import DataFiles
from slit_hpc.data.psf.kernel import fine_position, psf_kernel
from slit_hpc.data.table import Table
from slit_hpc.model.arrays import Array
from slit_hpc.model.observation import PsfError

PSF_ERROR_KEYS = ("psf_error", "psf_stars", "psf_variance")
SMOOTH_ERRORS = ("width", "ellipticity", "wings")

_LARGEST = 0.3  # beyond which the image is far from linear in the error
_CENTRED = 0.01  # pixels, by which a star may be off and stay as it is
_UNLIKE = 0.6  # of the PSF's norm, by which a stamp may differ from it and still be a star


def read_psf_error(files: DataFiles, psf: Array) -> PsfError | None:
    """None for a PSF that is taken as exact."""
    table, error = files.table, PsfError(0.0, 0.0, 0.0)
    given = table.content.get("psf_error", True)
    if isinstance(given, Mapping):
        own = Table(table.name("psf_error"), given, SMOOTH_ERRORS)
        sizes = [own.number(k, 0, _LARGEST, getattr(PsfError(), k)) for k in SMOOTH_ERRORS]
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
    stamps = np.split(files.whole("psf_stars"), files.opened["psf_stars"].planes)
    own, stars = np.subtract(fine_position(psf), np.array(psf.shape) // 2), []
    for number, stamp in enumerate(stamps, start=1):
        if not (np.isfinite(stamp).all() and stamp.sum() > 0):
            files.table.refuse("psf_stars", f"star {number} must be finite, with a positive sum")
        centre, middle = fine_position(stamp) - own, np.array(stamp.shape) // 2
        row, column = middle if np.abs(centre - middle).max() < _CENTRED else centre
        star = _framed(psf_kernel(stamp, 1, psf.shape, centre=(row, column)), psf.shape)
        # Beyond a small stamp, nothing is known against the PSF.
        known = _framed(np.ones(np.array(stamp.shape) - 1 | 1), psf.shape) > 0
        star = np.where(known, star * psf[known].sum() / star[known].sum(), psf)
        if not np.linalg.norm(star - psf) < _UNLIKE * np.linalg.norm(psf):
            files.table.refuse(
                "psf_stars",
                f"star {number} is unlike the PSF. Each plane must hold one star on the image's "
                "pixels, with no sky",
            )
        stars.append(star)
    return np.array(stars)


def _variance(files: DataFiles, psf: Array) -> Array:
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
    """An odd-sized one, cut or padded about its middle."""
    padded = np.pad(picture, [(n // 2, n // 2) for n in shape])
    row, column = (n // 2 for n in picture.shape)
    return padded[row : row + shape[0], column : column + shape[1]].copy()
