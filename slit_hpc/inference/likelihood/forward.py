"""From θ to the linear problem: trace the rays, place the grid, draw the analytic components."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from slit_hpc.errors import SolveError
from slit_hpc.inference.likelihood.analytic_light import Components
from slit_hpc.inference.source_grid.frame import MovingFrame
from slit_hpc.inference.source_grid.layout import Layout
from slit_hpc.inversion.exposure import Exposure
from slit_hpc.inversion.least_squares import LENS_LIGHT, SOURCE
from slit_hpc.inversion.starlet_prior import default_scales
from slit_hpc.inversion.system import Problem
from slit_hpc.kernels.compiled import keep_freed_memory
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Job
from slit_hpc.model.parameters import ModelValues, ParameterSpace
from slit_hpc.operators.lensing import Lensing
from slit_hpc.operators.mesh import Mesh
from slit_hpc.operators.rays import Rays
from slit_hpc.profiles.lens import trace


@dataclass(frozen=True, eq=False)
class Scene:
    """One θ's linear problem, with what it takes to read the solution."""

    problem: Problem
    values: ModelValues
    grid: PixelGrid  # of the source, in the true source plane
    mesh: Mesh
    labels: Array  # the component of each of the problem's columns


class ForwardModel:
    """A job under one frozen layout."""

    def __init__(self, job: Job, exposure: Exposure, layout: Layout) -> None:
        keep_freed_memory()
        self.job, self.exposure, self.layout = job, exposure, layout
        self.space = ParameterSpace(job)
        self.rays = Rays.regular(exposure.grid, layout.rays)
        self.scales = _scales(job, exposure, layout.grid)
        reference = self.space.values(layout.theta)
        self._components = Components(exposure, reference, job.source.solver != "threshold")
        self._frame_moves = SOURCE in self.scales and layout.frame_weight.any()

    @cached_property
    def _frame(self) -> MovingFrame:
        layout, rays = self.layout, self.rays
        beta = trace(self.space.values(layout.theta).mass, rays.x, rays.y)
        return MovingFrame(layout.grid, beta, layout.frame_weight.ravel()[rays.pixel] * rays.weight)

    def scene(self, theta: Array) -> Scene:
        """Everything that depends on θ."""
        values = self.space.values(theta)
        beta = trace(values.mass, self.rays.x, self.rays.y)
        if not np.isfinite(beta[0].sum() + beta[1].sum()):
            raise SolveError("the mass model gives a deflection that is not finite")
        at_rest = not self._frame_moves or np.array_equal(theta, self.layout.theta)
        grid = self.layout.grid if at_rest else self._frame.grid(*beta)
        grid = replace(
            grid, centre=(grid.centre[0] + values.offset[0], grid.centre[1] + values.offset[1])
        )
        lensing, mesh = None, self.layout.mesh
        if SOURCE in self.scales:
            interpolation, dtype = self.job.source.interpolation, self.exposure.dtype
            column, row = mesh.locate(grid, *beta, dtype)
            lensing = Lensing(self.rays, column, row, mesh.shape, interpolation, dtype)
        stacks = self._components.draw(values, self.rays, beta)
        labels = np.array([label for label, stack in stacks.items() for _ in stack], str)
        columns = np.concatenate(list(stacks.values())) if labels.size else None
        return Scene(Problem(self.exposure, lensing, columns), values, grid, mesh, labels)

    def problem(self, theta: Array) -> Problem:
        """The linear problem alone."""
        return self.scene(theta).problem


def _scales(job: Job, exposure: Exposure, grid: PixelGrid) -> dict[str, int]:
    """The number of starlet scales of each pixelated plane."""
    scales = {}
    if job.source.solver != "analytic":
        scales[SOURCE] = job.source.n_scales or default_scales(grid.shape)
    for component in job.lens_light:
        if component.profile == "STARLETS":
            scales[LENS_LIGHT] = component.options["n_scales"]
    return scales
