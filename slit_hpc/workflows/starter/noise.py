"""The noise keys of a starter job, measured on the image's own sky."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from slit_hpc.errors import InputError
from slit_hpc.io.jobfile.data_table import read_data
from slit_hpc.io.jobfile.noise_keys import FORMS
from slit_hpc.io.jobfile.preparation.photon_noise import sky_and_exposure
from slit_hpc.io.jobfile.preparation.sky import observed_sky
from slit_hpc.model.observation import Observation

Entries = dict[str, Any]

_HUGE = 1000  # times the sky's noise. Photons would take a million times the sky's light


def measure_noise(data: Entries) -> tuple[Entries, dict[str, str], Observation]:
    """`[data]` with the noise keys that it lacked, comments on those, and the observation.

    Pixels that a huge noise marks as bad are masked in the observation.
    """
    data, comments = dict(data), {}
    is_given = any(form in data for form in FORMS)
    if not is_given:
        comments = _estimate(data)
    seen = _observe(data)
    sound = seen.noise < _HUGE * np.percentile(seen.noise[seen.mask], 5)
    seen = replace(seen, mask=seen.mask & (sound | (seen.noise < np.abs(seen.image))))
    try:
        sky = observed_sky(seen)
    except InputError:
        return data, comments, seen  # the noise was given, and no sky contradicts it
    if is_given and abs(sky.rms - 1) > sky.margin:
        data["noise_scale"] = rounded(sky.rms)
        comments["data.noise_scale"] = (
            f"The sky's rms over the given noise, on {sky.pixels} pixels."
        )
        seen = replace(seen, noise=seen.noise * data["noise_scale"])
    if np.abs(sky.neighbours).max() > sky.margin:
        data["correlation"] = "sky"
        seen = replace(seen, correlation=sky.correlation)
    return data, comments, seen


def rounded(value: float) -> float:
    """To three figures."""
    return float(f"{value:.3g}")


def _estimate(data: Entries) -> dict[str, str]:
    """Add the background and the exposure time in place, and return comments on them."""
    # The unit noise and the boundless exposure only stand in until the sky is measured.
    seen = _observe({"exposure_time": 1e99, **data, "background_rms": 1.0})
    try:
        sky = observed_sky(replace(seen, noise=np.ones(seen.grid.shape)))
    except InputError as error:
        raise InputError(
            f"{data['image']}: {error}; give --noise-map or --background-rms"
        ) from None
    rms, exposure = sky_and_exposure(seen.image, seen.mask, sky)
    data["background_rms"] = rounded(rms)
    comments = {"data.background_rms": f"Measured on {sky.pixels} pixels of sky."}
    if exposure and "exposure_time" not in data:
        data["exposure_time"] = rounded(exposure)
        comments["data.exposure_time"] = (
            "An effective value, estimated from how the noise grows with brightness.\n"
            "A noise_map from your pipeline is better than this key and the one above."
        )
    return comments


def _observe(data: Entries) -> Observation:
    """A complaint's advice names the flag of `init` that stands for the job's key."""
    try:
        return read_data(data, Path.cwd())[0]
    except InputError as error:
        advice = r"data\.(pixel_scale|psf_supersampling|cutout)"
        raise InputError(
            re.sub(advice, lambda m: "--" + m[1].replace("_", "-"), str(error))
        ) from None
