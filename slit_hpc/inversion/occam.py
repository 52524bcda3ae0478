"""The evidence's Occam term ½ ln det(I + K), with K = A Q⁻¹ Aᵀ, which charges for freedom.

K is the covariance that the prior gives the whitened data. Random probes of it alone are far too
noisy, as a few hundred of its modes stand high above the noise. So a sketch first finds patterns V
of the blocks that hold those modes, and C = I + A V Vᵀ Aᵀ has a known determinant. Only
ln det(C⁻¹ (I + K)) is left to probes, by Lanczos quadrature (Ubaru, Chen & Saad 2017; Wenger et al.
2022). That has no bias, whatever V is, and one V serves all nearby lenses.
"""

from collections.abc import Callable

import numpy as np
import scipy  # which loads linalg on first use

from slit_hpc.errors import Stalled
from slit_hpc.inversion.conjugate_gradients import conjugate_gradients
from slit_hpc.inversion.least_squares import LeastSquares
from slit_hpc.inversion.system import LinearSystem
from slit_hpc.model.arrays import Array

_SKETCH_TOLERANCE = 1e-7  # how much of ½ zᵀ K z a solve may leave, for a unit vector z
_LEAST_MODE_VARIANCE = 1e-5  # in noise variances; a sketch's fainter modes are left to the probes
_SETTLED_CHANGE = 0.01  # a probe ends when one more Lanczos step changes its value by less
_MAX_LANCZOS_STEPS = 200


class Occam:
    """An estimator of ½ ln det(I + K) for the penalties of `solver`, in double precision."""

    def __init__(self, solver: LeastSquares) -> None:
        alone = {name: penalty.alone() for name, penalty in solver.penalties.items()}
        self._solver = LeastSquares(alone, solver.dtype)

    def sketch(self, system: LinearSystem, vector: Array) -> Array:
        """The unknowns Q⁻¹ Aᵀ z, for a whitened vector z of about unit length."""
        solver, x = self._solver, np.zeros(self._solver.size)
        pull = solver.back_project(system, system.project(vector))
        conjugate_gradients(solver.penalty, solver.precondition, x, pull, _SKETCH_TOLERANCE)
        return x

    def patterns(self, sketches: Array) -> Array:
        """The matrix Vᵀ, whose rows span those of `sketches` and are scaled so that VᵀQV = I."""
        gram = np.array([self._solver.penalty(x) for x in sketches]) @ sketches.T
        return (_normaliser(gram)[1] @ sketches).astype(np.float32)

    def probe(self, system: LinearSystem, patterns: Array, signs: Array) -> list[float]:
        """An unbiased estimate of ½ ln det(I + K) from each row of random `signs`."""
        split = self._solver.split
        images = np.empty((len(patterns), system.data.size))
        for image, x in zip(images, patterns, strict=True):
            image[:] = system.forward(split(x.astype(float)))
        variances, mixing = _normaliser(images @ images.T)
        removed = mixing.T * (1 - (1 + variances) ** -0.5) @ mixing

        def whitened(vector: Array) -> Array:
            return vector - removed @ (images @ vector) @ images

        def left(vector: Array) -> Array:
            inner = whitened(vector)
            return whitened(inner + system.forward(split(self.sketch(system, inner))))

        return [float(np.log1p(variances).sum() + _log_form(left, row)) / 2 for row in signs]


def _normaliser(gram: Array) -> tuple[Array, Array]:
    """A Gram matrix's eigenvalues, and the mixtures of its vectors that are orthonormal.

    The faintest modes are left out.
    """
    values, vectors = np.linalg.eigh((gram + gram.T) / 2)
    kept = values > max(_LEAST_MODE_VARIANCE, 1e-12 * values.max(initial=0))
    return values[kept], (vectors[:, kept] / np.sqrt(values[kept])).T


def _log_form(matrix: Callable[[Array], Array], vector: Array) -> float:
    """The quadratic form zᵀ ln(matrix) z for z = `vector`, by Lanczos quadrature."""
    basis, value = [vector / np.linalg.norm(vector)], np.inf
    diagonal, beside = list[float](), list[float]()
    for _ in range(_MAX_LANCZOS_STEPS):
        product = matrix(basis[-1])
        diagonal.append(product @ basis[-1])
        nodes, vectors = scipy.linalg.eigh_tridiagonal(diagonal, beside)
        before, value = value, float(vector @ vector * vectors[0] ** 2 @ np.log(nodes))
        product -= (np.array(basis) @ product) @ np.array(basis)
        beside.append(float(np.linalg.norm(product)))
        if abs(value - before) < _SETTLED_CHANGE or beside[-1] < 1e-9:
            return value
        basis.append(product / beside[-1])
    raise Stalled(f"the source's determinant did not settle in {_MAX_LANCZOS_STEPS} steps")
