"""The PSF of a `[data]` table, brought onto the image's pixels as its header says."""

import math
from dataclasses import replace

import numpy as np

from slit_hpc.data.doubts import centring_doubts
from slit_hpc.data.files import DataFiles
from slit_hpc.data.psf.header import SAME_PIXELS, Sampling, stated_sampling
from slit_hpc.data.psf.kernel import (
    core_position,
    count_stars,
    effective_psf,
    fine_position,
    offset_of,
    psf_kernel,
    turned,
)
from slit_hpc.data.psf.sharpness import sharpness
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.observation import EffectivePsf, Observation
from slit_hpc.model.settings.noise import NOISE

_SAMPLING_KEYS = "psf_supersampling", "psf_effective", "psf_header"
PSF_KEYS = ("psf", *_SAMPLING_KEYS, "recenter_psf")
_WITH_DETECTOR = ("OVERDIST", "DET_DIST")  # of STPSF, whose first extension is the optics alone
_ROUNDED = 0.1  # the fraction by which a stated supersampling may differ from the header's
_RATIOS = 0.25, 100.0  # the range of PSF pixels per image pixel that a header may state
_FACTORS = 2, 3, 4, 5, 6  # the supersamplings that are tried if only the image shows one
_OVERRIDE = "If its header is wrong, set data.psf_header = false"


def read_psf(files: DataFiles, grid: PixelGrid) -> tuple[Array, EffectivePsf | None]:
    """Return the PSF on the image's pixels, with odd sides and unit sum, and its effective PSF.

    The effective PSF is None unless the sky is to be blurred before it is binned. A file from STPSF
    is read from the extension that has the detector's effects.
    """
    table = files.table
    given = table.whole("psf_supersampling", 1, 100) if "psf_supersampling" in table else None
    psf = files.whole("psf", _WITH_DETECTOR[::-1] if given == 1 else _WITH_DETECTOR)
    psf = np.mean(np.split(psf, files.opened["psf"].planes), axis=0)  # of a grid over a detector
    _check_pixels(files, psf)
    factor, stated = float(given or 1), Sampling()
    if table.flag("psf_header", True):
        stated = stated_sampling(files, grid)
        factor = _factor(files, given, stated.ratio)
        if stated.turn is not None and (
            given != 1 or abs(factor / (stated.ratio or 1) - 1) < _ROUNDED
        ):
            psf = turned(psf, stated.turn)
            _say(files, "the PSF's WCS, by which it was turned to match the image")
    files.psf_sampling = factor
    if "psf_effective" not in table and factor < NOISE.psf_summed_sampling:
        source = "the PSF's sampling: at the image's pixel size, it includes a pixel's blur"
        files.imply("psf_effective", True, source)
    detector = stated.detector if factor > 1 else 0.0

    def kernels(centre: tuple[float, float] | None) -> tuple[Array, EffectivePsf | None]:
        if not (table.flag("psf_effective") or factor >= NOISE.psf_summed_sampling):
            width = 0 if stated.is_effective else detector
            return psf_kernel(psf, factor, grid.shape, detector=width, centre=centre), None
        box = 1 if table.flag("psf_effective") else max(factor, detector)
        if stated.is_effective:  # the squares of two boxes' widths add up
            box = math.sqrt(max(box**2 - detector**2, 0) + 1)
        effective = effective_psf(psf, factor, grid.shape, box=box, centre=centre)
        return effective.on_pixels(), effective

    as_given = kernels(None)
    if "recenter_psf" not in table and (offset := offset_of(as_given[0])) > NOISE.psf_off_centre:
        source = f"the PSF's core, which lies {offset:.2f} pixels from its middle"
        files.imply("recenter_psf", True, source)
    if table.flag("recenter_psf"):
        return kernels(fine_position(psf))
    if factor == 1 and (psf.shape[0] % 2 == 0 or psf.shape[1] % 2 == 0):
        files.notes.append("the PSF has an even side, and was centred on an odd grid")
    files.notes += centring_doubts(as_given[0], grid.pixel_scale)
    return as_given


def settle_psf(files: DataFiles, observation: Observation) -> Observation:
    """Take a PSF as supersampled if nothing states its pixels, and the image is far sharper.

    The image only bounds the PSF's width from above, so the least factor that fits it is taken.
    """
    table = files.table
    if any(key in table and key not in files.implied for key in _SAMPLING_KEYS):
        return observation
    if not sharpness(observation).is_certain or stated_sampling(files, observation.grid).ratio:
        return observation
    notes = [note for note in files.notes if not note.startswith("the PSF")]
    for factor in _FACTORS:
        for key in {"psf_effective", "recenter_psf"} & files.implied.keys():
            del files.implied[key], table.content[key]
        source = "the image, which is too sharp for the PSF unless that has finer pixels"
        files.imply("psf_supersampling", factor, source)
        psf, effective = read_psf(files, observation.grid)
        observation = replace(observation, psf=psf, effective_psf=effective)
        if not sharpness(observation).is_certain:
            break
    guess = (
        f"the image is sharper than its PSF, which was taken to have {factor} pixels to one of the "
        "image's, though it may have more. Check that, and state it as data.psf_supersampling"
    )
    files.notes[:] = [*notes, guess]
    files.guesses.append(guess)
    return observation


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


def _factor(files: DataFiles, given: int | None, ratio: float | None) -> float:
    """Return the PSF pixels per image pixel, from the `given` key and the header's `ratio`."""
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
    if abs(ratio / max(round(ratio), 1) - 1) < SAME_PIXELS:
        ratio = round(ratio)
    if ratio != (given or 1):
        _say(files, f"the PSF's header, by which it was resampled from {ratio:.3g} to a pixel")
    return ratio


def _say(files: DataFiles, source: str) -> None:
    if "psf_header" in files.implied or "psf_header" not in files.table:
        files.imply("psf_header", True, source)
        files.notes.append(f"used {source}. {_OVERRIDE}")
