"""The pixels of a mask that the search for the lens has left out, and that the user has not.

They are noted in the mask's own header, so that another search can free them again. Every other
zero of the mask is the user's, also one that was put there later.
"""

import base64
import zlib
from pathlib import Path

import numpy as np
from astropy.io import fits

from slit_hpc.model.arrays import Array

_CARD = "BYSEARCH"


def mark_pixels(header: fits.Header, pixels: Array) -> None:
    """Note in a mask's header that the search left out the `pixels` that are True."""
    header[_CARD] = base64.b64encode(zlib.compress(np.packbits(pixels).tobytes())).decode()


def is_marked(path: Path) -> bool:
    """Whether a file is a mask that a search wrote."""
    try:
        return _CARD in fits.getheader(path)
    except OSError:
        return False


def marked_pixels(header: fits.Header, shape: tuple[int, int]) -> Array | None:
    """Return the pixels that `mark_pixels` noted, or None if the header has none of this shape."""
    count = shape[0] * shape[1]
    length = -(-count // 8)
    try:
        packed = zlib.decompressobj().decompress(base64.b64decode(header[_CARD]), length + 1)
    except (KeyError, TypeError, ValueError, zlib.error):
        return None
    bits = np.unpackbits(np.frombuffer(packed, np.uint8), count=count)
    return bits.reshape(shape).astype(bool) if len(packed) == length else None
