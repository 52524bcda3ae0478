"""The keys of `[data]` that match the noise to the image, and describe its correlation."""

from contextlib import suppress
from dataclasses import replace
from functools import cache, partial

import numpy as np

from slit_hpc.data.files import DataFiles
from slit_hpc.data.fits.zeros import filled_with_zeros
from slit_hpc.data.masks.shapes import region_mask
from slit_hpc.data.noise.correlation import positive_definite, spectrum
from slit_hpc.data.noise.growth_keys import grown_noise
from slit_hpc.data.noise.reader import GivenNoise, is_measured_key, rounded
from slit_hpc.data.noise.ripple_keys import with_ripples
from slit_hpc.data.noise.ripples import measure_ripples
from slit_hpc.data.noise.sky import SkyNoise, measure_sky, without_markers
from slit_hpc.errors import InputError
from slit_hpc.model.arrays import Array
from slit_hpc.model.observation import Observation
from slit_hpc.model.settings.noise import NOISE

SKY_KEYS = ("correlation", "noise_scale", "sky_region", "sky_image")
_NEGLIGIBLE_RESCALING = 0.015  # as a share of a noise that was rebuilt here
_LARGEST_KERNEL = 201  # pixels along a side
_REPAIRABLE = -0.25  # the lowest power that cutting off or rounding a true kernel can leave


def settle_noise(
    files: DataFiles, observation: Observation, given: GivenNoise, valid: Array
) -> Observation:
    """Bring the noise into line with the image: its growth, its scale, its kernel, its ripples.

    A key that the table leaves out changes the noise only where the image contradicts it.
    """
    table = files.table
    measured = [key for key in SKY_KEYS[:2] if is_measured_key(table, key)]
    table.only(SKY_KEYS[2:], bool(measured), 'with correlation = "sky" or noise_scale = "sky"')
    table.only(["sky_region"], "sky_image" not in table, "to the lens's image, not to sky_image")
    if "noise_scale" not in table:
        observation = _without_huge_noise(observation)

    sky_under = partial(_measure, files, observation)
    sound = without_markers(observation.image, observation.noise, valid)
    ripples = cache(partial(measure_ripples, observation.image, observation.noise, sound))
    grown = grown_noise(files, observation, given, sound, sky_under, ripples)
    noise = observation.noise if grown is None else grown
    sky = sky_under(noise, valid) if measured else None
    if sky and "noise_scale" not in table:
        noise = noise * _default_scale(files, sky, given, is_rebuilt=grown is not None)
    elif sky and "noise_scale" in measured:
        noise = noise * sky.rms
    elif "noise_scale" in table and not table.is_off("noise_scale"):
        noise = noise * table.positive("noise_scale")
    if sky and sky.is_correlated and "correlation" not in table:
        files.imply("correlation", "sky", "the sky, whose noise is correlated between pixels")
    kernel = None
    if "correlation" in table and not table.is_off("correlation"):
        kernel = sky.correlation if sky and "correlation" in measured else _kernel(files)
    observation = replace(observation, noise=noise, correlation=kernel)
    return with_ripples(files, observation, sound, ripples)


def _without_huge_noise(observation: Observation) -> Observation:
    """Mask the pixels that a pipeline has marked as bad by giving them a huge noise."""
    sound = observation.noise < NOISE.huge_noise_factor * np.percentile(
        observation.noise[observation.mask], 5
    )
    return replace(
        observation,
        mask=observation.mask & (sound | (observation.noise < np.abs(observation.image))),
    )


def _default_scale(files: DataFiles, sky: SkyNoise, given: GivenNoise, is_rebuilt: bool) -> float:
    """Return the noise's factor if the table has no `noise_scale`. It is 1 if the sky agrees."""
    table, scale = files.table, rounded(sky.rms)
    if "weight_scale" in table and "weight_scale" not in files.implied:
        return 1.0
    if given.is_measured and is_rebuilt:
        first = table["background_rms"]
        files.imply("background_rms", rounded(first * sky.rms), f"{sky.pixels} pixels of sky")
        return table["background_rms"] / first
    is_ours = is_rebuilt and "noise_growth" in files.implied
    if abs(scale - 1) <= (_NEGLIGIBLE_RESCALING if is_ours else sky.margin):
        return 1.0
    if table.is_off("correlation") and sky.is_spread():
        return 1.0
    source = f"{sky.pixels} pixels of sky, whose rms is {scale:g} times the given noise"
    files.imply("noise_scale", scale, source)
    if abs(scale - 1) > sky.margin:
        files.notes.append(
            f"the noise was multiplied by {scale:g} to match the sky's rms. To state that, set "
            f"data.noise_scale = {scale:g}; to keep it as given, set it to false"
        )
    return scale


def _measure(
    files: DataFiles, observation: Observation, noise: Array, valid: Array
) -> SkyNoise | None:
    """Measure the sky in units of `noise`, on the pixels or in the file that the table names.

    If too little sky shows, that is an error where the table asks for the measurement. Otherwise
    None is returned.
    """
    table, image = files.table, observation.image
    asking = (key for key in SKY_KEYS[:2] if key in table and is_measured_key(table, key))
    key = next(asking, None)
    if "sky_image" in table:
        # A separate field has no noise map, so it is compared with the noise of our faint pixels.
        level = np.median(noise[valid & (image <= np.median(image[valid]))])
        key, image = "sky_image", files.whole("sky_image")
        valid = np.isfinite(image) & ~filled_with_zeros(image)
        image, noise = np.where(valid, image, 0), np.full(image.shape, level)
    elif "sky_region" in table:
        key, valid = "sky_region", valid & region_mask(table, "sky_region", observation.grid)
    with files.blame(key) if key else suppress(InputError):
        return measure_sky(image, noise, valid, faint_half=key not in SKY_KEYS[2:])
    return None


def _kernel(files: DataFiles) -> Array:
    """Read the table's correlation kernel, and make it symmetric and positive definite."""
    table, kernel = files.table, files.whole("correlation")
    rows, columns = kernel.shape
    if rows % 2 == 0 or columns % 2 == 0 or max(rows, columns) > _LARGEST_KERNEL:
        table.refuse(
            "correlation", f"is {columns} x {rows}; sides must be odd, to {_LARGEST_KERNEL}"
        )
    middle = kernel[rows // 2, columns // 2]
    if not (np.isfinite(kernel).all() and middle > 0 and middle >= np.abs(kernel).max()):
        table.refuse("correlation", "must be finite, with its largest value in the middle")
    kernel = kernel / middle
    if np.abs(kernel - kernel[::-1, ::-1]).max() > 0.02:
        table.refuse("correlation", "must be the same at opposite lags")
    kernel = (kernel + kernel[::-1, ::-1]) / 2
    lowest = spectrum(kernel).min()
    if lowest < _REPAIRABLE:
        table.refuse(
            "correlation",
            f"is not positive definite (its spectrum falls to {lowest:.2f}), so no noise has it. "
            "Give the noise's autocorrelation, out to where it vanishes",
        )
    if lowest < -1e-6:
        repaired = positive_definite(kernel)
        change = np.abs(repaired - kernel).max()
        files.notes.append(f"data.correlation was changed by {change:.2g} to be positive definite")
        return repaired
    return kernel
