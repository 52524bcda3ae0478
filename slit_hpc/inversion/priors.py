"""The prior on a block's unknowns x: a quadratic penalty ½ xᵀ Q x, which the pilot may learn.

It stands for the regularisation terms of Galan et al. (2021), Eq. 5. The source's own prior is in
`starlet_prior`, and its constants are in model/settings/solver.py.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import DTypeLike

from slit_hpc.model.arrays import Array


class Penalty(ABC):
    """A frozen matrix Q of the penalty ½ xᵀ Q x, for unknowns x of one `shape`."""

    shape: tuple[int, ...]

    @abstractmethod
    def apply(self, x: Array, out: Array) -> None:
        """Set `out` to Q x."""

    @abstractmethod
    def precondition(self, x: Array, out: Array) -> None:
        """Set `out` to roughly (AᵀA + Q)⁻¹ x. This sets a solve's speed, and not its minimum."""

    @abstractmethod
    def draw(self, rng: Generator, out: Array) -> None:
        """Set `out` to a random vector whose covariance is Q."""

    @abstractmethod
    def complexity(self, curvature: Array) -> float:
        """Roughly ½ ln det(1 + Q⁻¹ AᵀA): what the evidence charges for the block's freedom."""

    @abstractmethod
    def arrays(self) -> dict[str, Array]:
        """The arrays from which `Prior.restore` can rebuild this penalty, by name."""

    def alone(self) -> "Penalty":
        """A penalty with this Q, whose preconditioner approximates Q⁻¹ and ignores the data."""
        return self


class Guidance(NamedTuple):
    """What a prior may use to learn its penalty, beside the block's earlier solution.

    Attributes:
        noise: The standard deviation of a typical image pixel.
        galaxy: A smooth model of the lens light, on the image's pixels.
        searching: Whether rival lenses are still being told apart.
        misfit: The variance that the prior takes for noise, over the true variance of the noise.
        likeness: The same source as another band shows it, in any unit.
        base_curvature: The matrix BᵀAᵀA B, for a prior that has a smooth base B.
    """

    noise: float
    galaxy: Array | None = None
    searching: bool = False
    misfit: float = 1.0
    likeness: Array | None = None
    base_curvature: Array | None = None


class Prior(ABC):
    """The rule by which a block's penalty is learnt, and restored from a chain's arrays."""

    @abstractmethod
    def curvature(self, noises: list[Array]) -> Array:
        """The diagonal of AᵀA in the prior's own basis, from draws of Aᵀ n for white noise n."""

    @abstractmethod
    def learn(self, solution: Array, curvature: Array, guidance: Guidance) -> Penalty:
        """The penalty that suits an earlier `solution`. It has that solution's dtype."""

    @abstractmethod
    def restore(self, arrays: Mapping[str, Array], dtype: DTypeLike) -> Penalty:
        """Rebuild a penalty from the result of its `Penalty.arrays`."""


class GaussianPrior(Prior):
    """A prior under which the unknowns are independent, with zero mean and the given `sd`."""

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
