"""The discretisation that a fit freezes: the source grid, the rays and the frame's reference."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from slit_hpc.inversion.exposure import Exposure, Exposures
from slit_hpc.inversion.solvers import solver_of
from slit_hpc.likelihood.source_grid.extent import demagnified, landed, minimal_grid
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Job
from slit_hpc.model.parameters import ModelValues, ParameterSpace
from slit_hpc.operators.mesh import Mesh
from slit_hpc.operators.starlet import smooth
from slit_hpc.profiles.lens import Lens

_FAINT = 1.5  # signal-to-noise of the arcs up to which one ray a pixel is enough
_BRIGHT = 5.0  # and up to which 2 x 2 are
_LEAST_WEIGHT = 0.01  # of the brightest pixel's: fainter ones do not steer the frame
_FEWEST_ARC_PIXELS = 12  # with fewer, the frame follows all the fitted pixels


@dataclass(frozen=True, eq=False)
class Layout:
    """Arrays lie on the cut-down image of `Exposure`."""

    theta: Array  # the reference lens
    grid: PixelGrid  # of the source, for that lens
    mesh: Mesh  # on which the source is solved
    rays: Array  # along each side of each pixel
    frame_weight: Array  # of each pixel; all zero for a grid that stays fixed
    galaxy_shape: tuple[float, ...] | None = None  # of the base under pixelated lens light
    # By a component's label, R such that RᵀR is the precision of its amplitudes.
    amplitude_priors: Mapping[str, Array] = field(default_factory=dict)


Layouts = Mapping[str, Layout]  # by exposure. Those that share a source have one grid and mesh


def plan(
    job: Job,
    exposures: Exposures,
    theta: Array,
    r_pix: float,
    arcs: Sequence[Array],
    most_rays: int = 4,
    dither: int = 0,
) -> dict[str, Layout]:
    """Those of one source under the lens `theta`, given each picture of that source alone."""
    betas = [_landings(job, exposure, theta) for exposure in exposures]
    points = [landed(e.grid, e.mask, beta) for e, beta in zip(exposures, betas, strict=True)]
    pixel = min(exposure.grid.pixel_scale for exposure in exposures)
    grid = minimal_grid(np.hstack(points), pixel, r_pix, job.source.size, dither)
    layouts, mesh = {}, Mesh.regular(grid.shape)
    for exposure, beta, own in zip(exposures, betas, arcs, strict=True):
        signal = np.maximum(smooth((own / exposure.noise).astype(np.float32), 0), 0)
        rays = np.where(signal > _FAINT, min(most_rays, 2), 1)
        rays[signal > _BRIGHT] = most_rays
        if job.source.rays is not None:
            rays = np.full_like(rays, job.source.rays)
        has_galaxy = any(map(job.bands[exposure.name].shows, job.lens_light))
        if has_galaxy and solver_of(job.source).pixelated_source:
            # The source's outskirts would fit its core through these, and pin the lens to it.
            rays[demagnified(exposure.grid, beta)] = 0
        sides = (rays * exposure.support).astype(np.uint8)
        layouts[exposure.name] = Layout(theta, grid, mesh, sides, frame_weight(exposure, signal))
    return layouts


def frame_weight(exposure: Exposure, signal: Array) -> Array:
    """How much each pixel steers the frame, given the arcs' signal-to-noise."""
    weight = np.square(np.maximum(signal, 0)) * exposure.mask
    weight[weight < _LEAST_WEIGHT * weight.max()] = 0
    is_few = np.count_nonzero(weight) < _FEWEST_ARC_PIXELS
    return exposure.mask.astype(weight.dtype) if is_few else weight


def plan_fixed(job: Job, exposure: Exposure, theta: Array, r_pix: float, rays: int) -> Layout:
    """The paper's layout: the same rays in each pixel, and a grid that does not move."""
    sides = (exposure.support * (job.source.rays or rays)).astype(np.uint8)
    beta = _landings(job, exposure, theta)
    points = landed(exposure.grid, exposure.mask, beta)
    grid = minimal_grid(points, exposure.grid.pixel_scale, r_pix, job.source.size)
    return Layout(
        theta, grid, Mesh.regular(grid.shape), sides, np.zeros(exposure.shape, np.float32)
    )


def _landings(job: Job, exposure: Exposure, theta: Array) -> tuple[Array, Array]:
    values = ParameterSpace(job).values(theta, exposure.name)
    lens, (x, y) = Lens(values.mass), exposure.grid.shifted(values.shift).coordinates()
    beta = lens.trace(x, y)
    if np.isfinite(beta).all():
        return beta
    lens.check_finite(x, y, allowed=1)  # a singular centre, which the rays may miss
    x, y = np.nan_to_num(beta, posinf=0, neginf=0)
    return x, y


def landing_points(layout: Layout, exposure: Exposure, values: ModelValues) -> list[Array]:
    """The column and the row of the mesh at which each pixel's centre lands."""
    x, y = Lens(values.mass).trace(*exposure.grid.shifted(values.shift).coordinates())
    located = zip(
        layout.mesh.locate(layout.grid, x.ravel(), y.ravel()), layout.mesh.shape[::-1], strict=True
    )
    return [np.clip(v, 0, n - 1).reshape(exposure.shape) for v, n in located]
