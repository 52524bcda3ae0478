"""A job's images: one `[data]` table, or any number of `[[data]]` tables with their names."""

import logging
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from slit_hpc.data.band_orientation import orientation_keys
from slit_hpc.data.files import NoCoverage
from slit_hpc.data.reader import KEYS, check_coverage, frame_of, open_data, read_data
from slit_hpc.data.repeated_image import is_copy
from slit_hpc.data.table import Table
from slit_hpc.data.words import match, suggestion
from slit_hpc.errors import InputError
from slit_hpc.io.jobfile.priors import read_parameter
from slit_hpc.model.arrays import Array
from slit_hpc.model.band import Anchor, Band, BandSettings
from slit_hpc.model.components import DATA_GROUP, OFFSET_KEYS, Free

BAND_KEYS = tuple(field.name for field in fields(BandSettings))

_NAME = re.compile(r"[A-Za-z0-9]([A-Za-z0-9 _+.'-]{0,30}[A-Za-z0-9+'])?")
_OFFSET_PIXELS, _OFFSET_ARCSEC = 3.0, 0.2  # the larger is the sd of an offset's default prior
_LEAST_OVERLAP = 0.1  # the share of either image's fitted pixels that must lie on the other
_SAME_AXES = 0.01  # the tolerance in the matrices from x and y to east and north
_NAMING_KEYS = ("band", "same_source_as", "structure_from")  # whose values name images
_BY_NUMBER = re.compile(rf"\s*{DATA_GROUP}\d+\.offset", re.IGNORECASE)  # as a tie names a parameter
log = logging.getLogger(__name__)


def read_bands(root: Table, folder: Path) -> list[Band]:
    """The images that a job's tables name, with their files read and cleaned."""

    def read(content: Any, frame: Anchor | None = None) -> Band:
        return Band(*read_data(open_data(content, folder), frame, refits_psf="quasar" in root))

    if not isinstance(root[DATA_GROUP], list | tuple):
        return [read(root[DATA_GROUP])]
    bands: list[Band] = []
    tables, frame = _covered(root, folder)
    for table in tables:
        name, content = _name(table), data_keys(table)
        with naming(name):
            band = read(content, frame)
        band = replace(band, settings=read_band_settings(table, band, bands))
        if bands:
            band = beside(bands, _laid(bands[0], band, content, read))
        bands.append(band)
        frame = bands[0].origin.anchor
    return [_borrowing(table, band, bands) for table, band in zip(tables, bands, strict=True)]


def data_keys(table: Table) -> dict[str, Any]:
    """Return the keys of a `[[data]]` table that a plain `[data]` table has too."""
    return {key: value for key, value in table.content.items() if key not in BAND_KEYS}


def _covered(root: Table, folder: Path) -> tuple[list[Table], Anchor | None]:
    """The tables whose images hold data, and the job's coordinates if the first one does not."""
    tables, frame = _tables(root), None
    kept = list(tables)
    for table in tables if tables[1:] else ():
        files = None
        try:
            with naming(_name(table)):
                check_coverage(files := open_data(data_keys(table), folder))
        except NoCoverage as error:
            if not kept[1:] or _relies_on(root.content, _name(table)):
                raise NoCoverage(f"{error}. Delete its table, and whatever refers to it") from None
            log.warning("%s", left_out(error))
            kept.remove(table)
            frame = frame_of(files) if files and table is tables[0] else frame
    return kept, frame


def left_out(error: NoCoverage) -> str:
    """The warning that a fit goes on without one of its images."""
    return f"{error}. That image is left out"


def _relies_on(value: Any, name: str, key: str = "") -> bool:
    """Whether a job's tables refer to an image by that name, or to any image by its number."""
    if isinstance(value, Mapping):
        return any(_relies_on(entry, name, str(inner_key)) for inner_key, entry in value.items())
    if isinstance(value, list | tuple):
        return any(_relies_on(entry, name, key) for entry in value)
    text = value if isinstance(value, str) else ""
    return bool(match(key, _NAMING_KEYS) and match(text, [name]) or _BY_NUMBER.match(text))


def _laid(first: Band, band: Band, content: Mapping[str, Any], read: Callable[[Any], Band]) -> Band:
    """Return a further image, read again if it lies mirrored or turned against the first."""
    if not (keys := orientation_keys(first, band)):
        return band
    with naming(band.name):
        again = read({**content, "pixel_scale": None, "axes": None, **keys})
    notes = (*again.origin.notes, laid_again(first, keys))
    return replace(again, origin=replace(again.origin, notes=notes), settings=band.settings)


def laid_again(first: Band, keys: Mapping[str, Any]) -> str:
    """The note that an image was mirrored or turned by those keys."""
    return (
        f"the light lies mirrored or turned against that of {first.name}, and no WCS says so. "
        f"It was laid to match, with pixel_matrix = {keys['pixel_matrix']}"
    )


def _borrowing(table: Table, band: Band, bands: list[Band]) -> Band:
    """Return the image with its `structure_from` checked, and spelt as the lender's name is."""
    table.only(["structure_from"], not band.settings.same_source_as, "without same_source_as")
    if not (given := band.settings.structure_from):
        return band
    able = [b.name for b in bands if not (b.settings.same_source_as or b.settings.structure_from)]
    if not (lender := match(given, able)):
        hint = f"; {suggestion(given, able)}" if able else ""
        table.refuse("structure_from", f"must name another image that borrows nothing{hint}")
    return replace(band, settings=replace(band.settings, structure_from=lender))


def image_names(root: Table) -> list[str]:
    """Return the names of a job's images without reading a file. A plain `[data]` has none."""
    names = [_name(table) for table in _tables(root)]
    check_names(names)
    return names


