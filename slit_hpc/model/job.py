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
    """A parameter that is fitted and sampled.

    Attributes:
        value: Where a fit starts.
        min: The lower bound. Only a Gaussian prior may be unbounded.
        max: The upper bound.
        prior: The prior between the bounds: "uniform", "log_uniform" or "gaussian".
        mean: The mean of a Gaussian prior.
        sd: The standard deviation of a Gaussian prior.
    """

    value: float
    min: float = -math.inf
    max: float = math.inf
    prior: str = "uniform"
    mean: float | None = None
    sd: float | None = None


@dataclass(frozen=True)
class Angle(Free):
    """A free angle with no bounds. A fit puts it in place of a uniform prior over a whole period.

    Attributes:
        period: The angle's period, in radians.
        width: The width of the uniform prior that it stands for, which normalises the density.
    """

    period: float = math.tau
    width: float = math.tau


@dataclass(frozen=True)
class Tied:
    """A parameter that always equals another one.

    Attributes:
        target: The other parameter's name, such as "mass0.center_x". It must not be tied itself.
    """

    target: str


Parameter = float | Free | Tied


@dataclass(frozen=True)
class Component:
    """One mass, light or point-source component of a model, with all of its parameters.

    Attributes:
        profile: The name of its profile, such as "SIE".
        parameters: A fixed number, a `Free` or a `Tied` for each of the profile's parameters.
        options: The whole numbers that set the profile's structure, such as `n_max`.
        bands: The names of the images that it shows in. It shows in all of them if this is empty.
    """

    profile: str
    parameters: Mapping[str, Parameter] = field(default_factory=dict)
    options: Mapping[str, int] = field(default_factory=dict)
    bands: tuple[str, ...] = ()

    def __repr__(self) -> str:
        free = [key for key, p in self.parameters.items() if isinstance(p, Free)]
        return f"<Component {self.profile}, free: {', '.join(free) or 'nothing'}>"


