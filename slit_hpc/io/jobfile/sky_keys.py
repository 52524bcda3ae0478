"""The keys of `[data]` that describe correlated noise, or ask for it to be measured."""

from dataclasses import replace

import numpy as np

from slit_hpc.io.jobfile.data_files import DataFiles
from slit_hpc.io.jobfile.preparation.correlation import positive_definite, spectrum
from slit_hpc.io.jobfile.preparation.sky import SkyNoise, measure_sky
from slit_hpc.io.jobfile.regions import region_mask
from slit_hpc.io.words import match
from slit_hpc.model.arrays import Array
from slit_hpc.model.observation import Observation

SKY_KEYS = ("correlation", "noise_scale", "sky_region", "sky_image")
_LARGEST_KERNEL = 201
_REPAIRABLE = -0.25  # the power that cutting off or rounding a true kernel can leave


def apply_sky_keys(files: DataFiles, observation: Observation, valid: Array) -> Observation:
    """The observation with its noise rescaled and its correlation set, as the table asks."""
    table = files.table
    measured = [k for k in SKY_KEYS[:2] if k in table and _is_sky(table[k])]
    table.only(SKY_KEYS[2:], bool(measured), 'with correlation = "sky" or noise_scale = "sky"')
    table.only(["sky_region"], "sky_image" not in table, "to the lens's image, not to sky_image")
    sky = _measure(files, observation, valid, measured[0]) if measured else None
    if "noise_scale" in table and not table.is_off("noise_scale"):
        scale = sky.rms if sky and "noise_scale" in measured else table.positive("noise_scale")
        observation = replace(observation, noise=observation.noise * scale)
    if "correlation" in table and not table.is_off("correlation"):
        kernel = sky.correlation if sky and "correlation" in measured else _kernel(files)
        observation = replace(observation, correlation=kernel)
    return observation


def _is_sky(value: object) -> bool:
    return isinstance(value, str) and match(value, ["sky"]) is not None


def _measure(files: DataFiles, observation: Observation, valid: Array, key: str) -> SkyNoise:
    image, noise = observation.image, observation.noise
    if "sky_image" in files.table:
        # A separate field has no noise map, so it is compared with the noise of our faint pixels.
        level = np.median(noise[valid & (image <= np.median(image[valid]))])
        key, image = "sky_image", files.whole("sky_image")
        valid, noise = np.isfinite(image), np.full(image.shape, level)
    elif "sky_region" in files.table:
        key, valid = "sky_region", valid & region_mask(files.table, "sky_region", observation.grid)
    with files.blame(key):
        return measure_sky(image, noise, valid, faint_half=key in SKY_KEYS[:2])


def _kernel(files: DataFiles) -> Array:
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
