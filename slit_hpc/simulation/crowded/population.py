"""The galaxies and stars around a lens: where they lie, how bright they are, and their masses."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator
from scipy.spatial import ConvexHull

from slit_hpc.model.parameters import ComponentValues
from slit_hpc.profiles.haloes import ELLIPTICAL_NFW, PJAFFE
from slit_hpc.profiles.lens import Lens
from slit_hpc.profiles.nfw import nfw
from slit_hpc.simulation.crowded import light
from slit_hpc.simulation.crowded.light import Glow, flux_of, random_shape, scatter

# The range of the effective θ_E of each kind of crowd, in arcseconds.
EINSTEIN_RADII = {
    "satellite": (0.8, 3.0),
    "pair": (0.9, 3.6),
    "group": (2.0, 4.2),
    "field": (0.7, 2.2),
    "spiral": (0.8, 1.7),
}
_SATELLITE_DISTANCES = (0.35, 0.8), (0.85, 1.15), (1.2, 1.8)  # in θ_E: inside, on and off the ring
_MASS_SCATTER = 0.35  # of ln θ_E about the Faber-Jackson relation, θ_E ∝ √L
_FIELD_MASS = 0.15  # a field galaxy's θ_E over that of a member which is as bright
_LEAST_GAP = 0.45  # arcseconds between the centres of two objects
# The least share of its convex hull that the critical curve fills. A lobe on a thin neck would
# make the effective θ_E hang on a mass that no image measures.
_LEAST_CONVEXITY = 0.88
_STRENGTHS = ("theta_E", "sigma0", "alpha_Rs", "a_m")  # the keys that scale each profile's mass
# How each type of field galaxy is drawn, and its typical redness.
_TYPES = {
    "elliptical": (light.elliptical, 0.9),
    "disc": (light.disc, 0.45),
    "edge-on": (light.edge_on, 0.6),
    "spiral": (light.spiral, 0.4),
    "irregular": (light.irregular, 0.2),
}

Mass = tuple[str, dict[str, float]]  # a profile's name, and its values


@dataclass(frozen=True)
class Body:
    """A galaxy or a star.

    Attributes:
        role: "deflector" for a galaxy of the lens, or else "foreground" or "star".
        kind: A galaxy's type, or "star".
        centre: Its x + iy, in arcseconds.
        flux: Its flux, in the unit of `Glow.flux`.
        redness: Its colour, on the scale of `Glow.redness`.
        glows: A galaxy's light.
    """

    role: str
    kind: str
    centre: complex
    flux: float
    redness: float
    glows: Sequence[Glow] = ()


@dataclass
class Crowd:
    """The objects of a field and their lens, with the main deflector first in both."""

    bodies: list[Body] = field(default_factory=list)
    lens: Lens = Lens(())

    def add(
        self, role: str, kind: str, centre: complex, flux: float, redness: float, rng: Generator
    ) -> None:
        """Add an object, unless it would lie on another."""
        if all(abs(centre - body.centre) > _LEAST_GAP for body in self.bodies):
            glows = _TYPES[kind][0](centre, flux, redness, rng) if kind in _TYPES else ()
            self.bodies.append(Body(role, kind, centre, flux, redness, glows))


def draw_crowd(kind: str, theta_E: float, half_side: float, rng: Generator) -> Crowd | None:
    """Draw a lens of about that effective θ_E, near the middle of a square field.

    Lengths are in arcseconds. The result is None if the draw is not of the kind that was asked for.
    """
    crowd, middle = Crowd(), scatter(0.1 + 0.06 * theta_E, rng)
    _add_deflectors(crowd, kind, middle, theta_E, rng)
    if len(crowd.bodies) < {"satellite": 2, "pair": 2, "group": 3}.get(kind, 1):
        return None
    _add_field(crowd, kind, middle, theta_E, half_side, rng)
    masses = _masses(crowd.bodies, middle if kind == "group" else None, theta_E, rng)
    factor = 1.0
    for _ in range(4):  # the effective θ_E grows about as the masses do
        crowd.lens = _scaled(masses, factor)
        if not (ratio := crowd.lens.effective_einstein_radius() / theta_E) > 0:
            return None
        factor /= ratio ** (0.6 if kind == "group" else 0.9)
    convexity = math.pi * (ratio * theta_E) ** 2 / ConvexHull(crowd.lens.tangential_curve()).volume
    return crowd if abs(ratio - 1) < 0.05 and convexity > _LEAST_CONVEXITY else None


def _add_deflectors(
    crowd: Crowd, kind: str, middle: complex, theta_E: float, rng: Generator
) -> None:
    """Add the galaxies of the lens, which share a colour. The first is the brightest."""
    flux = flux_of(np.clip(rng.normal(20.9 - 0.8 * math.log(theta_E), 0.8), 18.7, 22.2))
    redness = rng.normal(1.0, 0.15)

    def add(offset: complex, share: float) -> None:
        form = "elliptical" if share == 1 or rng.random() < 0.85 else "edge-on"
        crowd.add("deflector", form, middle + offset, share * flux, rng.normal(redness, 0.06), rng)

    if kind == "spiral":
        crowd.add(
            "deflector", "spiral", middle, flux_of(rng.uniform(19.8, 21.4)), redness - 0.5, rng
        )
    elif kind == "pair":
        apart, share = _at((0.35, 1.1), theta_E, rng), rng.uniform(0.35, 0.95)
        add(-apart * share / (1 + share), 1)
        add(apart / (1 + share), share)
    elif kind == "group":
        add(_at((0.15, 0.45), theta_E, rng), 1)
        for _ in range(rng.integers(2, 6)):
            add(_at((0.2, 1.25), theta_E, rng), _log_uniform(0.08, 0.8, rng))
    else:
        add(0j, 1)
    satellites = {"satellite": rng.choice([1, 1, 2, 3]), "pair": rng.random() < 0.35}
    for _ in range(int(satellites.get(kind, 0))):
        add(_at(_SATELLITE_DISTANCES[rng.integers(3)], theta_E, rng), _log_uniform(0.025, 0.3, rng))


def _add_field(
    crowd: Crowd, kind: str, middle: complex, theta_E: float, half_side: float, rng: Generator
) -> None:
    """Add stars and galaxies that have nothing to do with the lens."""

    def anywhere(clear: float) -> complex:
        while abs((place := complex(*rng.uniform(-half_side, half_side, 2))) - middle) < clear:
            continue
        return place

    def galaxy(place: complex, magnitudes: tuple[float, float]) -> None:
        form = str(rng.choice(list(_TYPES), p=[0.25, 0.25, 0.2, 0.05, 0.25]))
        flux, redness = flux_of(rng.uniform(*magnitudes)), rng.normal(_TYPES[form][1], 0.2)
        crowd.add("foreground", form, place, flux, redness, rng)

    def star(place: complex, magnitudes: tuple[float, float]) -> None:
        crowd.add(
            "star", "star", place, flux_of(rng.uniform(*magnitudes)), rng.uniform(0, 1.1), rng
        )

    if kind == "field":
        for _ in range(rng.integers(1, 3)):
            galaxy(middle + _at((1.1, 2.0), theta_E, rng), (21.5, 24.0))
        if rng.random() < 0.6:
            star(middle + _at((0.9, 2.0), theta_E, rng), (20.5, 24.0))
    if rng.random() < (0.35 if kind == "field" else 0.1):
        star(anywhere(min(theta_E + 2, half_side)), (17.0, 19.0))
    for _ in range(rng.poisson(0.5)):
        star(anywhere(0.6 * theta_E), (20.0, 24.5))
    for _ in range(rng.poisson(0.01 * (2 * half_side) ** 2)):
        galaxy(anywhere(1.1 * theta_E), (21.3, 24.0))
    for _ in range(rng.poisson(0.04 * (2 * half_side) ** 2)):
        galaxy(anywhere(0.5 * theta_E), (24.2, 26.3))


def _masses(
    bodies: Sequence[Body], halo: complex | None, theta_E: float, rng: Generator
) -> list[Mass]:
    """The main galaxy, a shear, the other galaxies, any halo and a boxiness of the main galaxy."""
    main = bodies[0]
    near = [
        b for b in bodies if b.role == "foreground" and abs(b.centre - main.centre) < 2 * theta_E
    ]
    members = [body for body in bodies if body.role == "deflector"]
    strengths = [
        math.sqrt(b.flux / main.flux) * rng.lognormal(0, _MASS_SCATTER) for b in members[1:]
    ]
    strengths = [1.0, *np.minimum(strengths, 1.1)]
    halo_share = 0.0 if halo is None else rng.uniform(0.35, 0.65)
    unit = theta_E * (1 - halo_share) / (1 + 0.7 * sum(strengths[1:]))
    strengths += [_FIELD_MASS * min(math.sqrt(b.flux / main.flux), 0.5) for b in near]
    masses = [
        _galaxy_mass(body, unit * strength, body is not main and rng.random() < 0.5, rng)
        for body, strength in zip([*members, *near], strengths, strict=True)
    ]
    shear = _at((0.01, 0.1), 1.0, rng)
    masses.insert(
        1, ("SHEAR", {"gamma1": shear.real, "gamma2": shear.imag, "ra_0": 0.0, "dec_0": 0.0})
    )
    if halo is not None:
        scale = rng.uniform(6, 16)
        deflection = nfw(np.array([theta_E]), np.zeros(1), scale, 1.0)[0].item()
        values = {"Rs": scale, "alpha_Rs": halo_share * theta_E / deflection}
        masses.append((ELLIPTICAL_NFW, values | _placed(halo, random_shape((0.78, 0.97), rng))))
    boxy = {
        "m": 4,
        "a_m": rng.normal(0, 0.01) * unit,
        "phi_m": cmath.phase(main.glows[0].shape) / 2,
    }
    return [*masses, ("MULTIPOLE", boxy | _placed(main.centre))]


def _galaxy_mass(body: Body, theta_E: float, is_truncated: bool, rng: Generator) -> Mass:
    """A mass that follows the light only roughly, and deflects by about `theta_E` arcseconds."""
    centre = body.centre + scatter(0.015, rng)
    if is_truncated:
        core, cut = 0.01, theta_E * rng.uniform(3, 10) + 0.3
        return PJAFFE, {"sigma0": 0.6 * theta_E / core, "Ra": core, "Rs": cut} | _placed(centre)
    shape = body.glows[0].shape * rng.uniform(0.4, 1.0) * cmath.rect(1, rng.normal(0, 0.35))
    shape = 0.35 * shape / max(abs(shape), 0.35) + scatter(0.025, rng)
    slope = np.clip(rng.normal(2.05, 0.14), 1.7, 2.35)
    return "EPL", {"theta_E": theta_E, "gamma": slope} | _placed(centre, shape)


def _scaled(masses: Sequence[Mass], factor: float) -> Lens:
    """The lens in which every mass but the shear is stronger by that factor."""
    deflectors = []
    for number, (profile, values) in enumerate(masses):
        scaled = {k: float(factor * v if k in _STRENGTHS else v) for k, v in values.items()}
        deflectors.append(ComponentValues(f"mass{number}", profile, scaled))
    return Lens(tuple(deflectors))


def _placed(centre: complex, shape: complex | None = None) -> dict[str, float]:
    values = {} if shape is None else {"e1": shape.real, "e2": shape.imag}
    return values | {"center_x": centre.real, "center_y": centre.imag}


def _at(distances: tuple[float, float], unit: float, rng: Generator) -> complex:
    """An offset in any direction, whose length is in that range, in units of `unit`."""
    return cmath.rect(unit * rng.uniform(*distances), rng.uniform(0, math.tau))


def _log_uniform(low: float, high: float, rng: Generator) -> float:
    return low * (high / low) ** rng.random()
