"""The pixels that a `[data]` table fits: by its regions, its mask, and the pipeline's flags."""

import os

import numpy as np

from slit_hpc.data.files import DataFiles
from slit_hpc.data.fits.flags import ANY_FLAG, bad_bits, flagged
from slit_hpc.data.fits.images import OpenImage, open_image
from slit_hpc.data.masks.ds9 import ds9_mask
from slit_hpc.data.masks.shapes import region_mask
from slit_hpc.data.spelling import spelt_with
from slit_hpc.data.text import MAX_BYTES, decoded
from slit_hpc.errors import InputError
from slit_hpc.model.arrays import Array
from slit_hpc.model.band import Band
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Job
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.model.settings.noise import NOISE

MASK_KEYS = ("mask", "invert_mask", "region")
# A mask that fits more than this share of the circle of multiple images surely holds the ring.
_SPARSE_SHARE = 0.3
# Fitted pixels lie to one side of the lens if the mean of their unit vectors is longer than this.
_ONE_SIDED = 0.9


def read_mask(files: DataFiles, grid: PixelGrid) -> Array:
    """True where the table's regions and its mask let a pixel be fitted."""
    table = files.table
    table.only(["invert_mask"], "mask" in table, "with a mask file")
    mask = region_mask(table, "region", grid)
    if not mask.any():
        table.refuse("region", "selects no pixel; positions are arcseconds from the image's centre")
    return mask & (_chosen(files) if "mask" in table else True)


def flagged_pixels(files: DataFiles) -> dict[str, Array]:
    """Return the pixels that the image's own file flags as bad, under a phrase for a note."""
    if not (name := files.companion("mask")):
        return {}
    with files.blame("image"), open_image(name, "mask", target=files.target) as opened:
        if opened.shape != files.full_shape:
            return {}
        bits, flags = _bad_bits(opened), files.cut(opened)
    if bits is None and "mask" not in files.table and flags.any():
        # CCDData leaves no other trace if it has no uncertainty, and others mark what is good.
        if opened.is_bare_mask and np.mean(flags != 0) < 0.5:
            bits = ANY_FLAG
        else:
            files.notes.append(
                f"[{name.extension}] of the image's file does not say what it marks, and is not "
                "used. To use it, give it as data.mask"
            )
    return {} if bits is None else {f"[{name.extension}] flags as bad": flagged(flags, bits)}


def _bad_bits(opened: OpenImage) -> int | None:
    """Return the bits that mark a bad pixel, or None if the mask is not a pipeline's flags."""
    return ANY_FLAG if opened.from_ccddata and opened.role == "mask" else bad_bits(opened.header)


def _chosen(files: DataFiles) -> Array:
    """Return True where the table's `mask` lets a pixel be fitted."""
    table = files.table
    values = _drawn(files)
    if values is None:
        values = files.aligned("mask")
        if (bits := _bad_bits(files.opened["mask"])) is not None:
            return ~flagged(values, bits)  # whose meaning `invert_mask` cannot change
    chosen = ((values != 0) != table.flag("invert_mask")) & ~np.isnan(values)
    if not chosen.any():
        table.refuse("mask", f"selects no pixel; {_polarity(spelt_with('invert_mask', True))}")
    rim = np.concatenate([chosen[0], chosen[-1], chosen[:, 0], chosen[:, -1]])
    if "invert_mask" not in table and rim.all() and chosen.mean() < 0.7:
        files.notes.append(_doubt(chosen))
    return chosen


def _drawn(files: DataFiles) -> Array | None:
    """Return the mask that the table's DS9 region file draws, or None if it names no such file."""
    value = files.table["mask"]
    if not isinstance(value, str | os.PathLike):
        return None
    with files.blame("mask"):
        path = files.located("mask").path
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES)
        if path.suffix.lower() not in (".reg", ".ds9") and b"Region file" not in raw[:80]:
            return None
        drawn = ds9_mask(decoded(raw), files.header("image"), files.window)
        return files.record("mask", drawn.astype(float))


def _doubt(fitted: Array) -> str:
    return f"is data.mask inverted? It fits {fitted.mean():.1%} of the image; {_polarity()}"


def _polarity(switch: str = "data.invert_mask = true") -> str:
    return f"non-zero means fitted, unless {switch}"


def polarity_doubts(job: Job, band: Band) -> list[str]:
    """Return a warning if an image's mask seems to be inverted, and refuse it if it surely is.

    A mask in which 1 means excluded selects the neighbours, which lie away from the ring.
    """
    space, observation = ParameterSpace(job), band.observation
    lenses = [s.values for s in space.values(space.start).mass if s.values.get("theta_E")]
    if "mask" not in band.origin.data or "invert_mask" in band.origin.data or not lenses:
        return []
    lens, (x, y) = max(lenses, key=lambda values: values["theta_E"]), observation.grid.coordinates()
    z = x + 1j * y - complex(lens.get("center_x", 0), lens.get("center_y", 0))
    near = np.abs(z) < NOISE.multiple_image_radius * lens["theta_E"]
    if not near.any() or observation.mask[near].mean() > _SPARSE_SHARE:
        return []
    share = near[observation.mask].mean()
    if share < NOISE.refused_mask_share:
        raise InputError(
            f"data.mask fits pixels away from the lens: only {share:.0%} of them lie within "
            f"{NOISE.multiple_image_radius} Einstein radii. If 1 means excluded, set "
            "data.invert_mask = true; if the mask is right, set it to false"
        )
    one_sided = abs(np.exp(1j * np.angle(z[observation.mask])).mean()) > _ONE_SIDED
    return [_doubt(observation.mask)] if share < NOISE.doubted_mask_share or one_sided else []
