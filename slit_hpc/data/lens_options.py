"""The options that describe a lens and its images.

This one description gives the keywords of `find_lens`, the flags of `slit-hpc init`, and the
columns of a survey's catalogue. It imports nothing heavy, so that `--help` stays quick.
"""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Annotated, Any, Literal, Protocol, TypedDict

from slit_hpc.model.job_tables import ROLES


class WithUnit(Protocol):
    """An astropy `Quantity`."""

    @property
    def unit(self) -> Any: ...


class WithPixels(Protocol):
    """A numpy array, or an astropy `Quantity`, `CCDData`, `NDData` or image HDU."""

    @property
    def data(self) -> Any: ...


Scalar = float | WithUnit
Pixels = str | os.PathLike[str] | WithPixels  # a file, or what it would hold


class Kind(Enum):
    """The kinds of value that are not a plain number or one of a few words."""

    SWITCH = "off unless it is given"
    YES_OR_NO = "decided from the data unless it is given"
    FILE = "the name of a file, or an array"
    SKY_ANGLE = "degrees, or sexagesimal text"
    ROLES = "a list of objects, each with its x, its y and its role"


@dataclass(frozen=True)
class NumberRange:
    """The finite numbers from `minimum` up, which leave out `minimum` itself if `exclusive`."""

    minimum: float
    exclusive: bool = False
    whole: bool = False

    def __contains__(self, value: float) -> bool:
        is_above = value > self.minimum if self.exclusive else value >= self.minimum
        return is_above and math.isfinite(value) and (not self.whole or value == int(value))

    def __str__(self) -> str:
        return f"a {'whole ' * self.whole}number {'>' if self.exclusive else '>='} {self.minimum:g}"


@dataclass(frozen=True)
class Option:
    """What one option takes, and how the command line's help describes it."""

    takes: Kind | NumberRange | tuple[str, ...]  # a tuple lists the words that are allowed
    help: str
    metavar: str | tuple[str, ...] | None = None  # a tuple names each of several numbers
    unit: str = ""  # of a bare number; none for one that is pure, or in the image's own unit
    per_image: bool = False  # whether it may be a list with a value for each image

    @property
    def count(self) -> int:
        """The number of numbers that make one value, such as 2 for a position."""
        return len(self.metavar) if isinstance(self.metavar, tuple) else 1

    @property
    def default(self) -> bool | None:
        """The value that stands for an option that was not given."""
        return False if self.takes is Kind.SWITCH else None


_POSITIVE, _ANY_NUMBER = NumberRange(0, exclusive=True), NumberRange(-1e9)
_COUNT = NumberRange(1, whole=True)


def _for_each(takes: Kind | NumberRange, help: str, metavar: str, unit: str = "") -> Option:
    return Option(takes, help, metavar, unit, per_image=True)


