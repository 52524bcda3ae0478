"""Which masses a field may hold: its main deflector, its other galaxies, and a group's halo.

A casting is one such range of mass models. A companion is a galaxy with a mass beside the main one,
and its share is its Einstein radius over the main galaxy's.
"""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from slit_hpc.model.arrays import Array
from slit_hpc.model.settings.search import SEARCH
from slit_hpc.profiles.lens import Lens
from slit_hpc.profiles.mass import sie, sis
from slit_hpc.search.clumps import new_clump
from slit_hpc.search.field import Field
from slit_hpc.search.masses import (
    HALO,
    MAIN,
    SHEAR,
    MassModel,
    companion,
    halo,
    main_deflector,
    ring_radius,
)
from slit_hpc.search.random_lenses import Family
from slit_hpc.search.scene import Scene

Values = dict[tuple[int | str, str], float]

_SHAPE = ("e1", "e2", "center_x", "center_y")
_RADIUS_STEP = 0.03  # in ln θ_E, between the lenses of one family
_ALONE = 0.25  # the share of the families in which the main deflector is the only galaxy
_GALAXY_CHANCE = 0.8  # that a bright, round object is a galaxy, in each of the other families
_MAJOR_SHARE = 0.5  # of the main θ_E: a companion of this mass within the ring has a shape
_ON_RING = 0.15  # of the ring's radius
_PAIR_HALO = -0.25  # of a halo's price: a close pair has one unless it makes the fit so much worse
_GROUP_RING = 1.5  # arcseconds: few galaxies make a larger ring without a group's help


