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

# The priors of the profiles' shapes are uniform in the logarithm between these limits.
_SMALLEST_RADIUS = 0.5  # half-light radius of the first profile, in pixels
# Half-light radius of the first profile, over the distance of the furthest pixel.
_LARGEST_RADIUS = 2.0
_INDEX = 0.5, 8.0  # the Sérsic index of the first profile
_OUTER_INDEX = 0.7, 4.0  # the Sérsic index of the second profile
_OUTER_SIZE = 1.5, 8.0  # the second profile's radius over the first one's
_SINGLE_PROBABILITY = 0.25  # the prior probability that there is no second profile
# The prior probability of a profile that the job fixes. The others share the rest.
_STATED_PROBABILITY = 0.5
_OUTER_SHARE = 0.9  # the upper end of the uniform prior on the second profile's share of the light
_ROUGHNESS = 0.003, 0.01, 0.03, 0.08  # equally probable rms departures, as shares of the light

_NARROWEST = 0.02  # σ of the Gaussians that draw a profile, in pixels
_WIDEST = 6.0  # σ of those Gaussians, over the distance of the furthest pixel
_SPACING = 0.4  # between those Gaussians, in ln σ
_DRAWING_ERROR = 0.01  # of the flux, for the cells' size and the PSF's form as Gaussians
_PARTICLES = 2000  # of the sequential Monte Carlo
_MOVES = 8  # of each particle, at each step of the tempering
# The share of the particles that each step of the tempering leaves effective.
_EFFECTIVE_SHARE = 0.5
_DIMENSIONS = 6  # two radii, two indices, the second profile's share, and the roughness
_DETECTION_SIGMA = 5.0  # σ of the flux, which the median draw must reach for the galaxy to count


class Sersic(NamedTuple):
    """The shape of a Sérsic profile."""

    radius: float  # that holds half of the light, in pixels
    n: float  # the Sérsic index


def gaussian_widths(field: float) -> Array:
    """The σ of Gaussians whose sums can draw any Sérsic profile out to the radius `field`."""
    return np.exp(np.arange(np.log(_NARROWEST), np.log(_WIDEST * field), _SPACING))


def flux_draws(
    data: Array, gaussians: Array, ripples: Array, field: float, stated: Sersic | None = None
) -> Array:
    """Return draws of the galaxy's total flux, or none if no galaxy is detected.

    The arrays are whitened. `gaussians` has a row for each of `gaussian_widths`. `ripples` has a
    row for each way in which the profile may depart from the model, scaled to an rms of all its
    light. `field` is the distance of the furthest pixel. A `stated` profile is the likeliest one,
    unless the data contradict it. The draws are the same on every call.
    """
    widths, rng = gaussian_widths(field), np.random.default_rng(0)
    radii = np.sqrt(2) * widths  # where each Gaussian has most light in a step of ln r
    squares = (radii / widths[:, None]) ** 2
    design = np.linalg.solve(squares * np.exp(-squares / 2), gaussians)  # a row for each radius
    problems = [_reduced(data, design, rms * ripples) for rms in _ROUGHNESS]

    def flux_error_and_offset(points: Array) -> Array:
        profiles, fitted = _profiles(points, radii, field, stated), np.empty((3, len(points)))
        roughness = np.minimum(points[:, 5] * len(problems), len(problems) - 1).astype(int)
        for level, (triangle, target, offset) in enumerate(problems):
            models = profiles[chosen := roughness == level] @ triangle.T
            precision = np.square(models).sum(axis=1)
            fitted[:2, chosen], fitted[2, chosen] = (
                (models @ target / precision, precision**-0.5),
                offset,
            )
        return fitted

    def log_likelihood(points: Array) -> Array:
        """Integrate out the flux, under a prior of 1 / flux², as bright galaxies are rare."""
        flux, error, offset = flux_error_and_offset(points)
        height = np.maximum(flux / error, 1)
        return offset + height**2 / 2 - np.log(error * height**2)

    flux, error, _ = flux_error_and_offset(_tempered_draws(log_likelihood, rng))
    draws = rng.normal(flux, np.hypot(error, _DRAWING_ERROR * flux))
    return draws[draws > 0] if np.median(flux / error) > _DETECTION_SIGMA else np.empty(0)


def _reduced(data: Array, design: Array, ripples: Array) -> tuple[Array, Array, float]:
    """Marginalise the ripples, and reduce the least-squares problem to a square one.

    The result is its triangular design matrix, its data, and ln L without any galaxy.
    """
    whitening = Coupling(ripples)
    white = whitening.forward(data)
    axes, triangle = np.linalg.qr(np.transpose([whitening.forward(row) for row in design]))
    return triangle, white @ axes, whitening.log_det - float(white @ white) / 2


def _profiles(points: Array, radii: Array, field: float, stated: Sersic | None) -> Array:
    """Return each profile's share of its light in a unit of ln r, as a (points, radii) array.

    Each row of `points` lies in the unit cube, which maps to the priors of the two profiles.
    """
    limits = np.log(
        [(_SMALLEST_RADIUS, _LARGEST_RADIUS * field), _INDEX, _OUTER_SIZE, _OUTER_INDEX]
    )
    radius, index, ratio, outer = np.exp(limits[:, 0] + np.diff(limits).T * points[:, :4]).T
    choice = points[:, 4:5]
    if stated:
        choice = (choice - _STATED_PROBABILITY) / (1 - _STATED_PROBABILITY)
        radius[choice[:, 0] < 0], index[choice[:, 0] < 0] = stated
    share = _OUTER_SHARE * np.maximum(choice - _SINGLE_PROBABILITY, 0) / (1 - _SINGLE_PROBABILITY)
    inner = _sersic(radii, radius, index)
    return (1 - share) * inner + share * _sersic(radii, ratio * radius, outer)


def _sersic(radii: Array, radius: Array, index: Array) -> Array:
    """Return 2π r² I(r) of Sérsic profiles of unit flux, as a (profiles, radii) array.

    It is x^2n exp(-x) / (n Γ(2n)), where x = b (r / R)^(1/n).
    """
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
            if 1 / (weights @ weights) > _EFFECTIVE_SHARE * _PARTICLES:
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
