"""The `[quasar]` and `[time_delays]` tables."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from slit_hpc.data.table import Table, is_number
from slit_hpc.errors import InputError
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Job
from slit_hpc.model.quasar import IMAGE_NAMES, Quasar, TimeDelays
from slit_hpc.profiles.potentials import potential_function

Places = Mapping[str, tuple[float, float]]  # the x and y of each image, by its letter

_MOST_IMAGES = 6
_SHEETS = {"kappa_ext": (-1.0, 1.0), "lambda_int": (0.0, 2.0)}  # the range of each
_SHEET_SIGMAS = 4  # of a sheet's prior must lie within its range
_SAME_IMAGE = 0.25  # arcseconds, within which a position names an image


def read_quasar(content: Any) -> Quasar:
    """Read the `[quasar]` table: the images' positions and their error, in arcseconds."""
    table = Table("quasar", content, (field.name for field in fields(Quasar)))
    images = _rows(table, "images")
    if not (images.shape[1:] == (2,) and 2 <= len(images) <= _MOST_IMAGES):
        table.refuse("images", f"must be [[x, y], [x, y], ...], for 2 to {_MOST_IMAGES} images")
    return Quasar(
        tuple((x, y) for x, y in images.tolist()),
        table.number("astrometric_error", 1e-5, 1, Quasar.astrometric_error),
    )


def check_quasar(job: Job) -> None:
    """Refuse a quasar whose images lie off the fitted pixels, or on top of each other."""
    assert job.quasar
    named = dict(zip(IMAGE_NAMES, job.quasar.images, strict=False))
    for band in job.bands.values():
        observation, where = band.observation, f" of {band.name}" if band.name else ""
        x, y = (
            c[observation.mask]
            for c in observation.grid.shifted(band.settings.nominal_offset).coordinates()
        )
        for name, place in named.items():
            if np.hypot(x - place[0], y - place[1]).min() > 3 * observation.grid.pixel_scale:
                raise InputError(
                    f"quasar.images: {name} at {list(place)} lies outside the fitted pixels{where}"
                    "; positions are x and y in arcseconds"
                )
        for a, b in itertools.combinations(named, 2):
            if math.dist(named[a], named[b]) < observation.grid.pixel_scale / 2:
                raise InputError(f"quasar.images: {a} and {b} are within half a pixel{where}")


def read_time_delays(content: Any, job: Job) -> TimeDelays:
    """The measured delays of the job's quasar, and the priors on the sheets of mass."""
    measurements = ("images", "days", "errors", "covariance")
    table = Table("time_delays", content, ("reference", *measurements, *_SHEETS))
    if not job.quasar or not job.redshifts:
        lacking = "[redshifts]" if job.quasar else "[quasar]"
        raise InputError(f"[time_delays] needs a {lacking} table")
    places = dict(zip(IMAGE_NAMES, job.quasar.images, strict=False))
    if "reference" in table and not isinstance(table["reference"], str):
        reference = _image_at(table, "reference", table.pair("reference"), places)
    else:
        reference = table.choice("reference", places, default=TimeDelays.reference)
    kappa, internal = (_sheet(table, key) for key in _SHEETS)
    delays = TimeDelays(reference, kappa_ext=kappa, lambda_int=internal)
    if not any(key in table for key in measurements):
        return delays
    for component in job.mass:
        potential_function(component.profile)  # refuses a plugin that has none
    listed = _listed_images(table, reference, places) if "images" in table else ()
    days = _by_image(table, "days", listed, [name for name in places if name != reference])
    if not (images := tuple(days.content)):
        table.refuse("days", f"must hold the delay of an image after {reference}")
    return replace(
        delays,
        images=images,
        days=tuple(days.number(name, -1e5, 1e5) for name in images),
        covariance=tuple(map(tuple, _covariance(table, listed, images).tolist())),
    )


