"""The masses of a hand-written job, for the scene search: its own components within its priors."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from slit_hpc.likelihood.galaxy_light import centre_of
from slit_hpc.model.arrays import Array
from slit_hpc.model.components import Address, Free, Parameter, Tied
from slit_hpc.model.grid import PixelGrid, Point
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


def main_ring(lens: Lens, grid: PixelGrid) -> tuple[float, Point]:
    """The radius and the centre of the largest ring around any of the masses, in arcseconds."""
    centres = [centre_of(d.values) for d in lens.deflectors if "center_x" in d.values]
    guess = grid.pixel_scale * min(grid.shape) / 4
    return max((ring_radius(lens, at, guess, _RING_STEPS), at) for at in centres or [(0.0, 0.0)])


class JobCasting:
    """The casting in which a `field` holds a job's masses and no others, with about that `ring`.

    In `masses`, a flat prior gains a weak pull towards the job's value. A parameter that is tied to
    the light is fixed at its value in θ.
    """

    def __init__(self, field: Field, job: Job, theta: Array, ring: float) -> None:
        self.field, self._ring, self.radii = field, ring, (ring / _RING_RANGE, ring * _RING_RANGE)
        space, changes, self._scatters = ParameterSpace(job), dict[str, Parameter](), []
        for name, p in job.parameters():
            if isinstance(p, Tied) and Address.of(p.target).group != "mass":
                changes[name] = space.named_values(theta)[name]
            elif isinstance(p, Free) and Address.of(name).group == "mass":
                width = space.prior_sd[space.names.index(name)]
                self._scatters.append(min(width, scatter := _scatter(name, p, ring)))
                pull = Free(p.value, p.min, p.max, "gaussian", p.value, min(width, _PULL * scatter))
                changes[name] = p if p.sd else pull
        masses = job.with_parameters(changes).mass
        self.masses = MassModel({f"mass{n}": mass for n, mass in enumerate(masses)})

    def families(
        self, count: int
    ) -> Iterator[tuple[Family, Callable[[int], tuple[MassModel, Array]]]]:
        """Yield families of one random lens each, without those that a plugin cannot compute."""
        space = self.masses.space
        for normal in np.random.default_rng(0).normal(size=(_LENSES * count, space.start.size)):
            theta = np.clip(space.start + normal * self._scatters, space.lower, space.upper)
            lens = self.masses.lens(theta)
            if math.isfinite(ring := ring_radius(lens, self.field.centre, self._ring)):
                lenses, chi2 = np.array([[1, 0, 0, ring]]), np.array([normal @ normal])
                family = Family(partial(_deflection, lens), (), lenses, chi2)
                yield family, partial(lambda theta, _: (self.masses, theta), theta)

    def flips(self, scene: Scene) -> list[Callable[[Scene], tuple[Scene, float] | None]]:
        """No mass is added or removed."""
        return []


def _scatter(name: str, prior: Free, ring: float) -> float:
    """How far a parameter is likely to lie from its start, whatever its bounds."""
    if (key := Address.of(name).key) in ("center_x", "center_y"):
        return _CENTRE_SCATTER * ring
    is_size = prior.min >= 0 and prior.value > 0 and not key.startswith(("phi", "psi"))
    return _SCATTERS.get(key, _SIZE_SCATTER * prior.value if is_size else math.inf)


def _deflection(lens: Lens, x: Array, y: Array) -> Array:
    return np.subtract((x, y), lens.trace(x, y))
