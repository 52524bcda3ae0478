"""Weak physical priors on the lens: those of the search, and those that the starter job states.

In SLACS lenses the mass lies on the light and is about as flat (Bolton et al. 2008), and external
shears are a few per cent. With flat priors a free-form source drifts to large shears instead.
"""

from typing import Any

import numpy as np

from slit_hpc.fit.light.galaxy_shape import Galaxy
from slit_hpc.model.grid import Point
from slit_hpc.model.job import Component, Free
from slit_hpc.search.compact_fit import LENS_KEYS, LensPrior

ROUNDER = 0.7  # the mass's ellipticity over the light's, as a halo is rounder than its stars
SHAPE, CENTRE, SHEAR = 0.1, 0.05, 0.05  # the priors' widths
# A quasar is found by its images, and flat lenses in strong shears split it most often. Its glare
# also leaves the light's shape in more doubt.
_FOR_QUASARS = 0.9, 0.15, 0.07  # as ROUNDER, SHAPE and SHEAR
SLOPE = {"value": 2.0, "min": 1.3, "max": 2.7, "mean": 2.0, "sd": 0.25}

_UNSEEN_SHAPE, _UNSEEN_CENTRE = 0.15, 0.25  # the widths where no galaxy shows; the second in θ_E
_FLATTEST, _STRONGEST, _WIDTHS = 0.6, 0.3, 6  # bounds: on e, on the shear, and on the centre in σ
_ROOM = 1.5  # the factor by which θ_E may move from the search's


def for_search(
    galaxy: Galaxy | None,
    centre: Point,
    theta_E: float,
    radii: tuple[float, float],
    quasar: bool = False,
) -> LensPrior:
    """For a ring of about `theta_E`, which may lie anywhere within `radii`."""
    rounder, width, shear = _FOR_QUASARS if quasar else (ROUNDER, SHAPE, SHEAR)
    shape, widths = np.zeros(2), (_UNSEEN_SHAPE, _UNSEEN_CENTRE * theta_E)
    if galaxy:
        shape, centre = rounder * np.array(galaxy.ellipticity(theta_E)), galaxy.centre
        widths = width, CENTRE * max(theta_E / 2, 1)
    mean = np.array([theta_E, *shape, *centre, 0, 0])
    sd = np.array([np.inf, *np.repeat([*widths, shear], 2)])
    middle = np.array([0, 0, *centre, 0, 0])
    reach = np.repeat([_FLATTEST, min(_WIDTHS * widths[1], 0.6 * theta_E), _STRONGEST], 2)
    return LensPrior(
        mean, sd, np.append(radii[0], middle - reach), np.append(radii[1], middle + reach)
    )


def for_job(prior: LensPrior, start: np.ndarray, digits: int) -> dict[str, dict[str, Any]]:
    """Each parameter's entry, by `LENS_KEYS`, with bounds that hold the start with room."""
    lower = np.append(start[0] / _ROOM, np.minimum(prior.lower, start - 2 * prior.sd)[1:])
    upper = np.append(start[0] * _ROOM, np.maximum(prior.upper, start + 2 * prior.sd)[1:])
    columns = {"value": start, "min": lower, "max": upper, "mean": prior.mean, "sd": prior.sd}
    entries = {
        key: {name: round(float(column[i]), digits) + 0.0 for name, column in columns.items()}
        for i, key in enumerate(LENS_KEYS)
    }
    del entries["theta_E"]["mean"], entries["theta_E"]["sd"]
    return entries


def as_mass(prior: LensPrior, start: np.ndarray) -> tuple[Component, ...]:
    """An isothermal lens and a shear with those entries. Their θ is in the order of `LENS_KEYS`."""
    entries = for_job(prior, start, 6).items()
    lens = {k: Free(**e, prior="gaussian" if "sd" in e else "uniform") for k, e in entries}
    shear = {key: lens.pop(key) for key in ("gamma1", "gamma2")}
    return Component("SIE", lens), Component("SHEAR", shear)
