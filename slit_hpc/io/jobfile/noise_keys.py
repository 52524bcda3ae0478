"""Each pixel's noise, from whichever form the `[data]` table gives it in."""

import numpy as np

from slit_hpc.errors import InputError
from slit_hpc.io.jobfile.data_files import DataFiles
from slit_hpc.io.jobfile.table import is_number
from slit_hpc.model.arrays import Array

FORMS = ("noise_map", "variance_map", "weight_map", "background_rms")


def read_noise(files: DataFiles, image: Array, mask: Array) -> Array:
    """1 sigma for each pixel, which is NaN, zero or infinite where a pixel holds no data."""
    table = files.table
    given = [key for key in FORMS if key in table]
    if len(given) != 1:
        raise InputError(
            f"[data] needs exactly one of {', '.join(FORMS)}, "
            f"but has {' and '.join(given) or 'none'}"
        )
    form = given[0]
    table.only(
        ["exposure_time"],
        form in ("background_rms", "weight_map"),
        f"with background_rms or weight_map, as a {form} holds all of the noise",
    )
    values = _number_or_map(files, form, mask)
    with np.errstate(all="ignore"):
        if form == "noise_map":
            return values
        variance = {"variance_map": values, "weight_map": 1 / values}.get(form, values**2)
        if "exposure_time" in table:
            exposure = _number_or_map(files, "exposure_time", mask)
            variance = np.where(variance > 0, variance + np.maximum(image, 0) / exposure, np.nan)
        elif form == "background_rms":
            files.notes.append("no data.exposure_time: the noise leaves out the lens's own photons")
        return np.sqrt(variance)


def _number_or_map(files: DataFiles, key: str, mask: Array) -> Array:
    value = files.table[key]
    if is_number(value) and key in ("background_rms", "exposure_time"):
        return np.full(files.shape, files.table.positive(key))
    if isinstance(value, str) and value.strip().replace(".", "", 1).isdigit():
        files.table.refuse(key, "a number takes no quotes")
    values = files.aligned(key)
    if files.headers[key] and files.checksums[key] == files.checksums["image"]:
        files.table.refuse(key, "this is the image itself; name another file or extension")
    if negative := np.count_nonzero(values[mask] < 0):
        files.table.refuse(
            key, f"{negative} fitted pixels are negative; mask them or set them to 0"
        )
    if not np.any((values[mask] > 0) & np.isfinite(values[mask])):
        files.table.refuse(key, "no fitted pixel has a finite value above 0")
    return np.where(values < 0, np.nan, values)