class ImageOptions(TypedDict, total=False):
    """The options that describe an image. `find_lens` documents each."""

    pixel_scale: Annotated[
        Scalar | Sequence[Scalar] | None,
        _for_each(_POSITIVE, "default: from the image's WCS", "ARCSEC", "arcsec"),
    ]
    axes: Annotated[
        Literal["wcs", "pixels"] | None,
        Option(
            ("wcs", "pixels"),
            "with --pixel-scale, pixels overrules a wrong WCS: x then runs along columns",
        ),
    ]
    psf_supersampling: Annotated[
        int | Sequence[int] | None, _for_each(_COUNT, "PSF pixels per pixel", "N")
    ]
    psf_effective: Annotated[
        bool | None,
        Option(
            Kind.YES_OR_NO,
            "whether the PSF holds the pixel's response (default: unless it is supersampled)",
        ),
    ]
    noise_map: Annotated[
        Pixels | Sequence[Pixels] | None,
        _for_each(Kind.FILE, "1 sigma of each pixel (default: the file's, or measured)", "FITS"),
    ]
    variance_map: Annotated[
        Pixels | Sequence[Pixels] | None, _for_each(Kind.FILE, "the variance of each pixel", "FITS")
    ]
    weight_map: Annotated[
        Pixels | Sequence[Pixels] | None,
        _for_each(Kind.FILE, "the inverse variance of each pixel", "FITS"),
    ]
    background_rms: Annotated[
        Scalar | Sequence[Scalar] | None, _for_each(_POSITIVE, "default: measured", "RMS")
    ]
    exposure_time: Annotated[
        Scalar | Sequence[Scalar] | None, _for_each(_POSITIVE, "default: estimated", "SECONDS", "s")
    ]
    gain: Annotated[
        Scalar | Sequence[Scalar] | None,
        _for_each(_POSITIVE, "electrons per count of the image", "G"),
    ]
    zero_point: Annotated[
        Scalar | Sequence[Scalar] | None,
        _for_each(_ANY_NUMBER, "AB (default: the header's)", "MAG"),
    ]
    mask: Annotated[
        Pixels | Sequence[Pixels] | None,
        _for_each(Kind.FILE, "a FITS mask, or DS9 regions", "FILE"),
    ]
    invert_mask: Annotated[
        bool | None,
        Option(
            Kind.YES_OR_NO,
            "whether the mask marks what is left out (default: the side with the lens is fitted)",
        ),
    ]
    cutout: Annotated[
        Sequence[int] | None,
        Option(
            _COUNT,
            "use this square of a mosaic, in pixels counted from 1",
            ("COLUMN", "ROW", "SIZE"),
            "pixel",
        ),
    ]
    ra: Annotated[
        Scalar | str | None,
        Option(
            Kind.SKY_ANGLE,
            "with --dec, use the square around this place: degrees, or 10:00:24.5",
            unit="deg",
        ),
    ]
    dec: Annotated[
        Scalar | str | None, Option(Kind.SKY_ANGLE, "degrees, or such as -02:12:00", unit="deg")
    ]
    size: Annotated[
        int | None,
        Option(NumberRange(8, whole=True), "that square's side (default: 12″)", "PIXELS", "pixel"),
    ]
    no_psf_error: Annotated[bool, Option(Kind.SWITCH, "take the PSF as exact")]


class LensOptions(ImageOptions, total=False):
    """The options of the images, with those of the lens itself. `find_lens` documents each."""

    center: Annotated[
        Sequence[Scalar] | WithPixels | None,
        Option(
            _ANY_NUMBER, "the lens's position, in arcseconds from the middle", ("X", "Y"), "arcsec"
        ),
    ]
    theta_e: Annotated[
        Scalar | None,
        Option(_POSITIVE, "the Einstein radius (default: searched)", "ARCSEC", "arcsec"),
    ]
    lens_light: Annotated[
        bool | None,
        Option(Kind.YES_OR_NO, "whether the image holds the lens galaxy (default: detected)"),
    ]
    roles: Annotated[
        Sequence[tuple[Scalar, Scalar, str]] | None,
        Option(
            Kind.ROLES,
            f"give the object at this place a role, and repeat for others: {', '.join(ROLES)}",
            ("X", "Y", "ROLE"),
            "arcsec",
        ),
    ]
    quasar: Annotated[bool, Option(Kind.SWITCH, "find a quasar's images, and fit a power law")]
    free_slope: Annotated[
        bool, Option(Kind.SWITCH, "fit a power law in place of an isothermal lens")
    ]
    no_multipoles: Annotated[bool, Option(Kind.SWITCH, "take the mass as exactly elliptical")]
    z_lens: Annotated[float | None, Option(_POSITIVE, "with --z-source, for masses and kpc", "Z")]
    z_source: Annotated[float | None, Option(_POSITIVE, "the source's redshift", "Z")]


class BandOptions(ImageOptions, total=False):
    """One of several images of a lens, with the options that apply to it alone."""

    image: Pixels
    psf: Pixels | None


OPTIONS: dict[str, Option] = {
    name: annotation.__metadata__[0] for name, annotation in LensOptions.__annotations__.items()
}
IMAGE_OPTIONS = tuple(ImageOptions.__annotations__)
