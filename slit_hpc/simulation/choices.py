"""What can be chosen about a mock. This module is light enough for `--help` to import."""

from dataclasses import dataclass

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
RANGES = {"theta_e": (0.3, 100.0), "source_radius": (0.005, 100.0), "snr": (1.0, 1e6)}


@dataclass(frozen=True)
class Recipe:
    """The choices that make a mock. Those left as None vary over the suite."""

    galaxies: tuple[str, ...] = ()  # FITS files, which take turns with the procedural sources
    source: str | None = None  # a procedural kind, or one of `galaxies`
    lens: str | None = None
    configuration: str | None = None
    camera: str | None = None
    pixels: int | None = None  # along a side
    theta_e: float | None = None
    source_radius: float | None = None  # half-light, in arcseconds
    snr: float | None = None  # of the lensed source, summed in quadrature over the pixels
    lens_light: bool = False
    quasar: str | None = None  # how the job describes it; None is no quasar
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
