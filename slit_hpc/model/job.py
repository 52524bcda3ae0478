"""What a job asks for: the data, the model's components and the settings."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

from slit_hpc.model.band import REPLACED, Band, BandSettings, Origin
from slit_hpc.model.components import (
    DATA_GROUP,
    GRID_GROUP,
    GROUPS,
    OFFSET_KEYS,
    Component,
    Free,
    Parameter,
)
from slit_hpc.model.job_tables import Multipoles, SamplerSettings, SearchRecord, SourceSettings
from slit_hpc.model.observation import Observation
from slit_hpc.model.quasar import Quasar, TimeDelays

S = TypeVar("S", SourceSettings, BandSettings)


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
        origin = replace(first.origin, checksums={**first.origin.checksums, REPLACED: "yes"})
        return self.with_bands([replace(first, observation=observation, origin=origin), *further])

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
