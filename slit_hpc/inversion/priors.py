"""The prior on a block's unknowns x: a quadratic penalty ½ xᵀ Q x, which the pilot may learn.

It stands for the regularisation terms of Galan et al. (2021), Eq. 5.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import DTypeLike

from slit_hpc.model.arrays import Array


class Penalty(ABC):
    """A frozen Q, for unknowns of one `shape`."""

    shape: tuple[int, ...]

    @abstractmethod
    def apply(self, x: Array, out: Array) -> None:
        """out = Q x."""

    @abstractmethod
    def precondition(self, x: Array, out: Array) -> None:
        """out ≈ (AᵀA + Q)⁻¹ x. It sets the speed of a solve, and never its result."""

    @abstractmethod
    def draw(self, rng: Generator, out: Array) -> None:
        """out = a random vector whose covariance is Q."""

    @abstractmethod
    def complexity(self, curvature: Array) -> float:
        """Roughly ½ ln det(1 + Q⁻¹ AᵀA): what the evidence charges for the block's freedom."""

    @abstractmethod
    def arrays(self) -> dict[str, Array]:
        """All that `Prior.restore` needs."""

    def alone(self) -> "Penalty":
        """The same Q, with a preconditioner that suits it without the data."""
        return self


class Guidance(NamedTuple):
    """What the pilot knows, beside a block's own solution."""

    noise: float  # of a typical pixel
    galaxy: Array | None = None  # a smooth model of the lens light
    searching: bool = False  # whether rival lenses are still being told apart
    misfit: float = 1.0  # the variance that the prior takes for noise, over that of the noise
    likeness: Array | None = None  # the same source in another band, in any unit


class Prior(ABC):
    """How a block's penalty comes about."""

    @abstractmethod
    def curvature(self, noises: list[Array]) -> Array:
        """The diagonal of AᵀA in the prior's own basis, from draws of Aᵀ n for white noise n."""

    @abstractmethod
    def learn(self, solution: Array, curvature: Array, guidance: Guidance) -> Penalty:
        """The penalty that suits an earlier `solution`, in its precision."""

    @abstractmethod
    def restore(self, arrays: Mapping[str, Array], dtype: DTypeLike) -> Penalty:
        """The penalty that gave these arrays."""


class GaussianPrior(Prior):
    """Independent unknowns about zero, each with a stated standard deviation."""

    def __init__(self, sd: Array | float) -> None:
        self._precision = np.asarray(sd, float) ** -2

    def curvature(self, noises: list[Array]) -> Array:
        return np.mean(np.square(noises), axis=0)

    def learn(self, solution: Array, curvature: Array, guidance: Guidance) -> Penalty:
        precision = np.broadcast_to(self._precision, solution.shape).astype(solution.dtype)
        return _Diagonal(precision, 1 / (precision + curvature))

    def restore(self, arrays: Mapping[str, Array], dtype: DTypeLike) -> Penalty:
        return _Diagonal(*(np.asarray(arrays[k], dtype) for k in ("precision", "preconditioner")))


class _Diagonal(Penalty):
    def __init__(self, precision: Array, preconditioner: Array) -> None:
        self.shape, self._precision, self._inverse = precision.shape, precision, preconditioner

    def apply(self, x: Array, out: Array) -> None:
        np.multiply(self._precision, x, out=out)

    def precondition(self, x: Array, out: Array) -> None:
        np.multiply(self._inverse, x, out=out)

    def draw(self, rng: Generator, out: Array) -> None:
        np.multiply(np.sqrt(self._precision), rng.choice([-1, 1], self.shape), out=out)

    def complexity(self, curvature: Array) -> float:
        return float(np.log1p(curvature / self._precision).sum()) / 2

    def arrays(self) -> dict[str, Array]:
        return {"precision": self._precision, "preconditioner": self._inverse}