def time_delay_entries(delays: TimeDelays) -> dict[str, Any]:
    """Return time delays as the `[time_delays]` table of a job file states them."""
    entries: dict[str, Any] = {"reference": delays.reference}
    if days := dict(zip(delays.images, delays.days, strict=True)):
        entries |= {"days": days, "covariance": delays.covariance}
    for key, prior in delays.sheets.items():
        entries[key] = {"mean": prior[0], "sd": prior[1]} if prior else False
    return entries


def _image_at(table: Table, key: str, place: Sequence[float], places: Places) -> str:
    """The letter of the one image that lies at a position, which `key` gives."""
    (nearest, name), (next_nearest, _), *_ = sorted(
        (math.dist(place, position), name) for name, position in places.items()
    )
    if nearest > min(_SAME_IMAGE, next_nearest / 2):
        known = ", ".join(f"{name} at {list(position)}" for name, position in places.items())
        table.refuse(key, f"{list(place)} is not the x and y of one image; they are {known}")
    return name


def _listed_images(table: Table, reference: str, places: Places) -> tuple[str, ...]:
    """The letters of the images whose positions the key `images` lists."""
    if "reference" not in table:
        raise InputError("time_delays.images needs time_delays.reference, such as [x, y]")
    if (rows := _rows(table, "images")).shape[1:] != (2,):
        table.refuse("images", "must be [[x, y], ...], with a position for each delay")
    names = tuple(_image_at(table, "images", place, places) for place in rows.tolist())
    if len({reference, *names}) <= len(names):
        table.refuse("images", f"must name each image once, and not the reference, {reference}")
    return names


def _by_image(table: Table, key: str, listed: Sequence[str], allowed: Sequence[str]) -> Table:
    """A key's numbers by letter, from a table of letters or a list in the order of `images`."""
    if not listed:
        return Table(table.name(key), table[key], allowed)
    if isinstance(table[key], Mapping) or len(numbers := table.numbers(key)) != len(listed):
        table.refuse(key, "must be a list with a number for each position of time_delays.images")
    return Table(table.name(key), dict(zip(listed, numbers, strict=True)), allowed)


def _covariance(table: Table, listed: Sequence[str], images: Sequence[str]) -> Array:
    """The covariance of the delays of `images`, in square days."""
    if ("errors" in table) == ("covariance" in table):
        raise InputError("[time_delays] needs either errors or covariance")
    if "errors" in table:
        errors = _by_image(table, "errors", listed, images)
        return np.diag([errors.positive(name) ** 2 for name in images])
    matrix = _rows(table, "covariance")
    is_symmetric = matrix.shape == (len(images),) * 2 and np.allclose(matrix, matrix.T)
    if not is_symmetric or np.linalg.eigvalsh(matrix)[0] <= 0:
        order = ", ".join(images)
        table.refuse("covariance", f"must be symmetric and positive definite, in the order {order}")
    return matrix


def _sheet(table: Table, key: str) -> tuple[float, float] | None:
    """Return the mean and sd of the prior on a sheet of mass, or None if it is turned off."""
    if key not in table:
        return TimeDelays().sheets[key]
    if table[key] is False:
        return None
    low, high = _SHEETS[key]
    if not isinstance(table[key], Mapping):
        mean, sd = table.number(key), 0.0
    else:
        prior = Table(table.name(key), table[key], ("mean", "sd"))
        mean, sd = prior.number("mean"), prior.number("sd", 0)
    if not low < mean - _SHEET_SIGMAS * sd <= mean + _SHEET_SIGMAS * sd < high:
        table.refuse(key, f"must lie between {low:g} and {high:g}, to {_SHEET_SIGMAS} times its sd")
    return mean, sd


def _rows(table: Table, key: str) -> Array:
    rows = table[key].tolist() if isinstance(table[key], np.ndarray) else table[key]
    is_table = isinstance(rows, list | tuple) and all(isinstance(r, list | tuple) for r in rows)
    if not (is_table and len({len(row) for row in rows}) == 1):
        table.refuse(key, "must be rows of numbers of equal length, such as [[1, 0], [0, 1]]")
    if not all(is_number(v) and abs(v) < 1e12 for row in rows for v in row):
        table.refuse(key, "must hold finite numbers")
    return np.array(rows, float)
