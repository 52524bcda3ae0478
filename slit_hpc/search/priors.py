"""Weak physical priors on the lens: those of the search, and those that the starter job states.

In SLACS lenses the mass lies on the light and is about as flat (Bolton et al. 2008), and external
shears are a few per cent. With flat priors a free-form source drifts to large shears instead.
"""

from typing import Any

import numpy as np

from slit_hpc.fit.light.galaxy_shape import Galaxy
from slit_hpc.model.components import Component, Free
from slit_hpc.model.grid import Point
from slit_hpc.model.settings.search import SEARCH
from slit_hpc.search.compact_fit import LENS_KEYS, LensPrior

# The starter job's entry for a free slope.
SLOPE = {
    "value": SEARCH.slope_mean,
    "min": 1.3,
    "max": 2.7,
    "mean": SEARCH.slope_mean,
    "sd": SEARCH.slope_sd,
}

_MOST_ELLIPTICITY = 0.6  # the bound on e1 and on e2
_MOST_SHEAR = 0.3  # the bound on each component of the shear
_CENTRE_RANGE = 6  # the bound on the centre, in widths of its prior


def for_search(
    galaxy: Galaxy | None,
    centre: Point,
    theta_E: float,
    radii: tuple[float, float],
    quasar: bool = False,
) -> LensPrior:
    """The prior on a lens vector, for a ring of about `theta_E` that may lie within `radii`.

    It is centred on the galaxy's light, or on `centre` if there is no galaxy. All are in
    arcseconds.
    """
    rounder, width, shear = SEARCH.ellipticity_ratio, SEARCH.ellipticity_sd, SEARCH.shear_sd
    if quasar:
        rounder, width = SEARCH.quasar_ellipticity_ratio, SEARCH.quasar_ellipticity_sd
        shear = SEARCH.quasar_shear_sd
    shape = np.zeros(2)
    widths = SEARCH.ellipticity_sd_without_galaxy, SEARCH.centre_sd_without_galaxy * theta_E
    if galaxy:
        shape, centre = rounder * np.array(galaxy.ellipticity(theta_E)), galaxy.centre
        widths = width, SEARCH.centre_sd * max(theta_E / 2, 1)
    mean = np.array([theta_E, *shape, *centre, 0, 0])
    sd = np.array([np.inf, *np.repeat([*widths, shear], 2)])
    middle = np.array([0, 0, *centre, 0, 0])
    reach = np.repeat(
        [_MOST_ELLIPTICITY, min(_CENTRE_RANGE * widths[1], 0.6 * theta_E), _MOST_SHEAR], 2
    )
    return LensPrior(
        mean, sd, np.append(radii[0], middle - reach), np.append(radii[1], middle + reach)
    )


def for_job(prior: LensPrior, start: np.ndarray, digits: int) -> dict[str, dict[str, Any]]:
    """Each parameter's entry in a job, by `LENS_KEYS`, rounded to `digits` decimal places.

    `start` is the lens vector to start from, and the bounds leave room around it.
    """
    room = SEARCH.theta_E_bound_factor
    lower = np.append(start[0] / room, np.minimum(prior.lower, start - 2 * prior.sd)[1:])
    upper = np.append(start[0] * room, np.maximum(prior.upper, start + 2 * prior.sd)[1:])
    columns = {"value": start, "min": lower, "max": upper, "mean": prior.mean, "sd": prior.sd}
    entries = {
        key: {name: round(float(column[i]), digits) + 0.0 for name, column in columns.items()}
        for i, key in enumerate(LENS_KEYS)
    }
    del entries["theta_E"]["mean"], entries["theta_E"]["sd"]
    return entries


def as_mass(prior: LensPrior, start: np.ndarray) -> tuple[Component, ...]:
    """A job's SIE and shear, with that prior and the lens vector `start` as their values.

    The θ of such a job is a lens vector.
    """
    entries = for_job(prior, start, 6).items()
    lens = {k: Free(**e, prior="gaussian" if "sd" in e else "uniform") for k, e in entries}
    shear = {key: lens.pop(key) for key in ("gamma1", "gamma2")}
    return Component("SIE", lens), Component("SHEAR", shear)
