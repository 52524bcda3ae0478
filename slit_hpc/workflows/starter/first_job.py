"""A commented job from an image and a PSF alone."""

import math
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
from slit_hpc.io.jobfile.reader import build_job
from slit_hpc.model.job import Job
from slit_hpc.model.observation import Observation
from slit_hpc.workflows.starter.first_look import FirstLook

Entries = dict[str, Any]

COMMENTS = {
    "": "A starter job from `slit-hpc init`. Compare it with its preview picture, then run\n"
    "`slit-hpc check` on it. A bare number is fixed, and { value, min, max } is sampled.\n"
    "Positions are arcseconds from the image's centre.",
    "data.pixel_scale": "Arcseconds. x runs along columns and y along rows.",
    "data.correlation": "Neighbouring pixels share noise, as after drizzling.",
    "data.region": "The fitted pixels. To leave out a neighbour, add\n"
    '{ shape = "circle", center = [x, y], radius = r, exclude = true }.',
    "mass0": 'For a free slope, use "EPL" and add gamma = { value = 2, min = 1.5, max = 2.5 }.',
    "mass0.theta_E": "A first guess, which the fit refines.",
    "source.r_pix": "Source pixels per image pixel, along a side. Each gets a chain of its own.",
}


def measure_noise(data: Entries) -> tuple[Entries, dict[str, str], Observation]:
    """`[data]` with the noise keys that it lacked, comments on those, and the observation."""
    data, comments = dict(data), {}
    if not any(form in data for form in FORMS):
        # The unit noise and the boundless exposure only stand in until the sky is measured.
        seen = _observe({"exposure_time": 1e99, **data, "background_rms": 1.0})
        try:
            sky = observed_sky(replace(seen, noise=np.ones(seen.grid.shape)))
        except InputError as error:
            raise InputError(
                f"{data['image']}: {error}; give --noise-map or --background-rms"
            ) from None
        rms, exposure = sky_and_exposure(seen.image, seen.mask, sky)
        data["background_rms"] = _rounded(rms)
        comments["data.background_rms"] = f"Measured on {sky.pixels} pixels of sky."
        if exposure and "exposure_time" not in data:
            data["exposure_time"] = _rounded(exposure)
            comments["data.exposure_time"] = (
                "An effective value, estimated from how the noise grows with brightness.\n"
                "A noise_map from your pipeline is better than this key and the one above."
            )
    seen = _observe(data)
    try:
        sky = observed_sky(seen)
    except InputError:
        return data, comments, seen  # the noise was given, and no sky contradicts it
    if np.abs(sky.neighbours).max() > sky.margin:
        data["correlation"] = "sky"
    return data, comments, seen


def _observe(data: Entries) -> Observation:
    """A complaint's advice names the flag of `init` that stands for the job's key."""
    try:
        return read_data(data, Path.cwd())[0]
    except InputError as error:
        advice = r"data\.(pixel_scale|psf_supersampling|cutout)"
        raise InputError(
            re.sub(advice, lambda m: "--" + m[1].replace("_", "-"), str(error))
        ) from None


def first_job(data: Entries, look: FirstLook) -> tuple[Job, dict[str, str]]:
    """An isothermal lens with shear, and the light that the look calls for; and comments."""
    theta_E, (x, y) = look.theta_E, look.centre
    digits = 2 - math.floor(math.log10(look.view.grid.pixel_scale))

    def free(value: float, reach: float) -> Entries:
        ends = {"value": value, "min": value - reach, "max": value + reach}
        return {k: round(v, max(digits - 1, 3)) + 0.0 for k, v in ends.items()}

    slack = (0.15 if look.galaxy else 0.4) * theta_E
    lens = {"theta_E": free(theta_E, 0.3 * theta_E), "e1": free(0, 0.5), "e2": free(0, 0.5)}
    lens |= {"center_x": free(x, slack), "center_y": free(y, slack)}
    circle = {"shape": "circle", "center": [round(x, digits), round(y, digits)]}
    regions = [{**circle, "radius": _rounded(look.mask_radius)}]
    if look.core_radius:
        regions.append({**circle, "radius": _rounded(look.core_radius), "exclude": True})
    light, comments = _lens_light(look, digits)
    document = {
        "data": {**data, "region": regions},
        "mass": [
            {"profile": "SIE", **lens},
            {"profile": "SHEAR", "gamma1": free(0, 0.25), "gamma2": free(0, 0.25)},
        ],
        "lens_light": light,
    }
    return build_job(document, Path.cwd()), {**COMMENTS, **comments}


def _lens_light(look: FirstLook, digits: int) -> tuple[list[Entries], dict[str, str]]:
    view, galaxy = look.view, look.galaxy
    if galaxy is None:
        if abs(look.sky) < 0.5 * np.median(view.noise):
            return [], {}
        return [{"profile": "UNIFORM"}], {"lens_light0": "The sky, which is not zero."}
    fitted = (*galaxy.ellipticity, *galaxy.centre)
    shape = dict(
        zip(("e1", "e2", "center_x", "center_y"), np.round(fitted, digits).tolist(), strict=True)
    )
    gaussians = {
        "profile": "MULTI_GAUSSIAN_ELLIPSE",
        "sigma_min": _rounded(view.grid.pixel_scale / 3),
        "sigma_max": _rounded(look.mask_radius),
        **shape,
    }
    return [gaussians, {"profile": "UNIFORM"}], {
        "lens_light0": "The lens galaxy, with the centre and shape that fit the image. The\n"
        "Gaussians' fluxes are solved for with the source.",
        "data.region": COMMENTS["data.region"]
        + "\nThe galaxy's core is left out, as no PSF model is good enough for it.",
        "lens_light1": "What is left of the sky.",
    }


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
