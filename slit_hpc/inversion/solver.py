"""The contract of a source solver: all that differs between the values of `source.solver`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import NamedTuple

from slit_hpc.inversion.least_squares import LeastSquares
from slit_hpc.inversion.system import LinearSystem, Solution
from slit_hpc.model.arrays import Array
from slit_hpc.model.job_tables import SourceSettings


class Linearised(NamedTuple):
    """The least-squares solver with its learnt penalties, and its solution at the pilot's θ."""

    solver: LeastSquares
    x: Array
    response: Array  # dx/dθ, with a row for each free parameter


class Pilot(NamedTuple):
    """What the pilot fit offers a solver to freeze.

    `system` and `lens_light` are functions, so a solver pays only for those that it calls.

    Attributes:
        theta: The free parameters at the best fit.
        system: Builds the linear system at that θ, on the solver's own grid.
        lens_light: Gives the least-squares fit's image of the lens light.
        fit: The least-squares fit, or None for a solver with `fixed_rays`, which has another grid.
    """

    theta: Array
    system: Callable[[], LinearSystem]
    lens_light: Callable[[], Array]
    fit: Linearised | None


class Likelihood(ABC):
    """A solver with its frozen arrays. Nothing may carry over from one call to the next."""

    @abstractmethod
    def solve(self, system: LinearSystem, theta: Array) -> Solution:
        """The solution for the lens θ. Its cost is E(θ), from which -ln L follows."""

    def scaled_cost(self, system: LinearSystem, theta: Array, scale: float) -> float:
        """`scale` × E. The tolerance is in ln L, so E is needed only to tolerance / `scale`."""
        return scale * self.solve(system, theta).cost

    def picture(self, system: LinearSystem, theta: Array) -> Solution:
        """The solution to show in pictures, which may differ from the likelihood's own."""
        return self.solve(system, theta)


class Solver(ABC):
    """A way to solve for the source. Subclass it, and pass an instance to `solvers.register`.

    The best lens always comes from least squares, which has a gradient. The solver then freezes
    what it needs at that lens, and rebuilds its likelihood from those arrays on every rank.

    Attributes:
        name: The value of `source.solver` that selects it in a job.
        keys: The keys of `[source]` that it reads, among those that only some solvers use.
        pixelated_source: Whether the source has pixels.
        has_curvature: Whether its likelihood is smooth enough for Laplace errors.
        joint: Whether it can fit several images, and a `[quasar]`.
        galaxy_base: Whether pixelated lens light lies on top of a smooth galaxy.
        fixed_rays: None to use the pilot's moving frame, mesh and rays. A number asks for a fixed,
            regular grid, with by default so many rays along each pixel's side.
    """

    name: str
    keys: tuple[str, ...] = ()
    pixelated_source = True
    has_curvature = True
    joint = False
    galaxy_base = True
    fixed_rays: int | None = None

    @abstractmethod
    def freeze(self, pilot: Pilot, settings: SourceSettings) -> dict[str, Array]:
        """The arrays to store with a chain. Name those of a block "block.array"."""

    @abstractmethod
    def likelihood(
        self, arrays: Mapping[str, Array], settings: SourceSettings, system: LinearSystem
    ) -> Likelihood:
        """The likelihood that frozen `arrays` define, for systems with the blocks of `system`."""

    def penalties(self, arrays: Mapping[str, Array], system: LinearSystem) -> LeastSquares | None:
        """The least-squares solver for the frozen quadratic prior, or None if there is none."""
        return None
