"""What a job asks for: the data, the model's components and the settings."""

import math
import string
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from slit_hpc.model.observation import Observation
from slit_hpc.model.quasar import Quasar, TimeDelays


@dataclass(frozen=True)
class Free:
    """A sampled parameter: its starting value, its bounds and its prior within them."""

    value: float
    min: float = -math.inf  # only a Gaussian prior may be unbounded
    max: float = math.inf
    prior: str = "uniform"  # or "log_uniform", or "gaussian" with a mean and an sd
    mean: float | None = None
    sd: float | None = None


@dataclass(frozen=True)
class Angle(Free):
    """What a fit makes of a uniform angle whose prior spans its period. It has no bounds."""

    period: float = math.tau
    width: float = math.tau  # of the prior that it stands for


@dataclass(frozen=True)
class Tied:
    """A parameter that always equals another, such as "mass0.center_x", which is not tied."""

    target: str


Parameter = float | Free | Tied


@dataclass(frozen=True)
class Component:
    """One profile of the registry, with every one of its parameters and options filled in."""

    profile: str
    parameters: Mapping[str, Parameter] = field(default_factory=dict)
    options: Mapping[str, int] = field(default_factory=dict)  # structure, such as n_max
    bands: tuple[str, ...] = ()  # the names of the images that it shows in; empty for all

    def __repr__(self) -> str:
        free = [key for key, p in self.parameters.items() if isinstance(p, Free)]
        return f"<Component {self.profile}, free: {', '.join(free) or 'nothing'}>"


