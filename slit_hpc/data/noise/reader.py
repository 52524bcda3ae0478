"""Each pixel's noise, from whichever form the `[data]` table gives it in."""

from typing import NamedTuple

import numpy as np
from astropy import units

from slit_hpc.data.files import DataFiles
from slit_hpc.data.fits.extensions import NOISE_MAPS, misnamed
from slit_hpc.data.fits.units import COUNTS, ELECTRONS, conversion, flux_unit
from slit_hpc.data.noise.sky import TOO_BRIGHT, measure_sky
from slit_hpc.data.noise.weight_maps import holds_photons, weight_scale
from slit_hpc.data.spelling import spelt
from slit_hpc.data.table import Table, is_number
from slit_hpc.data.words import match
from slit_hpc.errors import InputError
from slit_hpc.model.arrays import Array
from slit_hpc.model.settings.noise import NOISE

FORMS = (*NOISE_MAPS, "background_rms")
NOISE_KEYS = (*FORMS, "weight_scale", "exposure_time", "gain", "noise_growth", "noise_ripples")
_POWERS = {"noise_map": 1, "variance_map": 2, "weight_map": -2, "background_rms": 1}
_TIMES, _GAINS = ("EXPTIME", "TEXPTIME"), ("GAIN", "EGAIN", "CCDGAIN")
_MOST_FRAMES = 30  # in a mean of exposures: a larger `exposure_time` is surely in seconds


class GivenNoise(NamedTuple):
    """The noise as the table and the header state it, before it is checked against the image."""

    rms: Array  # 1σ of each pixel; NaN, zero or infinite where a pixel holds no data
    variance: Array  # of each pixel, without the photon noise that `electrons` adds
    electrons: Array | None = None  # how many make one unit of the image, at each pixel
    may_rise: bool = True  # whether `variance` is a map that may hold photons of its own
    is_measured: bool = False  # whether nothing was given, and `variance` is the sky's


def read_noise(files: DataFiles, image: Array, mask: Array) -> GivenNoise:
    """Read the one form of noise that the table gives. If it gives none, measure the sky's."""
    table = files.table
    given = [key for key in FORMS if key in table]
    if is_measured := not given and is_measured_key(table, "noise_scale"):
        _background_from_sky(files, image)
    elif len(given) != 1:
        raise InputError(
            f"[data] needs exactly one of {', '.join(FORMS)}, "
            f"but has {' and '.join(given) or 'none'}"
        )
    form = given[0] if given else "background_rms"
    table.only(
        ["exposure_time", "gain"],
        form in ("background_rms", "weight_map"),
        f"with background_rms or weight_map, as a {form} holds all of the noise",
    )
    table.only(["weight_scale"], form == "weight_map", "with weight_map")
    values = _in_the_images_unit(files, form, _number_or_map(files, form, mask))
    with np.errstate(all="ignore"):
        if form == "noise_map":
            return GivenNoise(values, values**2)
        variance = {"variance_map": values, "weight_map": 1 / values}.get(form, values**2)
        if form == "variance_map":
            return GivenNoise(np.sqrt(variance), variance)
        variance = np.where(variance > 0, variance, np.nan)
        if form == "weight_map":
            variance = _weights(files, image, variance, mask)
        electrons = _electrons(files, variance, mask)
        if electrons is None and form == "background_rms" and keeps_growth(table):
            files.notes.append("no data.exposure_time: the noise leaves out the lens's own photons")
        rms = np.sqrt(variance if electrons is None else variance + image.clip(0) / electrons)
        return GivenNoise(rms, variance, electrons, holds_photons(image, variance), is_measured)


def is_measured_key(table: Table, key: str, word: str = "sky") -> bool:
    """Whether a key is left out or set to the word that asks for its value to be measured."""
    value = table.content.get(key, word)
    return isinstance(value, str) and match(value, [word]) is not None


def keeps_growth(table: Table) -> bool:
    """Whether the photons' noise stays as given. Fixing `noise_scale` fixes that by default too."""
    if "noise_growth" in table:
        return table.is_off("noise_growth")
    return not is_measured_key(table, "noise_scale")


def electrons_by_header(files: DataFiles) -> list[float]:
    """Return the electrons per image unit by each reading of its header, the literal first.

    BUNIT may name counts for what is a rate, as MultiDrizzle's does, or a rate for counts.
    """
    unit = flux_unit(files.header("image").get("BUNIT"))
    if unit not in (None, ELECTRONS, COUNTS, ELECTRONS / units.s, COUNTS / units.s):
        return []
    gain = 1.0 if unit in (ELECTRONS, ELECTRONS / units.s) else _card(files, _GAINS)
    time = _card(files, _TIMES)
    readings = [gain, time and time * (gain or 1)]
    return [value for value in readings[:: 1 if _counts_in_total(files) else -1] if value]


def rounded(value: float) -> float:
    """Round to the three significant figures with which a job states a measured number."""
    return float(f"{value:.3g}")


def _counts_in_total(files: DataFiles) -> bool:
    """Whether the image's header says that it counts over the whole exposure."""
    return flux_unit(files.header("image").get("BUNIT")) in (ELECTRONS, COUNTS)


