"""The contract of a source solver: all that differs between the values of `source.solver`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import NamedTuple

from slit_hpc.inversion.least_squares import LeastSquares
from slit_hpc.inversion.system import LinearSystem, Solution
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import SourceSettings


class Linearised(NamedTuple):
    """Least squares under learnt penalties, its solution at the pilot's θ, and dx/dθ there."""

    solver: LeastSquares
    x: Array
    response: Array  # a row for each parameter


class Pilot(NamedTuple):
    """What the pilot fit offers a solver. The callables do their work only when they are called."""

    theta: Array
    system: Callable[[], LinearSystem]  # at that θ, on the solver's own grid
    lens_light: Callable[[], Array]  # the least-squares fit's image of it
    fit: Linearised | None  # None for a solver with `fixed_rays`, whose grid is another


class Likelihood(ABC):
    """A solver with its frozen arrays. Nothing may carry over from one call to the next."""

    @abstractmethod
    def solve(self, system: LinearSystem, theta: Array) -> Solution:
        """The solution for the lens θ, whose cost is minus the log-likelihood."""

    def scaled_cost(self, system: LinearSystem, theta: Array, scale: float) -> float:
        """The cost times `scale`, which a solver may use to stop sooner."""
        return scale * self.solve(system, theta).cost

    def picture(self, system: LinearSystem, theta: Array) -> Solution:
        """The solution to show."""
        return self.solve(system, theta)


class Solver(ABC):
    """Subclass it, and pass an instance to `solvers.register`.

    The best lens always comes from least squares, which has a gradient. The solver then freezes
    what it needs at that lens, and rebuilds its likelihood from those arrays on every rank.
    """

    name: str  # in a job
    keys: tuple[str, ...] = ()  # of [source], among those that only some solvers use
    pixelated_source = True
    has_curvature = True  # whether its likelihood is smooth enough for Laplace errors
    joint = False  # whether it takes several images, and a [quasar]
    galaxy_base = True  # whether pixelated lens light lies on a smooth galaxy
    # None is the pilot's moving frame, mesh and rays. A number is a fixed, regular grid, with by
    # default so many rays along each pixel's side.
    fixed_rays: int | None = None

    @abstractmethod
    def freeze(self, pilot: Pilot, settings: SourceSettings) -> dict[str, Array]:
        """The arrays to store with a chain. Name those of a block "block.array"."""

    @abstractmethod
    def likelihood(
        self, arrays: Mapping[str, Array], settings: SourceSettings, system: LinearSystem
    ) -> Likelihood:
        """The likelihood that those arrays define, for systems with the blocks of `system`."""

    def penalties(self, arrays: Mapping[str, Array], system: LinearSystem) -> LeastSquares | None:
        """Least squares under its frozen quadratic prior, if it has one."""
        return None
