"""The `[data]` table of a starter job: the user's keys, and what the files and the sky add."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from slit_hpc.errors import InputError
from slit_hpc.io.jobfile.data_files import DataFiles
from slit_hpc.io.jobfile.data_table import open_data, read_data
from slit_hpc.io.jobfile.noise_keys import NoNoise, counts_in_total
from slit_hpc.io.jobfile.preparation.photon_noise import sky_and_exposure
from slit_hpc.io.jobfile.preparation.sky import SkyNoise, observed_sky
from slit_hpc.io.jobfile.preparation.weights import holds_photons
from slit_hpc.model.job import Anchor, Band, BandSettings
from slit_hpc.model.observation import Observation

Entries = dict[str, Any]

_HUGE = 1000  # times the sky's noise. Photons would take a million times the sky's light
_FLAGS = (
    r"data\.(pixel_scale|psf_supersampling|cutout|invert_mask|mask|gain|exposure_time"
    r"|(?:noise|variance|weight)_map)\b(?! =)"
)


@dataclass
class Inputs:
    """A table that grows, with the source of each key that the user did not give."""

    data: Entries
    sources: dict[str, str] = field(default_factory=dict)
    frame: Anchor | None = None  # of the job's first image, if this is a further one

    def add(self, key: str, value: Any, source: str) -> None:
        """State one more key."""
        self.data[key], self.sources[key] = value, source

    def observe(self, **changes: Any) -> tuple[Observation, DataFiles]:
        """A complaint's advice names the flag of `init` that stands for the job's key."""
        try:
            files = open_data({**self.data, **changes}, Path.cwd())
            return read_data(files, self.frame)[0], files
        except InputError as error:
            text = re.sub(_FLAGS, lambda m: "--" + m[1].replace("_", "-"), str(error))
            raise type(error)(text.replace("give data.psf", "give one after the image")) from None

    def band(self, name: str = "") -> Band:
        """As a job would hold it."""
        return Band(*read_data(open_data(self.data, Path.cwd()), self.frame), BandSettings(name))


def complete_inputs(data: Entries, frame: Anchor | None = None) -> tuple[Inputs, Observation]:
    """Pixels that a huge noise marks as bad are masked in the observation."""
    inputs = Inputs(dict(data), frame=frame)
    try:
        seen, files = inputs.observe()
        is_given = True
    except NoNoise:
        _estimate(inputs)
        (seen, files), is_given = inputs.observe(), False
    for key, name in files.names.items():
        if name.extension and key not in files.implied:
            inputs.add(key, str(name), f"{name.path.name}[{name.extension}]")
    for key, implied in files.implied.items():
        inputs.add(key, *implied)
    seen = _without_huge_noise(seen)
    try:
        sky = observed_sky(seen)
    except InputError:
        return inputs, seen  # the noise was given, and no sky contradicts it
    if _lacks_photons(inputs.data, seen):
        level = float(np.median(seen.noise[sky.used]))
        _add_photons(inputs, files, seen, replace(sky, rms=sky.rms * level))
        seen = _without_huge_noise(inputs.observe()[0])
        sky = observed_sky(seen)
    if is_given and abs(sky.rms - 1) > sky.margin:
        source = f"the sky's rms over the given noise, on {sky.pixels} pixels"
        inputs.add("noise_scale", rounded(sky.rms), source)
        seen = replace(seen, noise=seen.noise * inputs.data["noise_scale"])
    if np.abs(sky.neighbours).max() > sky.margin:
        inputs.add("correlation", "sky", "the sky, whose neighbouring pixels share noise")
        seen = replace(seen, correlation=sky.correlation)
    return inputs, seen


def rounded(value: float) -> float:
    """To three figures."""
    return float(f"{value:.3g}")


def _without_huge_noise(seen: Observation) -> Observation:
    sound = seen.noise < _HUGE * np.percentile(seen.noise[seen.mask], 5)
    return replace(seen, mask=seen.mask & (sound | (seen.noise < np.abs(seen.image))))


def _lacks_photons(data: Entries, seen: Observation) -> bool:
    is_stated = "exposure_time" in data or "gain" in data
    return "weight_map" in data and not is_stated and not holds_photons(seen.image, seen.noise**2)


def _estimate(inputs: Inputs) -> None:
    """Add the background, and the photons if they are not given."""
    # The unit noise and the boundless gain only stand in until the sky is measured.
    seen, files = inputs.observe(background_rms=1.0, gain=1e99)
    try:
        sky = observed_sky(replace(seen, noise=np.ones(seen.grid.shape)))
    except InputError as error:
        image = inputs.data["image"]
        raise InputError(f"{image}: {error}; give --noise-map or --background-rms") from None
    rms = _add_photons(inputs, files, seen, sky)
    inputs.add("background_rms", rounded(rms), f"{sky.pixels} pixels of sky")


def _add_photons(inputs: Inputs, files: DataFiles, seen: Observation, sky: SkyNoise) -> float:
    """Returns the rms of the rest of the noise."""
    rms, electrons = sky_and_exposure(seen.image, seen.mask, sky)
    if electrons and not {"exposure_time", "gain"} & inputs.data.keys():
        key = "gain" if counts_in_total(files) else "exposure_time"
        inputs.add(key, rounded(electrons), "how the noise grows with brightness")
    return rms
