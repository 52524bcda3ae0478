"""How the determinant ½ ln det M changes with the lens, estimated from a few random draws.

M = AᵀA + Q is the Hessian of the least-squares cost. Its determinant is what a lens pays for the
freedom that it leaves the source. ln det is concave, so for any reference M₀

    ½ ln det M ≤ ½ tr(M₀⁻¹ M) + constant = ½ ⟨‖A u‖²⟩ + constant,    u ~ N(0, M₀⁻¹)

with equality and equal slopes at M₀. A few fixed draws u thus stand for the determinant near one
lens. They are drawn by perturbing a solve (Papandreou & Yuille 2010).
"""

import numpy as np

from slit_hpc.inversion.conjugate_gradients import dot
from slit_hpc.inversion.least_squares import LeastSquares
from slit_hpc.inversion.system import LinearSystem
from slit_hpc.model.arrays import Array

DRAWS = 6  # the default number of draws; one alone leaves about 0.3σ of noise in the best fit
_TOLERANCE_PER_UNKNOWN = 1e-3  # in ln L; a draw's solve has about ½ to gain for each unknown


class Determinant:
    """An estimate of ½ ln det M near the lens of `system`, from `count` seeded draws."""

    def __init__(
        self, solver: LeastSquares, system: LinearSystem, count: int = DRAWS, seed: int = 0
    ) -> None:
        self._solver, rng = solver, np.random.default_rng(seed + 1)
        self.draws = np.zeros((count, solver.size), solver.dtype)
        for draw in self.draws:
            signs = rng.integers(0, 2, system.data.size, np.int8) * 2 - 1
            pull: Array = np.empty_like(draw)
            for name, part in solver.split(pull).items():
                solver.penalties[name].draw(rng, part)
            solver.back_project(system, system.project(signs.astype(solver.dtype)), pull)
            solver.add_step(system, draw, pull, _TOLERANCE_PER_UNKNOWN * solver.size)

    def __call__(self, system: LinearSystem) -> float:
        """The estimate of ½ ln det M at the lens of `system`, up to a constant."""
        images = (system.forward(self._solver.split(draw)) for draw in self.draws)
        return sum(dot(image, image) for image in images) / (2 * max(len(self.draws), 1))
