"""Which of a pipeline's flags mean that a pixel's value is not to be trusted."""

import numpy as np
from astropy.io import fits

from slit_hpc.model.arrays import Array

ANY_FLAG = -1
# The mask planes of the HSC and Rubin pipelines, in their older and their newer spelling. Those
# that are not listed, such as DETECTED, only describe a pixel.
_BAD = (
    *("BAD", "SAT", "SATURATED", "EDGE", "DETECTION_EDGE", "SUSPECT"),
    *("NO_DATA", "UNMASKEDNAN", "UNMASKED_NAN"),
)
# On a coadd these mean "in some visit", and the pixel is as good as its neighbours.
_BAD_IN_ONE_VISIT = ("CR", "COSMIC_RAY", "INTRP", "INTERPOLATED")
# The planes that coaddition defines, by which a coadd is recognised.
_OF_COADDS = ("CLIPPED", "REJECTED", "INEXACT_PSF", "SENSOR_EDGE", "CELL_EDGE")
_JWST_DO_NOT_USE = 1


def bad_bits(header: fits.Header) -> int | None:
    """The sum of the bits that mark a bad pixel, or None if the header describes no flags."""
    if planes := _planes(header):
        is_visit = "visit" in str(header.get("LSST BUTLER DATASETTYPE", ""))
        is_coadd = not is_visit and any(name in planes for name in _OF_COADDS)
        names = _BAD if is_coadd else _BAD + _BAD_IN_ONE_VISIT
        return sum({planes[name] for name in names if name in planes})
    if header.get("EXTNAME") == "DQ":
        return _JWST_DO_NOT_USE if header.get("TELESCOP") == "JWST" else ANY_FLAG
    return None


def flagged(flags: Array, bits: int) -> Array:
    """True where any of those bits is set, or where the flags themselves are blank."""
    whole = np.nan_to_num(flags, posinf=0, neginf=0).astype(np.int64)
    return ~np.isfinite(flags) | (whole & bits != 0)


def _planes(header: fits.Header) -> dict[str, int]:
    """Each plane's bit mask, from cards like MP_SAT = 1, or MSKN0003 with MSKM0003 = 8."""
    planes = {}
    for card in header:
        if card.startswith("MP_") and isinstance(bit := header[card], int) and 0 <= bit < 63:
            planes[card.removeprefix("MP_")] = 1 << bit
        elif card.startswith("MSKN"):
            mask = header.get(card.replace("MSKN", "MSKM"))
            if isinstance(mask, int) and 0 < abs(mask) < 1 << 62:
                planes[str(header[card]).strip().upper()] = abs(mask)
    return planes
