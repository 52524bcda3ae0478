"""A first split of the image into foreground and arcs, before any source is known."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from slit_hpc.inference.forward import ForwardModel
from slit_hpc.inference.layout import plan_fixed
from slit_hpc.inversion.imaging import Imaging
from slit_hpc.inversion.reweighted import LENS_LIGHT
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Job
from slit_hpc.operators.starlet import smooth


class Foreground(NamedTuple):
    """Images of the light that is not the arcs'."""

    lens_light: Array  # of the analytic profiles
    point_sources: Array
    galaxy: Array  # a smooth stand-in for pixelated lens light


def foreground(job: Job, imaging: Imaging, theta: Array) -> Foreground:
    """The best fit that has no pixelated source."""
    nothing = np.zeros(imaging.shape)
    if not (job.lens_light or job.point_source):
        return Foreground(nothing, nothing, nothing)
    job = replace(job, source=replace(job.source, rays=None))
    model = ForwardModel(job, imaging, plan_fixed(job, imaging, theta, 1, 1))
    scene, lens_light, points = model.scene(theta), nothing, nothing
    if scene.problem.columns is not None:
        amplitudes = scene.problem.amplitudes(nothing)
        lens_light, points = (
            np.tensordot(amplitudes * np.char.startswith(scene.labels, k), scene.problem.columns, 1)
            for k in ("lens_light", "point_source")
        )
    rest = imaging.image - lens_light - points
    galaxy = _smooth_galaxy(imaging, rest) if LENS_LIGHT in model.scales else nothing
    return Foreground(lens_light, points, galaxy)


def _smooth_galaxy(imaging: Imaging, image: Array) -> Array:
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
