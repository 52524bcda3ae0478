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

_ONE_RAY_SNR = 1.5  # the arcs' signal-to-noise up to which one ray a pixel is enough
_FOUR_RAYS_SNR = 5.0  # the arcs' signal-to-noise up to which 2 x 2 rays are enough
_LEAST_WEIGHT = 0.01  # of the brightest pixel's: fainter ones do not steer the frame
_FEWEST_ARC_PIXELS = 12  # with fewer, the frame follows all the fitted pixels


@dataclass(frozen=True, eq=False)
class Layout:
    """How one exposure and its source are discretised. Images have the shape of the `Exposure`."""

    theta: Array  # the reference lens, for which the layout was made
    grid: PixelGrid  # the source's regular grid under that lens
    mesh: Mesh  # the lines on which the source is solved, which may crowd within that grid
    rays: Array  # the number of rays along each pixel's side; 0 for a pixel with no lensed light
    frame_weight: Array  # how much each pixel steers the moving frame; all 0 for a fixed grid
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
    """The first layouts of the exposures that show one source, under the lens `theta`.

    `arcs` has an image of the lensed light alone for each exposure. The brightest pixels get
    `most_rays` along a side. `dither` shifts the grid, as in `minimal_grid`.
    """
    betas = [_landings(job, exposure, theta) for exposure in exposures]
    points = [landed(e.grid, e.mask, beta) for e, beta in zip(exposures, betas, strict=True)]
    pixel = min(exposure.grid.pixel_scale for exposure in exposures)
    grid = minimal_grid(np.hstack(points), pixel, r_pix, job.source.size, dither)
    layouts, mesh = {}, Mesh.regular(grid.shape)
    for exposure, beta, lensed in zip(exposures, betas, arcs, strict=True):
        signal = np.maximum(smooth((lensed / exposure.noise).astype(np.float32), 0), 0)
        rays = np.where(signal > _ONE_RAY_SNR, min(most_rays, 2), 1)
        rays[signal > _FOUR_RAYS_SNR] = most_rays
        if job.source.rays is not None:
            rays = np.full_like(rays, job.source.rays)
        has_galaxy = any(map(job.bands[exposure.name].shows, job.lens_light))
        if has_galaxy and solver_of(job.source).pixelated_source:
            # Through these pixels the source's outskirts would fit the galaxy's core, and pin the
            # lens to it. So a job with lens light models no central image.
            rays[demagnified(exposure.grid, beta)] = 0
        sides = (rays * exposure.support).astype(np.uint8)
        layouts[exposure.name] = Layout(theta, grid, mesh, sides, frame_weight(exposure, signal))
    return layouts


def frame_weight(exposure: Exposure, signal: Array) -> Array:
    """How much each pixel steers the moving frame: the square of the arcs' signal-to-noise."""
    weight = np.square(np.maximum(signal, 0)) * exposure.mask
    weight[weight < _LEAST_WEIGHT * weight.max()] = 0
    is_few = np.count_nonzero(weight) < _FEWEST_ARC_PIXELS
    return exposure.mask.astype(weight.dtype) if is_few else weight


def plan_fixed(job: Job, exposure: Exposure, theta: Array, r_pix: float, rays: int) -> Layout:
    """The layout of Galan et al. (2021): the same rays in each pixel, and a fixed grid."""
    sides = (exposure.support * (job.source.rays or rays)).astype(np.uint8)
    beta = _landings(job, exposure, theta)
    points = landed(exposure.grid, exposure.mask, beta)
    grid = minimal_grid(points, exposure.grid.pixel_scale, r_pix, job.source.size)
    return Layout(
        theta, grid, Mesh.regular(grid.shape), sides, np.zeros(exposure.shape, np.float32)
    )


def _landings(job: Job, exposure: Exposure, theta: Array) -> tuple[Array, Array]:
    """The x and y at which each pixel's centre lands in the source plane, in arcseconds."""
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