def _background_from_sky(files: DataFiles, image: Array) -> None:
    valid = np.isfinite(image)
    try:
        sky = measure_sky(np.where(valid, image, 0), np.ones(image.shape), valid)
        if sky.may_be_light:
            raise InputError(TOO_BRIGHT)
    except InputError as error:
        advice = f"give {spelt('noise_map')} or {spelt('background_rms')}"
        files.table.refuse("image", f"{error}; {advice}")
    files.imply("background_rms", rounded(sky.rms), f"{sky.pixels} pixels of sky")


def _weights(files: DataFiles, image: Array, variance: Array, mask: Array) -> Array:
    """Return the variance of a weight map, scaled to the sky if it contradicts the sky's noise.

    Weights are often no inverse variance: AstroDrizzle's default is the exposure time, and JWST's
    hold the read noise alone. If they do not fall on bright pixels, the header supplies the
    photons.
    """
    table = files.table
    if "weight_scale" not in table and not is_number(table.content.get("noise_scale")):
        electrons = _electrons(files, None, mask)
        scale = weight_scale(image, variance, electrons, shared=not table.is_off("correlation"))
        if scale:
            files.imply("weight_scale", scale, "the sky's noise")
            files.notes.append(
                f"data.weight_map is not the sky's inverse variance, and was multiplied by "
                f"{scale:g} to match it. To state that, set data.weight_scale = {scale:g}"
            )
    variance = variance / table.positive("weight_scale", default=1.0)
    if "exposure_time" not in table and "gain" not in table and not holds_photons(image, variance):
        _photons_from_header(files)
    return variance


def _photons_from_header(files: DataFiles) -> None:
    header = files.header("image")
    unit, time = flux_unit(header.get("BUNIT")), _card(files, _TIMES)
    if unit == ELECTRONS:
        files.imply("gain", 1.0, "the image's BUNIT")
    elif unit == ELECTRONS / units.s and time:
        files.imply("exposure_time", time, "the image's EXPTIME")
    elif "weight_scale" in files.table and keeps_growth(files.table):
        files.notes.append(
            "data.weight_map leaves out the lens's own photons; give data.exposure_time, or a "
            "noise_map such as JWST's ERR"
        )


def _electrons(files: DataFiles, variance: Array | None, mask: Array) -> Array | None:
    """Return the number of electrons in one unit of the image, or None if it is not known.

    An image that counts over its whole exposure must not be divided by that time again.
    """
    table, unit = files.table, flux_unit(files.header("image").get("BUNIT"))
    gain = table.positive("gain") if "gain" in table else None
    if "exposure_time" not in table:
        return None if gain is None else np.array(gain)
    time = _number_or_map(files, "exposure_time", mask)
    is_rate = variance is not None and np.nanmedian(variance) < NOISE.min_read_noise**2
    if not _counts_in_total(files) or is_rate or np.nanmedian(time) <= _MOST_FRAMES:
        return time * (gain or 1)
    stated = _card(files, _TIMES)
    gain = gain or (1.0 if unit == ELECTRONS else _card(files, _GAINS))
    is_seconds = bool(gain or (stated and abs(np.nanmax(time) / stated - 1) < 0.5))
    note = f"the image's BUNIT is {files.header('image')['BUNIT']}, which is no rate, " + (
        f"so its photon noise follows from a gain of {gain or 1:g}. Give data.gain in place of "
        "data.exposure_time"
        if is_seconds
        else "so data.exposure_time counts as electrons per count. If it is not, give data.gain"
    )
    if variance is not None:
        files.notes.append(note)
    return np.where(time > 0, gain or 1.0, 0) if is_seconds else time


def _card(files: DataFiles, names: tuple[str, ...]) -> float | None:
    values = (files.header("image").get(name) for name in names)
    return next((float(value) for value in values if is_number(value) and value > 0), None)


def _in_the_images_unit(files: DataFiles, key: str, values: Array) -> Array:
    if key not in files.opened:
        return values
    opened = files.opened[key]
    if key in NOISE_MAPS and opened.role in NOISE_MAPS and opened.role != key:
        files.table.refuse(
            key, misnamed(opened.header.get("EXTNAME", opened.extension), opened.role)
        )
    unit, wanted = (files.header(k).get("BUNIT") for k in (key, "image"))
    factor = conversion(unit, wanted, _POWERS[key])
    if factor is None and key != "weight_map":  # whose unit does not matter
        files.table.refuse(key, f"its unit (BUNIT) is {unit}, but the image's is {wanted}")
    if factor in (None, 1):
        return values
    files.notes.append(f"data.{key} was converted from {unit} to match the image's {wanted}")
    return values * factor


def _number_or_map(files: DataFiles, key: str, mask: Array) -> Array:
    value = files.table[key]
    if is_number(value) and key in ("background_rms", "exposure_time"):
        return np.full(files.shape, files.table.positive(key))
    if isinstance(value, str) and value.strip().replace(".", "", 1).isdigit():
        files.table.refuse(key, "a number takes no quotes")
    values = files.aligned(key)
    if key in files.names and files.checksums[key] == files.checksums["image"]:
        files.table.refuse(key, "this is the image itself; name another file or extension")
    if negative := np.count_nonzero(values[mask] < 0):
        files.table.refuse(
            key, f"{negative} fitted pixels are negative; mask them or set them to 0"
        )
    if not np.any((values[mask] > 0) & np.isfinite(values[mask])):
        files.table.refuse(key, "no fitted pixel has a finite value above 0")
    return np.where(values < 0, np.nan, values)
