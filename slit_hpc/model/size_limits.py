"""Limits on sizes, which refuse a job that is beyond any real use before it exhausts the memory."""

import math

import numpy as np

from slit_hpc.errors import InputError
from slit_hpc.model.job import Job

MAX_IMAGE_SIDE = 5_000  # pixels
MAX_SOURCE_SIDE = 12_000  # source pixels
MAX_WALKERS = 20_000
_BYTES_PER_IMAGE_PIXEL = 250
_BYTES_PER_SOURCE_PIXEL = 150


def check_image_size(shape: tuple[int, ...], advice: str) -> None:
    """Refuse an image with more pixels than a square of the largest side."""
    if math.prod(shape) > MAX_IMAGE_SIDE**2:
        memory = _gigabytes(math.prod(shape) * _BYTES_PER_IMAGE_PIXEL)
        raise InputError(
            f"{shape[1]} x {shape[0]} pixels would take about {memory} of memory on each rank; the "
            f"limit is {MAX_IMAGE_SIDE} x {MAX_IMAGE_SIDE}. {advice}"
        )


def source_pixels(job: Job, r_pix: float) -> float:
    """Roughly the number of pixels in all of a job's source grids together.

    Where the job gives no size for the source, a grid is taken to be as large as its image's mask.
    """
    total = 0.0
    for observation in (b.observation for b in job.bands.values() if not b.settings.same_source_as):
        if job.source.size is not None:
            width = height = job.source.size / observation.grid.pixel_scale
        else:
            width, height = (
                int(np.ptp(np.flatnonzero(observation.mask.any(a)))) + 1 for a in (0, 1)
            )
        total += width * r_pix * height * r_pix
    return total


def memory_needed(job: Job, r_pix: float) -> float:
    """Roughly the number of bytes that one rank needs for its arrays."""
    pixels = sum(band.observation.image.size for band in job.bands.values())
    return pixels * _BYTES_PER_IMAGE_PIXEL + source_pixels(job, r_pix) * _BYTES_PER_SOURCE_PIXEL


def check_source_grid(job: Job, r_pix: float) -> None:
    """Refuse a resolution below the image's, or one that makes the source grid too large."""
    if not (isinstance(r_pix, int | float | np.number) and 1 <= float(r_pix) < math.inf):
        raise InputError(
            f"r_pix = {r_pix!r}: must be a number, at least 1 (image pixel / source pixel)"
        )
    pixels = source_pixels(job, r_pix)
    if pixels > MAX_SOURCE_SIDE**2:
        side = f"{math.sqrt(pixels):.6g}".partition(".")[0] if pixels < 1e12 else "over a million"
        raise InputError(
            f"r_pix = {r_pix:g}: a source grid {side} pixels across would take about "
            f"{_gigabytes(memory_needed(job, r_pix))} of memory on each rank; the limit is "
            f"{MAX_SOURCE_SIDE} across. Lower r_pix or source.size, or tighten the mask"
        )


def check_walkers(job: Job, walkers: int) -> None:
    """Refuse an ensemble too small to span the parameters, or too large to store."""
    n = len(job.free())
    if walkers < 2 * n:
        raise InputError(f"walkers = {walkers}: {n} free parameters need at least {2 * n}")
    if walkers > MAX_WALKERS:
        steps = job.sampler.max_steps
        raise InputError(
            f"walkers = {walkers}: a chain of {steps} steps would take about "
            f"{_gigabytes(8 * walkers * steps * (n + 1))} of memory; the limit is {MAX_WALKERS}"
        )


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size < 1e18 else f"{size / 1e9:.1e} GB"