@dataclass(frozen=True)
class SourceSettings:
    """The job's `[source]` table, which says how the source is solved for.

    Attributes:
        r_pix: The resolutions to run, each as the number of source pixels across an image pixel.
        solver: "reweighted", the paper's "threshold", or "analytic" for no pixelated source.
        interpolation: How a ray reads the source's pixels: "bilinear" or "nearest".
        rays: The number of rays along each side of an image pixel. None lets the solver choose.
        n_scales: The number of starlet scales, with the coarse one. None lets the solver choose.
        size: The side of the source's grid in arcseconds. With None, it just covers the rays.
        offset_x: The grid's offset along x, in arcseconds.
        offset_y: The grid's offset along y, in arcseconds.
        tolerance: How much of ln L the reweighted solver may leave ungained.
        norm: The threshold solver's norm: "l1" for soft thresholds, or "l0" for hard ones.
        formulation: The threshold solver's formulation: "analysis" or "synthesis".
        threshold: The threshold solver's final threshold, in σ of the noise.
        finest_threshold: The final threshold at the finest scale, in σ of the noise.
        iterations: The number of steps in each loop of the threshold solver.
        reweightings: The number of the threshold solver's loops after the first.
    """

    r_pix: tuple[float, ...] = (2, 3, 4, 5)
    solver: str = "reweighted"
    interpolation: str = "bilinear"
    rays: int | None = None
    n_scales: int | None = None
    size: float | None = None
    offset_x: Parameter = 0.0
    offset_y: Parameter = 0.0
    tolerance: float = 0.2
    norm: str = "l1"
    formulation: str = "analysis"
    threshold: float = 3.0
    finest_threshold: float = 5.0
    iterations: int = 20
    reweightings: int = 1

    @property
    def middle_r_pix(self) -> float:
        """The median r_pix, or the lower of the middle two, for a task that needs only one."""
        return sorted(self.r_pix)[(len(self.r_pix) - 1) // 2]


@dataclass(frozen=True)
class SamplerSettings:
    """The job's `[sampler]` table. Command-line flags take precedence.

    Attributes:
        walkers: The number of walkers. None lets the sampler choose.
        seed: The seed of the sampler's random numbers.
        moves: How walkers move: "guided", "mixed" or "stretch".
        target_ess: The effective sample size at which a run may stop.
        max_steps: The number of steps at which a run stops in any case.
    """

    walkers: int | None = None
    seed: int = 0
    moves: str = "guided"
    target_ess: int = 400
    max_steps: int = 20_000


@dataclass(frozen=True)
class Multipoles:
    """The job's `[multipoles]` table: how far the main mass's contours may depart from ellipses.

    Attributes:
        rms_m3: The rms of the departure of order 3, as a share of a contour's radius.
        rms_m4: The rms of the boxy or discy departure of order 4, in the same unit.
    """

    rms_m3: float = 0.01
    rms_m4: float = 0.01


@dataclass(frozen=True)
class Rival:
    """Another lens that the search found, beside the one that it chose.

    Attributes:
        theta_E: Its Einstein radius, in arcseconds.
        score: The χ² that it gains.
        ruled_out: Whether the evidence with a free-form source has ruled it out.
    """

    theta_E: float
    score: float
    ruled_out: bool = False


@dataclass(frozen=True)
class SearchRecord:
    """The job's `[search]` table, which records what `init` found for the grade to use.

    Attributes:
        theta_E: The Einstein radius of the chosen lens, in arcseconds.
        score: The χ² that the chosen lens gains.
        rivals: The other lenses that the search found.
        warnings: What the search left in doubt.
    """

    theta_E: float
    score: float
    rivals: tuple[Rival, ...] = ()
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Anchor:
    """Where a job's coordinates lie on the sky.

    Attributes:
        ra: The right ascension of a reference point, in degrees in the ICRS.
        dec: The declination of that point, in degrees.
        position: The job's x and y at that point, in arcseconds.
        matrix: The 2 x 2 matrix from steps in x and y to steps east and north.
    """

    ra: float
    dec: float
    position: tuple[float, float]
    matrix: tuple[tuple[float, float], tuple[float, float]]


@dataclass(frozen=True)
class Origin:
    """Where an image of a job came from, and what its header said.

    Attributes:
        data: The image's `[data]` table, with absolute paths.
        checksums: The checksum of each input file, by its key in that table.
        notes: What was done to the inputs, such as masking NaN pixels.
        guesses: Those of the notes that a user must confirm before a fit can have the grade A.
        anchor: Where the image lies on the sky, if that is known.
        unit: The image's unit, as its header spells it.
        zero_point: The AB magnitude of a source whose pixels sum to 1, if that is known.
    """

    data: Mapping[str, Any] = field(default_factory=dict)
    checksums: Mapping[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    guesses: tuple[str, ...] = ()
    anchor: Anchor | None = None
    unit: str = ""
    zero_point: float | None = None

    def __repr__(self) -> str:
        image = Path(str(self.data["image"])).name if "image" in self.data else "arrays"
        return f"<Origin: {image}, unit: {self.unit or 'unknown'}, notes: {len(self.notes)}>"


@dataclass(frozen=True)
class BandSettings:
    """The keys of a `[[data]]` table that relate its image to the job's other images.

    Attributes:
        name: The image's name, which is empty for a plain `[data]` table.
        offset_x: What is added to the x of its pixels, in arcseconds.
        offset_y: What is added to the y of its pixels, in arcseconds.
        same_source_as: The name of an earlier image whose source this one shows too.
        flux_scale: A star's total in this image, over its total in the image of `same_source_as`.
        structure_from: The name of another image. Detail that its source has is left free in this
            image's source too.
    """

    name: str = ""
    offset_x: Parameter = 0.0
    offset_y: Parameter = 0.0
    same_source_as: str = ""
    flux_scale: float = 1.0
    structure_from: str = ""

    @property
    def nominal_offset(self) -> tuple[float, float]:
        """The offset in arcseconds, or the middle of its prior if it is free. No fit changes it."""
        return _nominal(self.offset_x), _nominal(self.offset_y)


def _nominal(p: Parameter) -> float:
    if isinstance(p, Free):
        return (p.min + p.max) / 2 if p.mean is None else p.mean
    return 0.0 if isinstance(p, Tied) else p


@dataclass(frozen=True, eq=False)
class Band:
    """One image of a job.

    Attributes:
        observation: Its pixels, noise, mask and PSF.
        origin: The files that it came from, and what their headers said.
        settings: Its name, its offset, and how its source relates to those of the other images.
    """

    observation: Observation
    origin: Origin = field(default_factory=Origin)
    settings: BandSettings = BandSettings()

    def __repr__(self) -> str:
        return f"<Band{self.name and ' '}{self.name}: {self.observation.summary()}>"

    @property
    def name(self) -> str:
        """The image's name in the job, which is empty for a plain `[data]` table."""
        return self.settings.name

    def shows(self, component: Component) -> bool:
        """Whether a component adds light to this image."""
        return not component.bands or self.name in component.bands


S = TypeVar("S", SourceSettings, BandSettings)
GROUPS = ("mass", "lens_light", "source_light", "point_source")
GRID_GROUP = "source"  # the group of the source grid's offsets, which belong to no component
DATA_GROUP = "data"  # the group of the images, whose labels are "data0", "data1" and so on
OFFSET_KEYS = ("offset_x", "offset_y")


class Address(NamedTuple):
    """The parts of a name such as "mass0.theta_E"."""

    group: str  # "mass"
    label: str  # "mass0"
    key: str  # "theta_E"

    @classmethod
    def of(cls, name: str) -> "Address":
        """Take a parameter's name apart, as no other code should. A bare label has an empty key."""
        label, _, key = name.partition(".")
        return cls(label.rstrip(string.digits), label, key)


@dataclass(frozen=True, eq=False)
class Job:
    """The images of one lens, the model to fit to them, and the settings of the fit.

    `find_lens`, `load_job` and `job_from_arrays` each make a job and check it. A job never changes,
    and its methods return changed copies. Its parameters have names such as "mass0.theta_E", which
    is the key `theta_E` of the first mass component.

    Attributes:
        images: The job's images, of which there is at least one.
        mass: The components that deflect light. The first is usually the main deflector.
        lens_light: The components of light that is not lensed, such as the lens galaxy's.
        source_light: The analytic components of the source, beside its pixels.
        point_source: The point sources.
        source: The settings of the pixelated source and its solver, such as `r_pix`.
        sampler: The settings of the sampler.
        redshifts: The redshifts of the lens and of the source, if they are known.
        plugins: The modules or .py files that register the user's own profiles.
        plugin_checksums: The checksum of each plugin's code at the time when the job was loaded.
        truth: The true parameters of a simulated lens, by name. No fit reads them.
        search: What the search for the lens found, if there was one.
        multipoles: The priors of the multipoles that are marginalised, or None for no multipoles.
        quasar: The images of a lensed quasar, if there is one.
        time_delays: The quasar's measured delays, and the priors on the mass sheets.
        path: The job's file, if it was read from one.
        text: The text of that file.
    """

    images: tuple[Band, ...]
    mass: tuple[Component, ...]
    lens_light: tuple[Component, ...] = ()
    source_light: tuple[Component, ...] = ()
    point_source: tuple[Component, ...] = ()
    source: SourceSettings = SourceSettings()
    sampler: SamplerSettings = SamplerSettings()
    redshifts: tuple[float, float] | None = None
    plugins: tuple[str, ...] = ()
    plugin_checksums: tuple[str, ...] = ()
    truth: Mapping[str, float] = field(default_factory=dict)
    search: SearchRecord | None = None
    multipoles: Multipoles | None = None
    quasar: Quasar | None = None
    time_delays: TimeDelays | None = None
    path: Path | None = None
    text: str = ""

    def __repr__(self) -> str:
        r_pix = ", ".join(f"{r:g}" for r in self.source.r_pix)
        lines = [f"{len(self.free())} free parameters, {self.source.solver} solver, r_pix {r_pix}"]
        lines += [f"{band.name or 'image'}: {band.observation.summary()}" for band in self.images]
        lines.append(f"model: {', '.join(self.outline())}")
        return "<Job: " + "\n  ".join(lines) + ">"

    @property
    def bands(self) -> dict[str, Band]:
        """The job's images by their labels, which are "data0", "data1" and so on."""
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
        """A copy of the job that has other images.

        Args:
            bands: The new images, of which there must be at least one.

        Returns:
            The new job, which is not checked again.
        """
        return replace(self, images=tuple(bands))

    def with_observation(self, observation: Observation) -> "Job":
        """A copy in which the first image has other pixels, noise, mask or PSF.

        Args:
            observation: The first image's new pixels, noise, mask and PSF.

        Returns:
            The new job, which is not checked again.
        """
        first, *further = self.images
        return self.with_bands([replace(first, observation=observation), *further])

    def source_owner(self, label: str) -> str:
        """Find the image to which the source that an image shows belongs.

        Args:
            label: An image's label, such as "data1".

        Returns:
            The label of the image that its `same_source_as` names, or else `label` itself.
        """
        bands = self.bands
        name = bands[label].settings.same_source_as
        return next(k for k, band in bands.items() if band.name == name) if name else label

    def lender(self, label: str) -> str | None:
        """Find the image whose source lends its structure to the source of another image.

        Args:
            label: The borrowing image's label, such as "data1".

        Returns:
            The label of the image that its `structure_from` names, or None if it has no such key.
        """
        bands = self.bands
        name = bands[label].settings.structure_from
        return next(k for k, band in bands.items() if band.name == name) if name else None

    def components(self) -> Iterator[tuple[str, str, Component]]:
        """Yield each component as (group, label, component), such as ("mass", "mass0", ...)."""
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
        """Yield every parameter's full name, and its fixed number, its `Free` or its `Tied`."""
        for _, label, component in self.components():
            for key, parameter in component.parameters.items():
                yield f"{label}.{key}", parameter
        yield "source.offset_x", self.source.offset_x
        yield "source.offset_y", self.source.offset_y
        for label, band in self.bands.items():
            for key in OFFSET_KEYS if band.name else ():
                yield f"{label}.{key}", getattr(band.settings, key)

    def free(self) -> dict[str, Free]:
        """The free parameters by their full names, in the order of a chain's columns."""
        return {name: p for name, p in self.parameters() if isinstance(p, Free)}

    def with_parameters(self, changes: Mapping[str, Parameter]) -> "Job":
        """A copy in which parameters are replaced.

        Args:
            changes: The new parameters by full name. Each is a fixed number, a `Free` or a `Tied`.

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
