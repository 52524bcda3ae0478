"""One lens's linear problem in scipy's types, for solvers of the user's own."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator

from slit_hpc.inversion.least_squares import LeastSquares
from slit_hpc.inversion.system import RIDGE, LinearSystem, Rows
from slit_hpc.likelihood.forward import LinearModel
from slit_hpc.model.arrays import Array


@dataclass(frozen=True, eq=False)
class LinearProblem:
    """The linear problem of one lens, as scipy operators in double precision.

    The cost E is the minimum over x of ½ ‖data - operator x‖² + ½ xᵀ prior x.

    This is Eq. 5 of Galan et al. (2021), with the model of their Eqs. 6 and 9.

    Attributes:
        operator: The whole forward model W [H F, B], from x to the whitened fitted pixels.
        data: The whitened fitted pixels, in the order of `image[mask]`, of each image in turn.
            The misses of a `[quasar]`'s positions follow them.
        prior: The frozen precision Q of x, or None for a solver that has none.
        shapes: The parts of x in order, by name: "source", any other block, and then the linear
            amplitudes of each analytic component, such as "lens_light0". Those of a further image
            have its label in front, as in "data1.source".
        lensing: F, from the flat source to the whole flat first image, before the PSF. None without
            a pixelated source. Rows are empty for pixels that shed no light on the fitted ones.
        source_positions: x and y of each source pixel, in arcseconds. They are not evenly spaced.
        offset: The constant in -ln L = offset + scale E. At the best fit it is 0, and `scale` is 1.
        scale: The factor on E in -ln L = offset + scale E.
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
        """Split a vector of unknowns into its named parts.

        Args:
            x: One number for each column of `operator`.

        Returns:
            A view for each name of `shapes`, in that shape.
        """
        return _split(x, self.shapes)


def linear_problem(
    model: LinearModel, solver: LeastSquares | None, offset: float, scale: float
) -> LinearProblem:
    """The `LinearProblem` of a model in double precision, under the penalties of `solver`."""
    system, blocks = model.system, model.system.blocks
    # The analytic amplitudes stay among the unknowns here, so this system eliminates none.
    plain = LinearSystem(
        list(map(Rows, system.exposures)), list(blocks.values()), system.constraint
    )
    fitted = np.concatenate([exposure.mask.ravel() for exposure in system.exposures])
    fitted = np.pad(fitted, (0, plain.data.size - fitted.size), constant_values=True)
    shapes = {name: block.shape for name, block in blocks.items()}
    pixels, white, roots = sum(map(math.prod, shapes.values())), [], []
    for image in model.images.values():
        exposure, labels, columns = image.rows.exposure, image.labels, image.rows.columns
        for column in () if columns is None else columns:
            images = [column if e is exposure else np.zeros(e.shape) for e in system.exposures]
            white.append(plain.whiten(images)[fitted])
        roots.append(image.rows.priors if len(image.rows.priors) else np.empty((0, labels.size)))
        for label in dict.fromkeys(labels.tolist()):
            shapes[exposure.prefix + label] = (int(np.sum(labels == label)),)
    analytic, root = np.reshape(white, (-1, fitted.sum())), block_diag(*roots)
    size = pixels + len(analytic)
    ridge = np.diag(RIDGE * np.square(analytic).sum(axis=1)) + root.T @ root

    def unknowns(x: Array) -> dict[str, Array]:
        return {name: part for name, part in _split(x, shapes).items() if name in blocks}

    def forward(x: Array) -> Array:
        x = np.ravel(x).astype(float)
        return plain.forward(unknowns(x))[fitted] + x[pixels:] @ analytic

    def adjoint(residual: Array) -> Array:
        x, image = np.zeros(size), np.zeros(fitted.size)
        image[fitted], x[pixels:] = np.ravel(residual), analytic @ np.ravel(residual)
        plain.add_adjoint(image, unknowns(x))
        return x

    def penalty(x: Array) -> Array:
        assert solver is not None
        x = np.ravel(x).astype(float)
        return np.concatenate([solver.penalty(x[:pixels]), ridge @ x[pixels:]])

    grid, mesh = model.grids[system.exposure.name]
    return LinearProblem(
        LinearOperator((int(fitted.sum()), size), forward, adjoint, dtype=float),
        plain.data[fitted],
        solver and LinearOperator((size, size), penalty, penalty, dtype=float),
        {name.removeprefix(system.exposure.prefix): shape for name, shape in shapes.items()},
        _on_whole_image(plain) if plain.source else None,
        mesh.nodes(grid),
        offset,
        scale,
    )


def _split(x: Array, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Array]:
    ends = pairwise(np.cumsum([0, *map(math.prod, shapes.values())]))
    return {k: x[a:b].reshape(shapes[k]) for k, (a, b) in zip(shapes, ends, strict=True)}


def _on_whole_image(system: LinearSystem) -> csr_array:
    """The lensing operator as a sparse matrix, with a row for each pixel of the uncut image."""
    exposure, matrix = system.exposure, system.lensing.to_sparse().tocoo()
    whole = exposure.observation.grid.shape
    pixel = np.arange(math.prod(whole)).reshape(whole)[exposure.window]
    k, pixel = exposure.optics.subpixels, exposure.optics.repeated(pixel)
    entries = matrix.data / k**2, (pixel.ravel()[matrix.row], matrix.col)
    return csr_array(entries, shape=(math.prod(whole), matrix.shape[1]))
