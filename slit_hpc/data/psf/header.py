"""What the headers say of a PSF's pixels: their size, their orientation and their response."""

import math
from typing import NamedTuple

import numpy as np
from astropy.io import fits

from slit_hpc.data.files import DataFiles
from slit_hpc.data.fits import wcs
from slit_hpc.data.table import is_number
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid

SAME_PIXELS = 0.01  # the tolerance in the ratio of two pixels' sizes, and in radians of turn
_ROLLS = "PA_V3", "ROLL_REF"  # of HST, JWST and Roman: degrees east of north of the V3 axis
_DATES = "DATE-OBS", "EXPSTART", "MJD-OBS"
_SAME_FIELD = 0.5  # degrees, within which a star may come from the lens's own exposure


class Sampling(NamedTuple):
    """How a PSF's picture lies on the image's pixels."""

    ratio: float | None = None  # its pixels along one of the image's, if a header says
    turn: Array | None = None  # the step in its (column, row) for each such step of the image's
    detector: float = 0.0  # its pixels along one of the camera's, if a header says
    is_effective: bool = False  # whether it holds the response of the camera's pixel already


def stated_sampling(files: DataFiles, grid: PixelGrid) -> Sampling:
    """Return how the PSF's pixels lie on the image's, as far as the two headers say."""
    header, image_header = files.header("psf"), files.header("image")
    if "DET_YX0" in header:
        return _of_grid(files, grid)
    detector = _positive(header, "DET_SAMP") if files.opened["psf"].extension == "OVERDIST" else 0
    psf_matrix, image = wcs.stated_matrix(header), wcs.stated_matrix(image_header)
    if psf_matrix is None:
        if card := wcs.scale_card(header):
            is_copy = header[card] == image_header.get(
                card
            )  # of the header that the star was cut from
            return Sampling(1.0 if is_copy else grid.pixel_scale / header[card], None, detector)
        return Sampling(_positive(header, "OVERSAMP") or None, None, detector)
    relative = np.linalg.solve(psf_matrix, grid.matrix if image is None else image)
    ratio = PixelGrid((1, 1), relative).pixel_scale
    if image is not None and (wcs.sky_wcs(header) is None) == (wcs.sky_wcs(image_header) is None):
        if (roll := _roll_between(header, image_header, psf_matrix, image)) is None:
            return Sampling(ratio, None, detector)
        cos, sin = math.cos(roll), math.sin(roll)
        turn = np.linalg.solve(psf_matrix, np.array([[cos, -sin], [sin, cos]]) @ image) / ratio
        return Sampling(
            ratio, None if np.abs(turn - np.eye(2)).max() < SAME_PIXELS else turn, detector
        )
    if (angle := math.asin(min(abs(relative[1, 0] / ratio), 1))) > SAME_PIXELS:
        files.notes.append(
            f"the PSF's WCS is turned by {math.degrees(angle):.0f} degrees, and the image has none "
            "to compare it with. The PSF is used as it is, so see that it lies like the image"
        )
    return Sampling(ratio, None, detector)


def _of_grid(files: DataFiles, grid: PixelGrid) -> Sampling:
    """Return the sampling of a file from STPSF's `psf_grid`.

    Its pictures are smoothed over the detector's pixel already. It states no pixel scale, but its
    field spans FOV arcseconds, or FOVPIXEL pixels of the detector.
    """
    header = files.header("psf")
    field, pixels = _positive(header, "FOV"), _positive(header, "FOVPIXEL")
    sampling = _positive(header, "DET_SAMP") or _positive(header, "OVERSAMP") or 1.0
    if pixels == files.opened["psf"].shape[1]:
        sampling = 1.0
    scale = field / pixels if field and pixels else grid.pixel_scale
    return Sampling(grid.pixel_scale / scale * sampling, None, sampling, True)


def _roll_between(
    star: fits.Header, lens: fits.Header, psf_matrix: Array, image: Array
) -> float | None:
    """The telescope's roll at the lens less that at the star, in radians east of north.

    A PSF is fixed to the telescope, so on the sky it turns by this angle. None means that the star
    comes from another visit at an unknown roll, and is best left as it lies on its pixels.
    """
    rolls = [next((h[c] for c in _ROLLS if is_number(h.get(c))), None) for h in (star, lens)]
    if rolls[0] is not None and rolls[1] is not None:
        return math.radians(rolls[1] - rolls[0])
    if np.linalg.det(psf_matrix) * np.linalg.det(image) < 0:  # one was mirrored, which no roll does
        return 0.0
    if any(str(star[c])[:10] != str(lens[c])[:10] for c in _DATES if c in star and c in lens):
        return None
    # A pipeline turns an image to the north, or else leaves it in the frame of the camera.
    is_north_up = any(abs(m[0, 1]) < SAME_PIXELS * m[1, 1] for m in (psf_matrix, image))
    if "TELESCOP" in star and not is_north_up:
        return None
    here, there = (wcs.sky_wcs(header) for header in (star, lens))
    if here is None or there is None:
        return 0.0
    apart = here.pixel_to_world(0, 0).separation(there.pixel_to_world(0, 0))
    return 0.0 if apart.deg < _SAME_FIELD else None


def _positive(header: fits.Header, card: str) -> float:
    """The card's value, or 0 if it has none above 0."""
    value = header.get(card)
    return float(value) if is_number(value) and value > 0 else 0.0