@dataclass(frozen=True)
class SourceSettings:
    """The `[source]` table."""

    r_pix: tuple[float, ...] = (2, 3, 4, 5)
    solver: str = "reweighted"  # "threshold" is the paper's; "analytic" has no pixelated source
    interpolation: str = "bilinear"  # or "nearest"
    rays: int | None = None  # along each side of a pixel; None lets the solver choose
    n_scales: int | None = None  # with the coarse one; None lets the solver choose
    size: float | None = None  # the grid's side in arcseconds; None is the minimal plane
    offset_x: Parameter = 0.0  # of the grid, in arcseconds
    offset_y: Parameter = 0.0
    tolerance: float = 0.2  # of the reweighted solver, in ln L
    # The threshold solver's own settings:
    norm: str = "l1"  # or "l0"
    formulation: str = "analysis"  # or "synthesis"
    threshold: float = 3.0
    finest_threshold: float = 5.0
    iterations: int = 20  # in each loop
    reweightings: int = 1  # loops after the first

    @property
    def middle_r_pix(self) -> float:
        """The resolution of commands that need only one."""
        return sorted(self.r_pix)[(len(self.r_pix) - 1) // 2]


@dataclass(frozen=True)
class SamplerSettings:
    """The `[sampler]` table. Command-line flags take precedence."""

    walkers: int | None = None
    seed: int = 0
    moves: str = "guided"  # or "mixed" or "stretch"
    target_ess: int = 400
    max_steps: int = 20_000


@dataclass(frozen=True)
class Multipoles:
    """The `[multipoles]` table: the rms by which the first mass's contours depart from ellipses."""

    rms_m3: float = 0.01  # as a share of their radius
    rms_m4: float = 0.01


@dataclass(frozen=True)
class Rival:
    """Another mode of the search."""

    theta_E: float
    score: float
    ruled_out: bool = False  # by the evidence of a free-form source


@dataclass(frozen=True)
class SearchRecord:
    """The `[search]` table: what `init` found, for the grade. Scores are gains in χ²."""

    theta_E: float
    score: float
    rivals: tuple[Rival, ...] = ()
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Anchor:
    """Where a job's coordinates lie on the sky."""

    ra: float  # degrees in the ICRS
    dec: float
    position: tuple[float, float]  # the job's x and y there
    matrix: tuple[tuple[float, float], tuple[float, float]]  # from x and y to east and north


@dataclass(frozen=True)
class Origin:
    """Where an image of a job came from, and what its header said."""

    data: Mapping[str, Any] = field(default_factory=dict)  # the [data] table, paths absolute
    checksums: Mapping[str, str] = field(default_factory=dict)  # of the input files, by key
    notes: tuple[str, ...] = ()  # what was done to the inputs, such as masking NaN pixels
    guesses: tuple[str, ...] = ()  # those of the notes that a user must confirm, for grade A
    anchor: Anchor | None = None
    unit: str = ""  # of the image, as its header spells it
    zero_point: float | None = None  # the AB magnitude of a flux of 1, summed over pixels

    def __repr__(self) -> str:
        image = Path(str(self.data["image"])).name if "image" in self.data else "arrays"
        return f"<Origin: {image}, unit: {self.unit or 'unknown'}, notes: {len(self.notes)}>"


@dataclass(frozen=True)
class BandSettings:
    """The keys of a `[[data]]` table that relate its image to the others."""

    name: str = ""
    offset_x: Parameter = 0.0  # arcseconds, added to the coordinates of its pixels
    offset_y: Parameter = 0.0
    same_source_as: str = ""  # the name of an earlier image, which has a source of its own
    flux_scale: float = 1.0  # a star's total in this image, over its total in that one
    structure_from: str = ""  # the name of another, whose source's detail is free in its own too

    @property
    def nominal_offset(self) -> tuple[float, float]:
        """The offset, or the middle of its prior. No fit changes it."""
        return _nominal(self.offset_x), _nominal(self.offset_y)


def _nominal(p: Parameter) -> float:
    if isinstance(p, Free):
        return (p.min + p.max) / 2 if p.mean is None else p.mean
    return 0.0 if isinstance(p, Tied) else p


@dataclass(frozen=True, eq=False)
class Band:
    """One image of a job."""

    observation: Observation
    origin: Origin = field(default_factory=Origin)
    settings: BandSettings = BandSettings()

    def __repr__(self) -> str:
        return f"<Band{self.name and ' '}{self.name}: {self.observation.summary()}>"

    @property
    def name(self) -> str:
        """What the job calls it. That of a plain `[data]` table is empty."""
        return self.settings.name

    def shows(self, component: Component) -> bool:
        """Whether that component adds light to it."""
        return not component.bands or self.name in component.bands


S = TypeVar("S", SourceSettings, BandSettings)
GROUPS = ("mass", "lens_light", "source_light", "point_source")
GRID_GROUP = "source"  # of the source grid's offsets, which belong to no component
DATA_GROUP = "data"  # of the images, whose labels are "data0", "data1" and so on
OFFSET_KEYS = ("offset_x", "offset_y")


class Address(NamedTuple):
    """The parts of a name such as "mass0.theta_E"."""

    group: str  # "mass"
    label: str  # "mass0"
    key: str  # "theta_E"

    @classmethod
    def of(cls, name: str) -> "Address":
        """The one place that takes a name apart. A label alone has an empty key."""
        label, _, key = name.partition(".")
        return cls(label.rstrip(string.digits), label, key)


@dataclass(frozen=True, eq=False)
class Job:
    """A validated job. Parameters are named like "mass0.theta_E" and "source.offset_x"."""

    images: tuple[Band, ...]  # at least one
    mass: tuple[Component, ...]
    lens_light: tuple[Component, ...] = ()
    source_light: tuple[Component, ...] = ()
    point_source: tuple[Component, ...] = ()
    source: SourceSettings = SourceSettings()
    sampler: SamplerSettings = SamplerSettings()
    redshifts: tuple[float, float] | None = None  # lens, source
    plugins: tuple[str, ...] = ()  # modules or .py files that register profiles
    plugin_checksums: tuple[str, ...] = ()  # of the code of each, when the job was loaded
    truth: Mapping[str, float] = field(default_factory=dict)  # of a mock; no fit reads it
    search: SearchRecord | None = None
    multipoles: Multipoles | None = None
    quasar: Quasar | None = None
    time_delays: TimeDelays | None = None
    path: Path | None = None  # of the job file, if it was read from one
    text: str = ""  # of that file

    def __repr__(self) -> str:
        r_pix = ", ".join(f"{r:g}" for r in self.source.r_pix)
        lines = [f"{len(self.free())} free parameters, {self.source.solver} solver, r_pix {r_pix}"]
        lines += [f"{band.name or 'image'}: {band.observation.summary()}" for band in self.images]
        lines.append(f"model: {', '.join(self.outline())}")
        return "<Job: " + "\n  ".join(lines) + ">"

    @property
    def bands(self) -> dict[str, Band]:
        """Every image by its label, from "data0" on."""
        return {f"{DATA_GROUP}{i}": band for i, band in enumerate(self.images)}

    @property
    def is_multiband(self) -> bool:
        """Whether the job has more than one image."""
        return len(self.images) > 1

    @property
    def observation(self) -> Observation:
        """The pixels, noise, mask and PSF of the job's first image, which is often its only one."""
        return self.images[0].observation

    @property
    def origin(self) -> Origin:
        """The origin of the first image, whose WCS places the job's coordinates on the sky."""
        return self.images[0].origin

    def with_bands(self, bands: Iterable[Band]) -> "Job":
        """A copy with other images.

        Args:
            bands: At least one.

        Returns:
            The new job, which is not checked again.
        """
        return replace(self, images=tuple(bands))

    def with_observation(self, observation: Observation) -> "Job":
        """A copy in which the first image has other pixels, noise, mask or PSF.

        Args:
            observation: Takes the place of `self.observation`.

        Returns:
            The new job, which is not checked again.
        """
        first, *further = self.images
        return self.with_bands([replace(first, observation=observation), *further])

    def source_owner(self, label: str) -> str:
        """The image whose source another one shows.

        Args:
            label: Of an image, such as "data1".

        Returns:
            That label, or the one that `same_source_as` stands for.
        """
        bands = self.bands
        name = bands[label].settings.same_source_as
        return next(k for k, band in bands.items() if band.name == name) if name else label

    def lender(self, label: str) -> str | None:
        """The image whose source lends its structure to another's.

        Args:
            label: Of an image, such as "data1".

        Returns:
            The label that `structure_from` stands for, if that key is given.
        """
        bands = self.bands
        name = bands[label].settings.structure_from
        return next(k for k, band in bands.items() if band.name == name) if name else None

    def components(self) -> Iterator[tuple[str, str, Component]]:
        """Every component, after its group and its label, such as "mass" and "mass0"."""
        for group in GROUPS:
            for index, component in enumerate(getattr(self, group)):
                yield group, f"{group}{index}", component

    def outline(self) -> tuple[str, ...]:
        """A phrase for each part of the model, such as "mass0 SIE", without its values."""
        parts = [" ".join([label, c.profile, *c.bands]) for _, label, c in self.components()]
        parts += [f"{k} as {owner}" for k in self.bands if (owner := self.source_owner(k)) != k]
        parts += [f"quasar {len(self.quasar.images)}"] if self.quasar else []
        return tuple(parts)

    def parameters(self) -> Iterator[tuple[str, Parameter]]:
        """Every parameter with its full name, in the order of the chain's columns."""
        for _, label, component in self.components():
            for key, parameter in component.parameters.items():
                yield f"{label}.{key}", parameter
        yield "source.offset_x", self.source.offset_x
        yield "source.offset_y", self.source.offset_y
        for label, band in self.bands.items():
            for key in OFFSET_KEYS if band.name else ():
                yield f"{label}.{key}", getattr(band.settings, key)

    def free(self) -> dict[str, Free]:
        """The sampled parameters."""
        return {name: p for name, p in self.parameters() if isinstance(p, Free)}

    def with_parameters(self, changes: Mapping[str, Parameter]) -> "Job":
        """A copy in which parameters are replaced.

        Args:
            changes: By full name, a number that fixes a parameter, a `Free` or a `Tied`.

        Returns:
            The new job, which is not checked again.
        """

        def changed(label: str, component: Component) -> Component:
            items = component.parameters.items()
            return replace(
                component, parameters={k: changes.get(f"{label}.{k}", p) for k, p in items}
            )

        groups: dict[str, Any] = {
            group: tuple(changed(f"{group}{i}", c) for i, c in enumerate(getattr(self, group)))
            for group in GROUPS
        }
        job = replace(self, source=_with_offsets(self.source, GRID_GROUP, changes), **groups)
        return job.with_bands(
            replace(band, settings=_with_offsets(band.settings, label, changes))
            for label, band in self.bands.items()
        )

    def with_values(self, values: Mapping[str, float]) -> "Job":
        """A copy in which free parameters start elsewhere, under the same priors.

        Args:
            values: The new starting values, by full name.

        Returns:
            The new job.
        """
        free = self.free()
        return self.with_parameters(
            {name: replace(free[name], value=float(value)) for name, value in values.items()}
        )


def _with_offsets(settings: S, label: str, changes: Mapping[str, Parameter]) -> S:
    offsets: dict[str, Any] = {
        key: changes.get(f"{label}.{key}", getattr(settings, key)) for key in OFFSET_KEYS
    }
    return replace(settings, **offsets)
