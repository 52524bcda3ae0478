"""From θ to the linear system: trace the rays, place the grid, draw the analytic components."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from slit_hpc.errors import InputError, SolveError
from slit_hpc.inference.likelihood.analytic_light import AnalyticLight
from slit_hpc.inference.source_grid.frame import MovingFrame
from slit_hpc.inference.source_grid.layout import Layout
from slit_hpc.inversion.blocks import LENS_LIGHT_BLOCKS, Block, LensedSource
from slit_hpc.inversion.exposure import Exposure
from slit_hpc.inversion.solvers import solver_of
from slit_hpc.inversion.starlet_prior import default_scales
from slit_hpc.inversion.system import LinearSystem, Rows
from slit_hpc.kernels.compiled import keep_freed_memory
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Job
from slit_hpc.model.parameters import ModelValues, ParameterSpace, Setting
from slit_hpc.operators.lensing import Lensing
from slit_hpc.operators.mesh import Mesh
from slit_hpc.profiles.lens import check_finite, trace


@dataclass(frozen=True, eq=False)
class LinearModel:
    """The model at one θ, which is linear in all else, with what it takes to read a solution."""

    system: LinearSystem
    values: ModelValues
    grid: PixelGrid  # of the source, in the true source plane
    mesh: Mesh
    labels: Array  # the component of each analytic column


class ForwardModel:
    """A job under one frozen layout (Galan et al. 2021, Eq. 2)."""

    def __init__(self, job: Job, exposure: Exposure, layout: Layout) -> None:
        keep_freed_memory()
        self.job, self.exposure, self.space = job, exposure, ParameterSpace(job)
        self.rays = exposure.optics.rays(layout.rays)
        solver, reference = solver_of(job.source), self.space.values(layout.theta)
        self._block_types = {
            s.label: LENS_LIGHT_BLOCKS[s.profile]
            for s in reference.lens_light
            if s.profile in LENS_LIGHT_BLOCKS
        }
        self._light = AnalyticLight(exposure, reference, solver.galaxy_base, layout.galaxy_shape)
        self.layout = replace(layout, galaxy_shape=self._light.galaxy_shape)
        self._has_source = solver.pixelated_source
        self._frame_moves = self._has_source and layout.frame_weight.any()

    @cached_property
    def _frame(self) -> MovingFrame:
        layout, rays = self.layout, self.rays
        beta = trace(self.space.values(layout.theta).mass, rays.x, rays.y)
        weight = self.exposure.optics.repeated(layout.frame_weight).ravel()
        return MovingFrame(layout.grid, beta, weight[rays.pixel] * rays.weight)

    def at(self, theta: Array, extra: Setting | None = None) -> LinearModel:
        """Everything that depends on θ, perhaps with an `extra` mass."""
        values, exposure = self.space.values(theta), self.exposure
        if extra:
            values = replace(values, mass=(*values.mass, extra))
        beta = trace(values.mass, self.rays.x, self.rays.y)
        if not np.isfinite(beta[0].sum() + beta[1].sum()):
            check_finite(values.mass, self.rays.x, self.rays.y)
            raise SolveError("the mass model gives a deflection that is not finite")
        at_rest = not self._frame_moves or (not extra and np.array_equal(theta, self.layout.theta))
        grid = self.layout.grid if at_rest else self._frame.grid(*beta)
        grid = replace(
            grid, centre=(grid.centre[0] + values.offset[0], grid.centre[1] + values.offset[1])
        )
        blocks: list[Block] = [self._source(grid, beta)] if self._has_source else []
        for setting in values.lens_light:
            if setting.label in self._block_types:
                blocks.append(self._block_types[setting.label](setting, exposure))
        stacks = self._light.draw(values, self.rays, beta)
        labels = np.array([label for label, stack in stacks.items() for _ in stack], str)
        columns = np.concatenate(list(stacks.values())) if labels.size else None
        system = LinearSystem([Rows(exposure, columns, self._priors(labels))], blocks)
        return LinearModel(system, values, grid, self.layout.mesh, labels)

    def system(self, theta: Array) -> LinearSystem:
        """The linear system alone."""
        return self.at(theta).system

    def _priors(self, labels: Array) -> Array | None:
        """The layout's, with a column for each amplitude."""
        rows = []
        for label, root in self.layout.amplitude_priors.items():
            own = np.eye(labels.size)[labels == label]
            if root.shape != (len(own), len(own)):
                raise InputError(f"the pilot fit is of another {label}, or is damaged")
            rows.append(root @ own)
        return np.vstack(rows) if rows else None

    def _source(self, grid: PixelGrid, beta: tuple[Array, Array]) -> LensedSource:
        settings, mesh, dtype = self.job.source, self.layout.mesh, self.exposure.dtype
        column, row = mesh.locate(grid, *beta, dtype)
        lensing = Lensing(self.rays, column, row, mesh.shape, settings.interpolation, dtype)
        return LensedSource({self.exposure.name: lensing}, self._n_scales)

    @cached_property
    def _n_scales(self) -> int:
        """The grid's size depends on the lens, and one more scale would make the prior jump."""
        settings, grid = self.job.source, self.layout.grid
        most = default_scales(grid.shape)
        if settings.n_scales or settings.size or not self._frame_moves:
            return settings.n_scales or most
        side = round(
            min(self.exposure.shape) / 2 * self.exposure.grid.pixel_scale / grid.pixel_scale
        )
        return int(np.clip(default_scales((side, side)), most - 1, most + 1))
