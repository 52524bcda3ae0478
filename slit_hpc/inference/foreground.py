"""A first split of the image into foreground and arcs, before any source is known."""

import numpy as np

from slit_hpc.inference.forward import Scene
from slit_hpc.inversion.imaging import Imaging
from slit_hpc.model.arrays import Array
from slit_hpc.operators.starlet import smooth


def analytic_foreground(scene: Scene) -> Array:
    """The lens light and the point sources of the best fit that has no pixelated plane."""
    problem = scene.problem
    nothing = np.zeros(problem.imaging.shape)
    if problem.columns is None:
        return nothing
    amplitudes = problem.amplitudes(nothing) * ~np.char.startswith(scene.labels, "source_light")
    return np.tensordot(amplitudes, problem.columns, 1)


def smooth_galaxy(imaging: Imaging, image: Array) -> Array:
    """Concentric elliptical Gaussians with positive amplitudes, which cannot make a ring."""
    from scipy.optimize import nnls

    row, column = np.indices(imaging.shape)
    blurred = smooth(smooth(image * imaging.mask, 0), 1)
    radius = min(imaging.shape) / 2
    middle = np.hypot(row - row.mean(), column - column.mean()) < radius / 3
    top = np.unravel_index(np.argmax(np.where(middle, blurred, -np.inf)), imaging.shape)
    offsets = np.array([row - top[0], column - top[1]], float)
    near = np.hypot(*offsets) < radius / 3
    light = near * np.maximum(blurred - 0.25 * blurred[top], 0) + 1e-30
    offsets -= np.average(offsets.reshape(2, -1), 1, light.ravel())[:, None, None]
    shape = np.einsum("iyx,jyx,yx->ij", offsets, offsets, light / light.sum()) + 0.1 * np.eye(2)
    metric = np.linalg.inv(shape) * np.sqrt(np.linalg.det(shape))
    squared = np.einsum("iyx,ij,jyx->yx", offsets, metric, offsets)
    basis = np.exp(-squared / (2 * np.geomspace(0.7, 3 * radius, 12)[:, None, None] ** 2))
    weight = imaging.whitening.inverse_noise.astype(float)
    design = (basis * weight).reshape(len(basis), -1).T
    amplitudes, _ = nnls(design, (image * weight).ravel(), maxiter=1000)
    return np.tensordot(amplitudes, basis, 1)
