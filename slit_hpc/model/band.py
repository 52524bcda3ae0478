"""One image of a job: its pixels, where they came from, and how it relates to the other images."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from slit_hpc.model.components import Component, Free, Parameter, Tied
from slit_hpc.model.observation import Observation

REPLACED = "replaced"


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
        checksums: The checksum of each input file, by its key in that table. The key `REPLACED`
            says that the pixels have since been changed, so that the files no longer hold them.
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
