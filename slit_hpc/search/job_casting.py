"""The masses of a hand-written job, for the scene search: its own components within its priors."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from slit_hpc.likelihood.galaxy_light import centre_of
from slit_hpc.model.arrays import Array
from slit_hpc.model.components import Address, Free, Parameter, Tied
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Job
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.model.settings.search import SEARCH
from slit_hpc.profiles.lens import Lens
from slit_hpc.search.field import Field
from slit_hpc.search.masses import MassModel, ring_radius
from slit_hpc.search.random_lenses import Family
from slit_hpc.search.scene import Scene

_RING_RANGE = 2.0  # the factor by which the ring of a job's own values may be off
_LENSES = 10  # random ones for each family that is asked for, as they cannot share their rays
_SIZE_SCATTER = 0.25  # the share by which a user's radius or strength may be off
_CENTRE_SCATTER = 0.07  # of the ring's radius, by which a user's centre may be off
_SCATTERS = {
    **dict.fromkeys(("e1", "e2"), SEARCH.ellipticity_sd),
    **dict.fromkeys(("gamma1", "gamma2", "gamma_ext"), SEARCH.shear_sd),
    "gamma": SEARCH.slope_sd / 2,
}
_PULL = 2.5  # times the scatter: the width of the pull that steadies a lens under a flat prior
_RING_STEPS = 8  # in finding a ring, which a shallow profile needs


class JobMasses:
    """A job's masses around its values θ, and the random lenses that stand for its user's doubt.

    Attributes:
        model: The masses, in which a flat prior gains a weak pull towards θ.
        centre: The centre of the mass that has the largest ring around it.
        ring: The radius of that ring, in arcseconds.
    """

    def __init__(self, job: Job, theta: Array, grid: PixelGrid) -> None:
        space = ParameterSpace(job)
        lens, values = Lens.at(space, theta), space.named_values(theta)
        centres = [centre_of(d.values) for d in lens.deflectors if "center_x" in d.values]
        guess = grid.pixel_scale * min(grid.shape) / 4
        self.ring, self.centre = max(
            (ring_radius(lens, centre, guess, _RING_STEPS), centre)
            for centre in centres or [(0.0, 0.0)]
        )
        changes: dict[str, Parameter] = {}
        scatters = []
        for name, p in job.parameters():
            if isinstance(p, Tied) and Address.of(p.target).group != "mass":
                changes[name] = values[name]
            elif isinstance(p, Free) and Address.of(name).group == "mass":
                width = space.prior_sd[space.names.index(name)]
                scatters.append(min(width, scatter := self._scatter(Address.of(name).key, p)))
                pull = Free(p.value, p.min, p.max, "gaussian", p.value, min(width, _PULL * scatter))
                changes[name] = p if p.sd else pull
        masses = job.with_parameters(changes).mass
        self.model = MassModel({f"mass{n}": mass for n, mass in enumerate(masses)})
        self._scatters = np.array(scatters)

    def random(self, count: int) -> Iterator[tuple[Array, float, float]]:
        """Yield each random lens's θ, its ring's radius, and its χ² as a draw.

        Of the `count` that are drawn, those that a plugin cannot compute are left out.
        """
        space = self.model.space
        for normal in np.random.default_rng(0).normal(size=(count, space.start.size)):
            theta = np.clip(space.start + self._scatters * normal, space.lower, space.upper)
            ring = ring_radius(self.model.lens(theta), self.centre, self.ring)
            if math.isfinite(ring):
                yield theta, ring, float(normal @ normal)

    def _scatter(self, key: str, prior: Free) -> float:
        """How far a parameter is likely to lie from its start, whatever its bounds."""
        if key in ("center_x", "center_y"):
            return _CENTRE_SCATTER * self.ring
        is_size = prior.min >= 0 and prior.value > 0 and not key.startswith(("phi", "psi"))
        return _SCATTERS.get(key, _SIZE_SCATTER * prior.value if is_size else math.inf)


class JobCasting:
    """The casting in which a `field` holds a job's masses, and no others."""

    def __init__(self, field: Field, masses: JobMasses) -> None:
        self.field, self._masses = field, masses
        self.radii = masses.ring / _RING_RANGE, masses.ring * _RING_RANGE

    def families(
        self, count: int
    ) -> Iterator[tuple[Family, Callable[[int], tuple[MassModel, Array]]]]:
        """Yield families of one lens each, and for each a function that gives its model."""
        model = self._masses.model
        for theta, ring, chi2 in self._masses.random(_LENSES * count):
            deflection = partial(_deflection, model.lens(theta))
            family = Family(deflection, (), np.array([[1, 0, 0, ring]]), np.array([chi2]))
            yield family, partial(lambda theta, _: (model, theta), theta)

    def flips(self, scene: Scene) -> list[Callable[[Scene], tuple[Scene, float] | None]]:
        """No mass is added or removed."""
        return []


def _deflection(lens: Lens, x: Array, y: Array) -> Array:
    return np.subtract((x, y), lens.trace(x, y))
