"""The PSF of a `[data]` table, brought onto the image's pixels as its header says."""

import math

import numpy as np

from slit_hpc.io.fits import wcs
from slit_hpc.io.jobfile.data_files import DataFiles
from slit_hpc.io.jobfile.preparation.psf import (
    FINER,
    core_position,
    count_stars,
    effective_psf,
    fine_position,
    psf_kernel,
    turned,
)
from slit_hpc.io.jobfile.table import is_number
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.observation import EffectivePsf

PSF_KEYS = ("psf", "psf_supersampling", "psf_effective", "psf_header", "recenter_psf")
_WITH_DETECTOR = ("OVERDIST", "DET_DIST")  # of STPSF, whose first extension is the optics alone
_SAME = 0.01  # in the ratio of two pixels' sizes, and in radians between their axes
_ROUNDED = 0.1  # by which a whole number may differ from that ratio, and still mean it
_RATIOS = 0.25, 100.0
OFF_CENTRE = 0.1  # image pixels: about as well as a position is known on the sky
_OVERRIDE = "If its header is wrong, set data.psf_header = false"


def read_psf(files: DataFiles, grid: PixelGrid) -> tuple[Array, EffectivePsf | None]:
    """Odd-sized, with unit sum; and at finer offsets, if the sky is to be blurred first."""
    table = files.table
    given = table.whole("psf_supersampling", 1, 100) if "psf_supersampling" in table else None
    psf = files.whole("psf", _WITH_DETECTOR[::-1] if given == 1 else _WITH_DETECTOR)
    _check_pixels(files, psf)
    factor, detector = float(given or 1), 0.0
    if "psf_header" not in table or table.flag("psf_header"):
        ratio, turn = _stated_sampling(files, grid)
        factor = _factor(files, given, ratio)
        if turn is not None and (given != 1 or abs(factor / (ratio or 1) - 1) < _ROUNDED):
            psf = turned(psf, turn)
            _say(files, "the PSF's WCS, by which it was turned to match the image")
        if files.opened["psf"].extension == "OVERDIST" and factor > 1:
            detector = _number(files, "DET_SAMP") or 0.0
    files.psf_sampling = factor
    if "psf_effective" not in table and factor < FINER:
        source = "the PSF's pixels, which are the image's and so hold their response"
        files.imply("psf_effective", True, source)

    def kernels(centre: tuple[float, float] | None) -> tuple[Array, EffectivePsf | None]:
        if not (table.flag("psf_effective") or factor >= FINER):
            return psf_kernel(psf, factor, grid.shape, detector=detector, centre=centre), None
        box = 1 if table.flag("psf_effective") else max(factor, detector)
        effective = effective_psf(psf, factor, grid.shape, box=box, centre=centre)
        return effective.on_pixels(), effective

    as_given = kernels(None)
    if "recenter_psf" not in table and (offset := offset_of(as_given[0])) > OFF_CENTRE:
        files.imply("recenter_psf", True, f"the PSF's core, {offset:.2f} pixels from its middle")
    if table.flag("recenter_psf"):
        return kernels(fine_position(psf))
    if factor == 1 and (psf.shape[0] % 2 == 0 or psf.shape[1] % 2 == 0):
        files.notes.append("the PSF has an even side, and was centred on an odd grid")
    return as_given


def offset_of(psf: Array) -> float:
    """From the picture's middle to its core, in pixels."""
    return math.dist(fine_position(psf), (np.array(psf.shape) - 1) / 2)


def _check_pixels(files: DataFiles, psf: Array) -> None:
    table = files.table
    if bad := np.count_nonzero(~np.isfinite(psf)):
        table.refuse("psf", f"{bad} pixels are NaN or infinite")
    if not psf.sum() > 0.05 * np.abs(psf).sum():
        table.refuse("psf", f"its sum is {psf.sum():g}, but a PSF is mostly positive")
    offset = np.abs(np.subtract(core_position(psf), (np.array(psf.shape) - 1) / 2))
    if np.any(offset > np.maximum(np.array(psf.shape) / 4, 1)):
        table.refuse("psf", f"its peak is {offset.max():.0f} pixels from its middle; centre it")
    if (count := count_stars(psf)) > 1:
        table.refuse("psf", f"it holds {count} stars or stamps; cut out the one nearest the lens")


def _number(files: DataFiles, card: str) -> float | None:
    value = files.header("psf").get(card)
    return float(value) if is_number(value) and value > 0 else None


def _stated_sampling(files: DataFiles, grid: PixelGrid) -> tuple[float | None, Array | None]:
    """By the headers: the PSF's pixels in one of the image's, and any turn between their axes."""
    header, theirs = files.header("psf"), files.header("image")
    own, image = wcs.stated_matrix(header), wcs.stated_matrix(theirs)
    if own is None:
        if card := wcs.scale_card(header):
            is_copy = header[card] == theirs.get(card)  # of the header that the star was cut from
            return 1.0 if is_copy else grid.pixel_scale / header[card], None
        return _number(files, "OVERSAMP"), None
    relative = np.linalg.solve(own, grid.matrix if image is None else image)
    ratio = PixelGrid((1, 1), relative).pixel_scale
    turn = relative / ratio
    if image is not None and (wcs.sky_wcs(header) is None) == (wcs.sky_wcs(theirs) is None):
        return ratio, None if np.abs(turn - np.eye(2)).max() < _SAME else turn
    if (angle := math.degrees(math.asin(min(abs(turn[1, 0]), 1)))) > math.degrees(_SAME):
        files.notes.append(
            f"the PSF's WCS is turned by {angle:.0f} degrees, and the image has none to compare it "
            "with. The PSF is used as it is, so see that it lies like the image"
        )
    return ratio, None


def _factor(files: DataFiles, given: int | None, ratio: float | None) -> float:
    if ratio is None:
        return given or 1
    claim = f"by the PSF's header, {ratio:.3g} of its pixels span one of the image's"
    if given and abs(ratio / given - 1) > _ROUNDED:
        if given > 1:
            files.table.refuse("psf_supersampling", f"{claim}. Leave this key out. {_OVERRIDE}")
        files.notes.append(f"data.psf_supersampling = 1 is used, though {claim}")
        return 1
    if not _RATIOS[0] <= ratio <= _RATIOS[1]:
        files.table.refuse("psf", f"{claim}; allowed: {_RATIOS[0]} to {_RATIOS[1]:g}. {_OVERRIDE}")
    if abs(ratio / max(round(ratio), 1) - 1) < _SAME:
        ratio = round(ratio)
    if ratio != (given or 1):
        _say(files, f"the PSF's header, by which it was resampled from {ratio:.3g} to a pixel")
    return ratio


def _say(files: DataFiles, source: str) -> None:
    if "psf_header" in files.implied or "psf_header" not in files.table:
        files.imply("psf_header", True, source)
        files.notes.append(f"used {source}. {_OVERRIDE}")
