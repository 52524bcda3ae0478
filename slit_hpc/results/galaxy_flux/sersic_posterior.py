"""The posterior of the total flux of a galaxy that is one Sérsic profile, or the sum of two.

The light beyond a cut-out is not measured, and a flat sky can mimic much of the light within it.
What the data allow of either follows from the profiles that fit them, so all of those count.
Real galaxies depart from the model by a few per cent. The data say by how much, and the rougher
a profile is, the less its extrapolation is trusted.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from slit_hpc.model.arrays import Array
from slit_hpc.operators.marginalisation import Coupling

# The priors are uniform in the logarithm between these limits.
_SMALLEST, _LARGEST = 0.5, 2.0  # the first half-light radius: in pixels, and over the field's
_INDEX, _OUTER_INDEX = (0.5, 8.0), (0.7, 4.0)
_OUTER_SIZE = 1.5, 8.0  # the second profile's radius over the first one's
_SINGLE = 0.25  # the prior probability that there is no second profile
_STATED = 0.5  # the same for a profile that the job states, before all others
_OUTER_SHARE = 0.9  # the most of the light that it may hold. That prior is uniform
_ROUGHNESS = 0.003, 0.01, 0.03, 0.08  # equally probable rms departures, as shares of the light

_NARROWEST, _WIDEST, _SPACING = 0.02, 6.0, 0.4  # of σ: in pixels, over the field's radius, in ln σ
_DRAWING_ERROR = 0.01  # of the flux, for the cells' size and the PSF's form as Gaussians
_PARTICLES, _MOVES = 2000, 8
_KEPT = 0.5  # the share of the particles that each step of the tempering leaves effective
_DIMENSIONS = 6
_DETECTED = 5.0  # σ of the flux, for the median draw of the profile


class Sersic(NamedTuple):
    """The shape of a profile."""

    radius: float  # that holds half of the light
    n: float  # its index


def gaussian_widths(field: float) -> Array:
    """The σ of Gaussians whose sums can draw any Sérsic profile out to the radius `field`."""
    return np.exp(np.arange(np.log(_NARROWEST), np.log(_WIDEST * field), _SPACING))


def flux_draws(
    data: Array, gaussians: Array, ripples: Array, field: float, stated: Sersic | None = None
) -> Array:
    """Draws of the total flux, which are the same on every call. There are none without a galaxy.

    The arrays are whitened. `gaussians` has a row for each of `gaussian_widths`, and `ripples` one
    for each way in which the profile may depart from the model by an rms of all its light.
    A `stated` profile is the likeliest one, unless the data contradict it.
    """
    widths, rng = gaussian_widths(field), np.random.default_rng(0)
    radii = np.sqrt(2) * widths  # where each Gaussian has most light in a step of ln r
    squares = (radii / widths[:, None]) ** 2
    design = np.linalg.solve(squares * np.exp(-squares / 2), gaussians)  # a row for each radius
    problems = [_reduced(data, design, rms * ripples) for rms in _ROUGHNESS]

    def flux_error_and_offset(points: Array) -> Array:
        profiles, found = _profiles(points, radii, field, stated), np.empty((3, len(points)))
        roughness = np.minimum(points[:, 5] * len(problems), len(problems) - 1).astype(int)
        for level, (triangle, target, offset) in enumerate(problems):
            models = profiles[own := roughness == level] @ triangle.T
            precision = np.square(models).sum(axis=1)
            found[:2, own], found[2, own] = (models @ target / precision, precision**-0.5), offset
        return found

    def log_likelihood(points: Array) -> Array:
        """The flux is integrated out, under a prior of 1 / flux², as bright galaxies are rare."""
        flux, error, offset = flux_error_and_offset(points)
        height = np.maximum(flux / error, 1)
        return offset + height**2 / 2 - np.log(error * height**2)

    flux, error, _ = flux_error_and_offset(_tempered_draws(log_likelihood, rng))
    draws = rng.normal(flux, np.hypot(error, _DRAWING_ERROR * flux))
    return draws[draws > 0] if np.median(flux / error) > _DETECTED else np.empty(0)


def _reduced(data: Array, design: Array, ripples: Array) -> tuple[Array, Array, float]:
    """A square design and its data, with the ripples marginalised; and ln L without a galaxy."""
    whitening = Coupling(ripples)
    white = whitening.forward(data)
    axes, triangle = np.linalg.qr(np.transpose([whitening.forward(row) for row in design]))
    return triangle, white @ axes, whitening.log_det - float(white @ white) / 2


def _profiles(points: Array, radii: Array, field: float, stated: Sersic | None) -> Array:
    """A row for each point of the prior's unit cube: its share of light in a unit of ln r."""
    limits = np.log([(_SMALLEST, _LARGEST * field), _INDEX, _OUTER_SIZE, _OUTER_INDEX])
    radius, index, ratio, outer = np.exp(limits[:, 0] + np.diff(limits).T * points[:, :4]).T
    choice = points[:, 4:5]
    if stated:
        choice = (choice - _STATED) / (1 - _STATED)
        radius[choice[:, 0] < 0], index[choice[:, 0] < 0] = stated
    share = _OUTER_SHARE * np.maximum(choice - _SINGLE, 0) / (1 - _SINGLE)
    inner = _sersic(radii, radius, index)
    return (1 - share) * inner + share * _sersic(radii, ratio * radius, outer)


def _sersic(radii: Array, radius: Array, index: Array) -> Array:
    """2π r² I(r) for a unit flux, which is x^2n exp(-x) / (n Γ(2n)) with x = b (r / R)^(1/n)."""
    n = index[:, None]
    log_x = np.log(2 * n - 1 / 3) + (np.log(radii) - np.log(radius)[:, None]) / n
    return np.exp(np.maximum(2 * n * log_x - np.exp(log_x) - special.gammaln(2 * n), -50)) / n


def _tempered_draws(log_likelihood: Callable[[Array], Array], rng: np.random.Generator) -> Array:
    """Draws from a posterior on the unit cube, by sequential Monte Carlo (Del Moral et al. 2006).

    The likelihood's power rises from 0 to 1, so every mode keeps its share of the particles.
    """
    points, power = rng.random((_PARTICLES, _DIMENSIONS)), 0.0
    values = log_likelihood(points)
    while power < 1:
        step = 1 - power
        while True:
            weights = special.softmax(step * values)
            if 1 / (weights @ weights) > _KEPT * _PARTICLES:
                break
            step *= 0.7
        power += step
        kept = np.searchsorted(weights.cumsum(), (np.arange(_PARTICLES) + 0.5) / _PARTICLES)
        points, values = points[kept], values[kept]
        for _ in range(_MOVES):  # of differential evolution, with steps of many sizes
            first, second = (rng.permutation(_PARTICLES) for _ in range(2))
            sizes = 10 ** rng.uniform(-1.3, 0, (_PARTICLES, 1))
            trials = points + sizes * (points[first] - points[second])
            new = log_likelihood(trials.clip(0, 1))
            is_inside = ((trials >= 0) & (trials <= 1)).all(axis=1)
            moved = is_inside & (power * (values - new) < rng.exponential(size=_PARTICLES))
            points[moved], values[moved] = trials[moved], new[moved]
    return points