@dataclass(frozen=True, eq=False)
class Casting:
    """The mass models for a field of which nothing is known, with a ring within `radii`.

    `positions` gives the whitened misses of a quasar's images under a lens, if there is a quasar.
    """

    field: Field
    radii: tuple[float, float]
    positions: Callable[[Lens], Array] | None = None

    def masses(
        self, ring: float, companions: Collection[int] = (), has_halo: bool = False
    ) -> MassModel:
        """The main deflector and a shear, with a mass on each of the `companions`."""
        field = self.field
        components = main_deflector(field.galaxy, field.centre, ring, bool(self.positions))
        shares: dict[int | str, float] = {}
        named = (n for n, item in enumerate(field.objects) if item.overrule == "deflector")
        for index in sorted({*companions, *named}):
            item, shares[index] = field.objects[index], self.share(index)
            galaxy = item.galaxies[0] if self._is_major(index, ring) and item.galaxies else None
            is_on_ring = abs(field.distances[index] / ring - 1) < _ON_RING
            components[index] = companion(item.centre, shares[index] * ring, galaxy, is_on_ring)
        if has_halo:
            inside = [index for index in companions if self.field.distances[index] < 1.5 * ring]
            places = [field.centre, *(field.objects[index].centre for index in inside)]
            x, y = np.average(places, axis=0, weights=[1, *field.shares[inside] ** 2]).tolist()
            components[HALO], shares[HALO] = halo((x, y), ring / 2, ring), 1.0
        return MassModel(components, shares, self.positions)

    def unlit(self) -> Scene:
        """The priors' own lens, with a source that lights nothing, for a field without arcs."""
        field, ring = self.field, math.sqrt(self.radii[0] * self.radii[1])
        masses = self.masses(ring)
        clumps = new_clump(np.add(field.centre, 100 * ring), field.pixel)[None]
        return Scene(field, masses, masses.space.start, clumps, field.unlensed[0], ring)

    def share(self, index: int) -> float:
        """The prior's mean for an object's Einstein radius, over the main deflector's."""
        return max(float(self.field.shares[index]), math.sqrt(SEARCH.least_deflector_light))

    def matters(self, index: int, ring: float) -> bool:
        """Whether an object's light implies a mass that bends the arcs more than a shear can."""
        is_named = self.field.objects[index].overrule == "deflector"
        return is_named or bool(self.field.bending(ring)[index] > 1)

    def families(
        self, count: int
    ) -> Iterator[tuple[Family, Callable[[int], tuple[MassModel, Array]]]]:
        """Yield `count` random families, each with a function from a lens's index to its model."""
        field, rng = self.field, np.random.default_rng(0)
        low, high = np.log(self.radii)
        typical = min(max(1.0, self.radii[0]), self.radii[1])
        prior = MassModel(main_deflector(field.galaxy, field.centre, typical))
        mean, sd = prior.mean[1:], prior.space.prior_sd[1:]
        bright = [n for n, item in enumerate(field.objects) if item.galaxies or item.overrule]
        for _ in range(count):
            chance = _GALAXY_CHANCE * (rng.random() > _ALONE)
            chosen = (rng.random(len(field.objects)) < chance) & ~field.must_be_image
            foreground = tuple(n for n in bright if (chosen | field.must_be_foreground)[n])
            massive = [n for n in foreground if self.matters(n, self.radii[1])]
            scatter = rng.normal(0, 0.7, len(massive))
            ratios = np.array([self.share(n) for n in massive]) * np.exp(
                SEARCH.companion_sd * scatter
            )
            steps = math.ceil((high - low) / _RADIUS_STEP)
            rings = np.exp(low + (high - low) * (np.arange(steps) + rng.random()) / steps)
            draws = rng.normal(mean, sd, (steps, mean.size))
            draws[:, :4] = draws[0, :4].clip(prior.space.lower[1:5], prior.space.upper[1:5])
            # This is nearly the mean radial deflection on each ring by a unit sphere off centre.
            distances = field.distances[massive]
            inside = (1 + (1.35 * distances / rings[:, None]) ** 3) ** (-1 / 3)
            lenses = np.c_[rings / (1 + inside @ ratios), draws[:, 4:], rings]
            penalties = np.square((draws - mean) / sd).sum(axis=1) + scatter @ scatter
            others = dict(zip(massive, ratios.tolist(), strict=True))
            family = Family(
                partial(self._deflection, draws[0, :4], others), foreground, lenses, penalties
            )
            yield family, partial(self._member, draws[0, :4], others, lenses)

    def flips(self, scene: Scene) -> list[Callable[[Scene], tuple[Scene, float] | None]]:
        """Functions that each add or remove one mass of a scene, if that may be worth a try.

        Each returns the new scene, and the gain in χ² that it needs to be kept.
        """
        order = np.argsort(-self.field.shares).tolist()
        return [*(partial(self._flipped, index) for index in order), self._with_halo]

    def _flipped(self, index: int, scene: Scene) -> tuple[Scene, float] | None:
        companions, has_halo = set(scene.masses.companions), scene.masses.has_halo
        item = self.field.objects[index]
        if index in companions:
            if item.overrule or (item.is_settled and self.matters(index, scene.ring)):
                return None
            return self.with_masses(scene, companions - {index}, has_halo, lensed=index), 0.0
        if not (scene.foreground[index] and self.matters(index, scene.ring)):
            return None
        price = 0.0 if item.galaxies else SEARCH.object_price + SEARCH.mass_price * scene.score
        return self.with_masses(scene, companions | {index}, has_halo), price

    def _with_halo(self, scene: Scene) -> tuple[Scene, float] | None:
        companions = scene.masses.companions
        is_pair = any(self._is_major(index, scene.ring) for index in companions)
        if scene.masses.has_halo or not (is_pair or (companions and scene.ring > _GROUP_RING)):
            return None
        price = SEARCH.halo_price * (_PAIR_HALO if is_pair else 1)
        return self.with_masses(scene, companions, True), price

    def _is_major(self, index: int, ring: float) -> bool:
        """Whether an object is a galaxy within the ring that rivals the main one."""
        return bool(self.share(index) > _MAJOR_SHARE and self.field.distances[index] < ring)

    def with_masses(
        self, scene: Scene, companions: Collection[int], has_halo: bool, lensed: int | None = None
    ) -> Scene:
        """The scene with other masses, and with its ring and its images about where they were.

        The object `lensed` is left to the source.
        """
        masses, values = self.masses(scene.ring, companions, has_halo), scene.values
        main = values[MAIN, "theta_E"]
        for label, share in masses.shares.items():
            values.setdefault((label, "theta_E"), (1 if label == HALO else 0.6) * share * main)
        theta = masses.carried_over(values)
        ring = ring_radius(masses.lens(theta), self.field.centre, scene.ring, 1)
        theta[[key == "theta_E" for _, key in masses.keys]] *= scene.ring / ring
        foreground = scene.foreground & (np.arange(scene.foreground.size) != lensed)
        foreground[masses.companions] = True
        return replace(scene.under(masses, theta), foreground=foreground)

    def _deflection(self, shape: Array, others: Mapping[int, float], x: Array, y: Array) -> Array:
        alpha = np.array(sie(x, y, 1.0, *shape))
        for index, ratio in others.items():
            alpha += sis(x, y, ratio, *self.field.objects[index].centre)
        return alpha

    def _member(
        self, shape: Array, others: Mapping[int, float], lenses: Array, index: int
    ) -> tuple[MassModel, Array]:
        strength, gamma1, gamma2, ring = lenses[index].tolist()
        values: Values = {(MAIN, key): value for key, value in zip(_SHAPE, shape, strict=True)}
        values |= {
            (MAIN, "theta_E"): strength,
            (SHEAR, "gamma1"): gamma1,
            (SHEAR, "gamma2"): gamma2,
        }
        values |= {(n, "theta_E"): strength * ratio for n, ratio in others.items()}
        masses = self.masses(ring, [n for n in others if self.matters(n, ring)])
        return masses, masses.carried_over(values)
