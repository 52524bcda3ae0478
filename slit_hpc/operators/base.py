"""The interface that all linear operators share."""

from typing import Protocol

from slit_hpc.model.arrays import Array


class Operator(Protocol):
    """A linear map A and its exact transpose: ⟨A x, y⟩ = ⟨x, Aᵀ y⟩, which the tests check."""

    def forward(self, x: Array, /) -> Array:
        """Apply the operator, and return A x."""

    def adjoint(self, y: Array, /) -> Array:
        """Apply the transpose, and return Aᵀ y."""
