"""One lens's linear problem in scipy's types, for solvers of the user's own."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator

from slit_hpc.inference.likelihood.forward import LinearModel
from slit_hpc.inversion.least_squares import LeastSquares
from slit_hpc.inversion.system import RIDGE, LinearSystem, Rows
from slit_hpc.model.arrays import Array


@dataclass(frozen=True, eq=False)
class LinearProblem:
    """E is the minimum over x of ½ ‖data - operator x‖² + ½ xᵀ prior x, in double precision.

    This is Eq. 5 of Galan et al. (2021), with the model of their Eqs. 6 and 9.

    Attributes:
        operator: The whole forward model W [H F, B], from x to the whitened fitted pixels.
        data: The whitened fitted pixels, in the order of `image[mask]`.
        prior: The frozen precision Q of x, or None for a solver that has none.
        shapes: The parts of x in order, by name: "source", any other block, and then the linear
            amplitudes of each analytic component, such as "lens_light0".
        lensing: F, from the flat source to the whole flat image, before the PSF. None without a
            pixelated source. Its rows are empty for pixels that shed no light on the fitted ones.
        source_positions: x and y of each source pixel, in arcseconds. They are not evenly spaced.
        offset: With `scale`, gives -ln L = offset + scale E. At the best fit they are 0 and 1.
        scale: See `offset`.
    """

    operator: LinearOperator
    data: Array
    prior: LinearOperator | None
    shapes: Mapping[str, tuple[int, ...]]
    lensing: csr_array | None
    source_positions: tuple[Array, Array]
    offset: float = 0.0
    scale: float = 1.0

    def split(self, x: Array) -> dict[str, Array]:
        """The parts of a vector of unknowns.

        Args:
            x: One number for each column of `operator`.

        Returns:
            A view for each name of `shapes`, in that shape.
        """
        return _split(x, self.shapes)


def linear_problem(
    model: LinearModel, solver: LeastSquares | None, offset: float, scale: float
) -> LinearProblem:
    """The problem of a model in double precision, under the penalties of `solver`."""
    exposure, blocks = model.system.exposure, model.system.blocks
    plain = LinearSystem([Rows(exposure)], list(blocks.values()))  # with no amplitude eliminated
    fitted, columns = exposure.mask.ravel(), model.system.rows[0].columns
    white = [plain.rows[0].whiten(c)[fitted] for c in (() if columns is None else columns)]
    analytic = np.reshape(white, (-1, fitted.sum()))
    shapes = {name: block.shape for name, block in blocks.items()}
    pixels = sum(map(math.prod, shapes.values()))
    size, ridge = pixels + len(analytic), np.diag(RIDGE * np.square(analytic).sum(axis=1))
    if len(root := model.system.rows[0].priors):
        ridge += root.T @ root

    def forward(x: Array) -> Array:
        x = np.ravel(x).astype(float)
        return plain.forward(_split(x, shapes))[fitted] + x[pixels:] @ analytic

    def adjoint(residual: Array) -> Array:
        x, image = np.zeros(size), np.zeros(fitted.size)
        image[fitted], x[pixels:] = np.ravel(residual), analytic @ np.ravel(residual)
        plain.add_adjoint(image, _split(x, shapes))
        return x

    def penalty(x: Array) -> Array:
        assert solver is not None
        x = np.ravel(x).astype(float)
        return np.concatenate([solver.penalty(x[:pixels]), ridge @ x[pixels:]])

    amplitudes = {str(k): (int(np.sum(model.labels == k)),) for k in model.labels}
    return LinearProblem(
        LinearOperator((int(fitted.sum()), size), forward, adjoint, dtype=float),
        plain.data[fitted],
        solver and LinearOperator((size, size), penalty, penalty, dtype=float),
        shapes | {f"{k}.base" if k in shapes else k: shape for k, shape in amplitudes.items()},
        _on_whole_image(plain) if plain.source else None,
        model.mesh.nodes(model.grid),
        offset,
        scale,
    )


def _split(x: Array, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Array]:
    ends = pairwise(np.cumsum([0, *map(math.prod, shapes.values())]))
    return {k: x[a:b].reshape(shapes[k]) for k, (a, b) in zip(shapes, ends, strict=True)}


def _on_whole_image(system: LinearSystem) -> csr_array:
    exposure, matrix = system.exposure, system.lensing.to_sparse().tocoo()
    whole = exposure.observation.grid.shape
    pixel = np.arange(math.prod(whole)).reshape(whole)[exposure.window]
    k, pixel = exposure.optics.subpixels, exposure.optics.repeated(pixel)
    entries = matrix.data / k**2, (pixel.ravel()[matrix.row], matrix.col)
    return csr_array(entries, shape=(math.prod(whole), matrix.shape[1]))
