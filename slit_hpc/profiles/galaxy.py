"""GALAXY: a real galaxy's light, as Gaussians of several shapes and the ways it departs from them.

Concentric Gaussians with non-negative fluxes (Emsellem, Monnet & Bacon 1994) fit any falling
profile, but never a ring. Each set of them has its own ellipticity, so the isophotes can twist and
hold a disc. What is left is described by Fourier terms along the isophotes, as in Jedrzejewski
(1987), whose amplitudes vary smoothly with the radius and have Gaussian priors:

    light = Gaussians (1 + Σ c rms_m b_k(r) {cos mφ, sin mφ}),    c ~ N(0, 1)

φ runs along an isophote, and the b_k are overlapping bells in ln r. The profile has no counterpart
in lenstronomy. Its centre, `sigma_min` and `sigma_max` are in arcseconds.
"""

import math
from collections.abc import Mapping

import numpy as np

from slit_hpc.model.arrays import Array
from slit_hpc.profiles.ellipse import ellipse, gaussian_slopes
from slit_hpc.profiles.light import multi_gaussian_ellipse
from slit_hpc.profiles.registry import POSITIVE, Profile, add

# The ending of each set's keys e1 and e2, and the part of the range of ln σ that it spans.
SETS = {"": (0.37, 0.73), "_inner": (0.0, 0.5), "_outer": (0.63, 1.0), "_disc": (0.45, 0.8)}
PER_SET = 6  # the number of Gaussians in each set
SHAPE_KEYS = tuple(f"{e}{ending}" for ending in SETS for e in ("e1", "e2"))
# The rms of each order's amplitude, as a share of the light. Ellipticals are boxy or discy
# (m = 4) by about 1% in radius, which is 2% in light, and lopsided by less.
DEPARTURES = {0: 0.05, 1: 0.01, 2: 0.02, 3: 0.005, 4: 0.02, 6: 0.007}

_BELL_SPACINGS = 0.3, 0.45  # in ln r, over which an amplitude changes: for m = 0, and for m > 0
_DISC_GROWTH = 8  # the rms of an even order grows by 1 + this times e², as flat galaxies hold discs


def gaussians(x: Array, y: Array, **values: float) -> Array:
    """The brightness of each Gaussian at unit flux, set by set, as (Gaussians, points)."""
    centre = values["center_x"], values["center_y"]
    return np.concatenate(
        [multi_gaussian_ellipse(x, y, PER_SET, *s, *centre) for s in _sets(values)]
    )


def shape_slopes(x: Array, y: Array, values: Mapping[str, float], rows: Array) -> Array:
    """The derivatives of a galaxy's brightness in its centre's x and y, and then in `SHAPE_KEYS`.

    `rows` holds the brightness of each of its Gaussians at the points, as (Gaussians, points).
    """
    slopes = np.zeros((2 + len(SHAPE_KEYS), x.size))
    for n, (narrowest, widest, e1, e2) in enumerate(_sets(values)):
        fall = np.geomspace(narrowest, widest, PER_SET) ** -2 @ rows[n * PER_SET :][:PER_SET]
        shape = ellipse(e1, e2, values["center_x"], values["center_y"])
        of_set = gaussian_slopes(x, y, shape, fall)
        slopes[:2] += of_set[:2]
        slopes[2 + 2 * n : 4 + 2 * n] = of_set[2:]
    return slopes


def _sets(values: Mapping[str, float]) -> list[tuple[float, float, float, float]]:
    """The least σ, the greatest σ, e1 and e2 of each set of Gaussians."""
    low, span = values["sigma_min"], values["sigma_max"] / values["sigma_min"]
    return [
        (low * span**first, low * span**last, values[f"e1{ending}"], values[f"e2{ending}"])
        for ending, (first, last) in SETS.items()
    ]


def departures(x: Array, y: Array, values: Mapping[str, float], blur: float) -> Array:
    """The patterns by which a galaxy departs from its Gaussians, as (patterns, points).

    Each is a share of the smooth light, and its amplitude has a unit Gaussian prior. Within about
    `blur` arcseconds of the centre the PSF's own errors show, so there the patterns are stronger.
    """
    e = complex(values["e1"], values["e2"])
    z = (x - values["center_x"]) + 1j * (y - values["center_y"])
    round_z = (z - e * z.conj()) / math.sqrt(1 - abs(e) ** 2)
    radius = np.hypot(np.abs(round_z), blur / 2)
    turn, gain = np.exp(1j * np.angle(round_z)), 1 + (blur / radius) ** 2
    rows = []
    for m in DEPARTURES:
        rms = values[f"rms_m{m}"] * (1 + _DISC_GROWTH * abs(e) ** 2 * (m > 0 and m % 2 == 0))
        if rms:
            bumps = rms * gain * _bumps(np.log(radius / blur) / _BELL_SPACINGS[m > 0])
            wave = turn**m
            rows += [bumps * wave.real, bumps * wave.imag] if m else [bumps]
    return np.concatenate(rows) if rows else np.empty((0, x.size))


def _bumps(steps: Array) -> Array:
    """Overlapping bells at whole steps, whose squares add up to 1."""
    middles = np.arange(max(math.floor(steps.min()), 0), max(math.ceil(steps.max()), 0) + 1)
    bells = np.exp(-np.minimum((steps - middles[:, None]) ** 2, 30))
    return bells / np.linalg.norm(bells, axis=0)


_DEFAULTS = {
    "center_x": 0.0,
    "center_y": 0.0,
    **dict.fromkeys(SHAPE_KEYS, 0.0),
    "sigma_min": 0.015,
    "sigma_max": 4.0,
    **{f"rms_m{m}": rms for m, rms in DEPARTURES.items()},
}
_LIMITS = {
    **dict.fromkeys(SHAPE_KEYS, (-0.9, 0.9)),
    **dict.fromkeys(("sigma_min", "sigma_max"), (1e-4, POSITIVE[1])),
    **{f"rms_m{m}": (0.0, 1.0) for m in DEPARTURES},
}
GALAXY = Profile("GALAXY", None, tuple(_DEFAULTS), _DEFAULTS, _LIMITS, frozen=True)
add("lens_light", GALAXY)