def _tables(root: Table) -> list[Table]:
    if not isinstance(root[DATA_GROUP], list | tuple):
        return []
    if not (entries := root.tables(DATA_GROUP)):
        root.refuse(DATA_GROUP, "must hold at least one image")
    return [Table(f"{DATA_GROUP}{i}", e, (*BAND_KEYS, *KEYS)) for i, e in enumerate(entries)]


def is_name(text: str) -> bool:
    """Whether an image may be called so."""
    return bool(_NAME.fullmatch(text))


def check_names(names: Iterable[str]) -> None:
    """Refuse names of images that repeat, or that are unfit for file names, headers and figures."""
    earlier: list[str] = []
    for name in names:
        if not is_name(name):
            raise InputError(
                f"{name!r} cannot name an image; allowed: up to 32 letters and digits, with "
                "spaces or _ + - . ' between them"
            )
        if match(name, earlier):
            raise InputError(f"two images are named {name!r}; each needs a name of its own")
        earlier.append(name)


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Say in any complaint which image it is about."""
    try:
        yield
    except InputError as error:
        raise type(error)(of_image(name, str(error))) from None


def of_image(name: str, text: str) -> str:
    """Return a remark with the image's name in front, unless the image has no name."""
    return f"in the image {name}, {text}" if name else text


def _name(table: Table) -> str:
    name = table.content.get("name", table.label)
    return name if isinstance(name, str) else table.refuse("name", "must be a text in quotes")


def read_band_settings(table: Table, band: Band, before: Sequence[Band]) -> BandSettings:
    """Read the keys of a `[[data]]` table that relate its image to the images `before` it."""
    name = _name(table)
    sd = max(_OFFSET_PIXELS * band.observation.grid.pixel_scale, _OFFSET_ARCSEC)
    usual = Free(0.0, prior="gaussian", mean=0.0, sd=float(f"{sd:.2g}")) if before else 0.0
    x, y = (read_parameter(table, key) if key in table else usual for key in OFFSET_KEYS)
    table.only(["flux_scale"], "same_source_as" in table, "with same_source_as")
    if "same_source_as" not in table:
        return BandSettings(name, x, y, structure_from=str(table.content.get("structure_from", "")))
    owners = {other.name: other for other in before if not other.settings.same_source_as}
    if not (owner := match(str(table["same_source_as"]), owners)):
        hint = f"; {suggestion(str(table['same_source_as']), owners)}" if owners else ""
        table.refuse("same_source_as", f"must name an earlier image with a source of its own{hint}")
    zero_point, other = band.origin.zero_point, owners[owner].origin.zero_point
    scale = 1.0 if zero_point is None or other is None else 10 ** (0.4 * (zero_point - other))
    return BandSettings(name, x, y, owner, table.positive("flux_scale", scale))


def beside(earlier: Sequence[Band], band: Band) -> Band:
    """Return a further image, after checking that it is another exposure of the first one's sky."""
    first = earlier[0]
    names = f"{first.name} and {band.name}"
    anchors = [b.origin.anchor for b in (first, band) if b.origin.anchor]
    if anchors and np.abs(np.subtract(anchors[0].matrix, anchors[-1].matrix)).max() > _SAME_AXES:
        raise InputError(
            f"by their WCS, x and y of the images {names} point different ways on the sky, or "
            "differ in scale. Leave out axes and pixel_matrix, so that the WCS counts"
        )
    if max(_share_within(first, band), _share_within(band, first)) < _LEAST_OVERLAP:
        apart = np.hypot(*np.subtract(*(_fitted(b).mean(axis=1) for b in (first, band))))
        raise InputError(
            f"the images {names} do not overlap: their fitted pixels lie {apart:.4g} arcsec apart. "
            "If they show one lens, give image_center, the x and y of each image's middle"
        )
    for other in earlier:
        if is_copy(other.observation, band.observation):
            raise InputError(
                f"the images {other.name} and {band.name} hold the same pixels, noise and all. "
                "Counting them twice would shrink the errors; give each exposure once"
            )
    handedness = (np.linalg.det(b.observation.grid.matrix) > 0 for b in (first, band))
    if len(anchors) == 1 and "pixel_matrix" not in band.origin.data and len(set(handedness)) > 1:
        note = f"only one of {names} has a WCS, and it mirrors the other; see that it should"
        return replace(band, origin=replace(band.origin, notes=(*band.origin.notes, note)))
    return band


def _fitted(band: Band) -> Array:
    """Return the x and y in arcseconds of an image's fitted pixels, with shape (2, pixels)."""
    observation = band.observation
    x, y = observation.grid.shifted(band.settings.nominal_offset).coordinates()
    return np.array([x[observation.mask], y[observation.mask]])


def _share_within(band: Band, other: Band) -> float:
    """Return the share of an image's fitted pixels that lie in the box around another's."""
    points, box = _fitted(band).T, _fitted(other).T
    return float(np.all((points >= box.min(axis=0)) & (points <= box.max(axis=0)), axis=1).mean())


def band_names(entry: Mapping[str, Any], label: str, known: list[str]) -> tuple[str, ...]:
    """The images that a component's `band` names."""
    table = Table(label, {k: v for k, v in entry.items() if match(k, ["band"])}, ["band"])
    if "band" not in table:
        return ()
    table.only(["band"], bool(known), "with [[data]] tables")
    given = table["band"] if isinstance(table["band"], list | tuple) else [table["band"]]
    names = [match(name, known) if isinstance(name, str) else None for name in given]
    if not names or None in names:
        table.refuse("band", f"must be an image's name, or a list of them: {', '.join(known)}")
    return tuple(name for name in known if name in names)
