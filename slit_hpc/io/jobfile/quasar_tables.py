"""The `[quasar]` and `[time_delays]` tables."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from slit_hpc.errors import InputError
from slit_hpc.io.jobfile.table import Table, is_number
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Job
from slit_hpc.model.quasar import IMAGE_NAMES, Quasar, TimeDelays
from slit_hpc.profiles.potentials import check_potential

_MOST_IMAGES = 6
_SHEETS = {"kappa_ext": (-1.0, 1.0), "lambda_int": (0.0, 2.0)}  # the range of each
_WITHIN = 4  # σ of a sheet's prior, which must stay in its range


def read_quasar(content: Any) -> Quasar:
    """Its images, and how they are fitted."""
    table = Table("quasar", content, (field.name for field in fields(Quasar)))
    images = _rows(table, "images")
    if not (images.shape[1:] == (2,) and 2 <= len(images) <= _MOST_IMAGES):
        table.refuse("images", f"must be [[x, y], [x, y], ...], for 2 to {_MOST_IMAGES} images")
    return Quasar(
        tuple((x, y) for x, y in images.tolist()),
        table.number("astrometric_error", 1e-5, 1, Quasar.astrometric_error),
    )


def check_quasar(job: Job) -> None:
    """Each of its images must lie on fitted pixels, and apart from the others."""
    assert job.quasar
    named = dict(zip(IMAGE_NAMES, job.quasar.images, strict=False))
    for band in job.bands.values():
        seen, where = band.observation, f" of {band.name}" if band.name else ""
        x, y = (c[seen.mask] for c in seen.grid.shifted(band.settings.nominal_offset).coordinates())
        for name, place in named.items():
            if np.hypot(x - place[0], y - place[1]).min() > 3 * seen.grid.pixel_scale:
                raise InputError(
                    f"quasar.images: {name} at {list(place)} lies outside the fitted pixels{where}"
                    "; positions are x and y in arcseconds"
                )
        for a, b in itertools.combinations(named, 2):
            if math.dist(named[a], named[b]) < seen.grid.pixel_scale / 2:
                raise InputError(f"quasar.images: {a} and {b} are within half a pixel{where}")


def read_time_delays(content: Any, job: Job) -> TimeDelays:
    """The measured delays of the job's quasar, and the priors on the sheets of mass."""
    keys = ("reference", "days", "errors", "covariance", *_SHEETS)
    table = Table("time_delays", content, keys)
    if not job.quasar or not job.redshifts:
        lacking = "[redshifts]" if job.quasar else "[quasar]"
        raise InputError(f"[time_delays] needs a {lacking} table")
    for component in job.mass:
        check_potential(component.profile)
    names = IMAGE_NAMES[: len(job.quasar.images)]
    reference = table.choice("reference", names, default=names[0])
    days = Table(table.name("days"), table["days"], names.replace(reference, ""))
    if not days.content:
        table.refuse("days", f"must hold the delay of an image after {reference}")
    images = tuple(days.content)
    if ("errors" in table) == ("covariance" in table):
        raise InputError("[time_delays] needs either errors or covariance")
    if "errors" in table:
        errors = Table(table.name("errors"), table["errors"], images)
        covariance = np.diag([errors.positive(name) ** 2 for name in images])
    else:
        covariance = _rows(table, "covariance")
        is_symmetric = covariance.shape == (len(images),) * 2 and np.allclose(
            covariance, covariance.T
        )
        if not is_symmetric or np.linalg.eigvalsh(covariance)[0] <= 0:
            order = ", ".join(images)
            table.refuse(
                "covariance", f"must be symmetric and positive definite, in the order {order}"
            )
    measured = tuple(days.number(name, -1e5, 1e5) for name in images)
    kappa, sheet = (_sheet(table, key) for key in _SHEETS)
    return TimeDelays(
        reference, images, measured, tuple(map(tuple, covariance.tolist())), kappa, sheet
    )


def time_delay_entries(delays: TimeDelays) -> dict[str, Any]:
    """The inverse of `read_time_delays`."""
    days = dict(zip(delays.images, delays.days, strict=True))
    priors = ((key, getattr(delays, key)) for key in _SHEETS)
    sheets = {key: {"mean": prior[0], "sd": prior[1]} for key, prior in priors if prior}
    return {"reference": delays.reference, "days": days, "covariance": delays.covariance, **sheets}


def _sheet(table: Table, key: str) -> tuple[float, float] | None:
    if key not in table:
        return None
    low, high = _SHEETS[key]
    if not isinstance(table[key], Mapping):
        mean, sd = table.number(key), 0.0
    else:
        prior = Table(table.name(key), table[key], ("mean", "sd"))
        mean, sd = prior.number("mean"), prior.number("sd", 0)
    if not low < mean - _WITHIN * sd <= mean + _WITHIN * sd < high:
        table.refuse(key, f"must lie between {low:g} and {high:g}, to {_WITHIN} times its sd")
    return mean, sd


def _rows(table: Table, key: str) -> Array:
    rows = table[key].tolist() if isinstance(table[key], np.ndarray) else table[key]
    is_table = isinstance(rows, list | tuple) and all(isinstance(r, list | tuple) for r in rows)
    if not (is_table and len({len(row) for row in rows}) == 1):
        table.refuse(key, "must be rows of numbers of equal length, such as [[1, 0], [0, 1]]")
    if not all(is_number(v) and abs(v) < 1e12 for row in rows for v in row):
        table.refuse(key, "must hold finite numbers")
    return np.array(rows, float)
