"""The light of galaxies of each type, as sums of twisted Sérsic profiles."""

import cmath
import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from slit_hpc.model.arrays import Array
from slit_hpc.profiles.ellipse import ellipticity
from slit_hpc.simulation.galaxies import twisted


@dataclass(frozen=True)
class Glow:
    """One part of a galaxy, such as its bulge, its disc or a knot. Call it with x and y.

    The first six attributes are the arguments of `twisted`.

    Attributes:
        flux: The total flux in the first band, where a flux of 1 has the AB magnitude 0.
        redness: The colour, from 0 for a flat spectrum to 1 for old stars at a redshift of 0.5.
        arms: The contrast of two spiral arms, from 0 to 1.
        winding: The radians by which the arms turn for each e-fold in radius.
    """

    centre: complex
    shape: complex
    radius: float
    index: float
    twist: float
    boxiness: float
    flux: float
    redness: float
    arms: float = 0.0
    winding: float = 0.0

    def __call__(self, x: Array, y: Array) -> Array:
        """The flux per square arcsecond."""
        profile = twisted(
            self.centre, self.shape, self.radius, self.index, self.twist, self.boxiness
        )
        light = self._peak * profile(x, y)
        if not self.arms:
            return light
        z = x + 1j * y - self.centre
        u = (z - self.shape * z.conj()) / (self.radius * math.sqrt(1 - abs(self.shape) ** 2))
        ridges = 3.2 * np.cos(np.angle(u) - self._arm_angle(np.abs(u))) ** 6  # whose mean is 1
        return light * (1 + self.arms * np.tanh(np.abs(3 * u) ** 2) * (ridges - 1))

    def reach(self, faintest: float) -> float:
        """The arcseconds along the major axis beyond which the brightness is below `faintest`."""
        depth = max(math.log(self._peak / faintest) / self._steepness, 1.0)
        return self.radius * depth**self.index * math.sqrt(2 / (1 - abs(self.shape)) - 1)

    def on_arm(self, radius: float, side: int) -> complex:
        """The position of arm 0 or 1 at a radius that is given in half-light radii."""
        u = self.radius * cmath.rect(radius, float(self._arm_angle(radius)) + math.pi * side)
        return self.centre + (u + self.shape * u.conjugate()) / math.sqrt(1 - abs(self.shape) ** 2)

    def _arm_angle(self, radius: Array | float) -> Array:
        return self.winding * np.log(radius + 0.15) + cmath.phase(self.shape)

    @property
    def _steepness(self) -> float:
        return 2 * self.index - 1 / 3

    @property
    def _peak(self) -> float:
        n = self.index
        area = math.tau * n * self.radius**2 * math.gamma(2 * n) / self._steepness ** (2 * n)
        return self.flux / area


def flux_of(magnitude: float) -> float:
    """The flux of an AB magnitude, in the unit of `Glow.flux`."""
    return 10 ** (-0.4 * magnitude)


def magnitude_of(flux: float) -> float:
    """The AB magnitude of a flux in the unit of `Glow.flux`."""
    return -2.5 * math.log10(flux)


def random_shape(axis_ratios: tuple[float, float], rng: Generator) -> complex:
    """An ellipticity e1 + i e2 at any angle, with an axis ratio in that range."""
    return complex(*ellipticity(rng.uniform(*axis_ratios), rng.uniform(0, math.pi)))


def scatter(sd: float, rng: Generator) -> complex:
    """A Gaussian offset with that standard deviation along each axis."""
    return complex(*rng.normal(0, sd, 2))


def elliptical(centre: complex, flux: float, redness: float, rng: Generator) -> list[Glow]:
    """An early-type galaxy. Two in five have an envelope of another centre and shape."""
    body = Glow(
        centre,
        random_shape((0.55, 0.98), rng),
        _size(flux, 0.7, rng),
        index=rng.uniform(2.2, 5.0),
        twist=rng.normal(0, 0.15),
        boxiness=rng.normal(0, 0.012),
        flux=flux,
        redness=redness,
    )
    if rng.random() > 0.4:
        return [body]
    share = rng.uniform(0.2, 0.45)
    envelope = replace(
        body,
        centre=centre + scatter(0.1 * body.radius, rng),
        shape=body.shape + scatter(0.06, rng),
        radius=2 * body.radius,
        index=1.0,
        flux=share * flux,
        redness=redness - 0.1,
    )
    return [replace(body, radius=0.6 * body.radius, flux=(1 - share) * flux), envelope]


def disc(centre: complex, flux: float, redness: float, rng: Generator) -> list[Glow]:
    """A disc with a redder bulge."""
    return _disc_and_bulge(centre, flux, redness, (0.4, 0.95), rng)


def edge_on(centre: complex, flux: float, redness: float, rng: Generator) -> list[Glow]:
    """A disc that is seen from the side, and so can pass for an arc."""
    return _disc_and_bulge(centre, flux, redness, (0.18, 0.32), rng)


def spiral(centre: complex, flux: float, redness: float, rng: Generator) -> list[Glow]:
    """A disc with a bulge, two arms, and blue knots along the arms."""
    smooth, bulge = _disc_and_bulge(centre, flux, redness, (0.5, 0.95), rng)
    winding = rng.choice([-1, 1]) / math.tan(math.radians(rng.uniform(14, 28)))
    armed = replace(smooth, arms=rng.uniform(0.2, 0.6), winding=winding)
    places = [armed.on_arm(rng.uniform(0.5, 1.8), k % 2) for k in range(rng.integers(3, 10))]
    knots = [_knot(z, 0.004 * flux, 0.06, redness - 0.4, rng) for z in places]
    return [armed, bulge, *knots]


def irregular(centre: complex, flux: float, redness: float, rng: Generator) -> list[Glow]:
    """A few blue lumps within a faint body."""
    size, count = _size(flux, 1.0, rng), rng.integers(2, 5)
    places = [centre + scatter(0.7 * size, rng) for _ in range(count)]
    knots = [_knot(z, 0.45 * flux / count, 0.3 * size, redness - 0.15, rng) for z in places]
    return [
        Glow(centre, random_shape((0.4, 0.9), rng), size, 0.8, 0.3, 0, flux / 2, redness),
        *knots,
    ]


def _disc_and_bulge(
    centre: complex, flux: float, redness: float, axis_ratios: tuple[float, float], rng: Generator
) -> list[Glow]:
    shape, share = random_shape(axis_ratios, rng), rng.uniform(0.1, 0.4)
    size = _size(flux, 1.3 * (1 - abs(shape)) ** 0.8, rng)
    index = rng.uniform(1.5, 3.5)
    return [
        Glow(centre, shape, size, 1.0, rng.normal(0, 0.03), 0.0, (1 - share) * flux, redness),
        Glow(centre, 0.4 * shape, 0.22 * size, index, 0.1, 0.0, share * flux, redness + 0.35),
    ]


def _knot(centre: complex, flux: float, size: float, redness: float, rng: Generator) -> Glow:
    shape = random_shape((0.6, 1.0), rng)
    return Glow(centre, shape, size, 0.7, 0.0, 0.0, flux * rng.lognormal(0, 0.5), redness)


def _size(flux: float, typical: float, rng: Generator) -> float:
    """A half-light radius in arcseconds, for a type with the `typical` one at magnitude 20.5."""
    return typical * (flux / flux_of(20.5)) ** 0.38 * rng.lognormal(0, 0.25)
