"""What can be chosen about a mock. This module is light enough for `--help` to import."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict

from slit_hpc.errors import InputError

SUITE_SOURCES = ("spiral", "smooth", "clumpy", "compact", "merging")
CHOICES = {
    "source": (*SUITE_SOURCES, "group"),
    "lens": ("SIE", "EPL"),
    "configuration": ("double", "quad", "ring"),
    "camera": ("uvis", "acs", "ir-fine", "ir", "wfpc2"),
    "quasar": ("SOURCE_POSITION", "LENSED_POSITION"),
    "noise": ("independent", "correlated", "correlation-ignored", "resampled"),
    "start": ("near", "rough"),
    "renderer": ("slit_hpc", "lenstronomy", "mixed"),
}
CROWDS = ("satellite", "pair", "group", "field", "spiral")  # the kinds of crowded mock
TELESCOPES = ("euclid", "hubble")  # which take crowded mocks
MOST_BANDS = 3  # of a crowded mock
MIN_PIXELS = 16  # along a side of the image
RANGES = {"theta_e": (0.3, 100.0), "source_radius": (0.005, 100.0), "snr": (1.0, 1e6)}


class MockChoices(TypedDict, total=False):
    """The keywords that describe mocks in the public functions. Each sets a field of `Recipe`."""

    galaxies: str | Path | Iterable[str | Path] | None
    source: str | None
    lens: str | None
    configuration: str | None
    camera: str | None
    pixels: int | None
    theta_e: float | None
    source_radius: float | None
    snr: float | None
    lens_light: bool | None
    quasar: str | None
    noise: str | None
    start: str | None
    renderer: str | None


@dataclass(frozen=True)
class Recipe:
    """The choices that make a mock. Those left as None vary over the suite."""

    galaxies: tuple[str, ...] = ()  # FITS files, which take turns with the procedural sources
    source: str | None = None  # a procedural kind, or one of `galaxies`
    lens: str | None = None
    configuration: str | None = None
    camera: str | None = None
    pixels: int | None = None  # along a side of the image
    theta_e: float | None = None  # the Einstein radius, in arcseconds
    source_radius: float | None = None  # the half-light radius, in arcseconds
    snr: float | None = None  # of the lensed source, summed in quadrature over the pixels
    lens_light: bool = False
    quasar: str | None = None  # the profile that the job gives a quasar, or None for no quasar
    noise: str = "independent"  # "correlation-ignored" leaves the correlation out of the job
    start: str = "near"  # "rough" is theta_E off by 20%, round and unsheared, under wide priors
    renderer: str = "slit_hpc"  # "mixed" gives every fourth mock to lenstronomy

    def __post_init__(self) -> None:
        for key, choices in CHOICES.items():
            allowed = (*choices, *self.galaxies) if key == "source" else choices
            if getattr(self, key) not in (None, *allowed):
                raise InputError(f"{key} = {getattr(self, key)!r}; choose from {allowed}")
        for key, (low, high) in RANGES.items():
            if (value := getattr(self, key)) is not None and not low <= value <= high:
                raise InputError(f"{key} = {value:g}; it must be from {low:g} to {high:g}")
        if self.quasar and self.configuration == "ring":
            raise InputError("a quasar's images merge in a ring; choose a double or a quad")
