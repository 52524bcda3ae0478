"""What the pilot fit freezes, and its flat form for storage."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from slit_hpc.errors import InputError
from slit_hpc.inference.source_grid.layout import Layout
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.operators.mesh import Mesh

VERSION = 1


@dataclass(frozen=True, eq=False)
class PilotState:
    """With θ, this fixes the log-posterior to the last bit."""

    theta: Array  # the best fit
    covariance: Array  # of the Laplace approximation
    layout: Layout
    solver: Mapping[str, Array]  # the solver's own weights, noise levels and starting pixels

    def to_arrays(self) -> dict[str, Array]:
        """Plain arrays by name."""
        layout, grid = self.layout, self.layout.grid
        return {
            "version": np.array(VERSION),
            "theta": self.theta,
            "covariance": self.covariance,
            "reference": layout.theta,
            "grid_shape": np.array(grid.shape),
            "grid_matrix": grid.matrix,
            "grid_centre": np.array(grid.centre),
            "mesh_rows": layout.mesh.rows,
            "mesh_columns": layout.mesh.columns,
            "rays": layout.rays,
            "frame_weight": layout.frame_weight,
            **{f"solver.{name}": np.asarray(array) for name, array in self.solver.items()},
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "PilotState":
        """The inverse of `to_arrays`."""
        if (version := arrays.get("version")) != VERSION:
            raise InputError(
                f"the stored pilot fit has version {version}, and this release reads {VERSION}"
            )
        (rows, columns), (x, y) = arrays["grid_shape"].tolist(), arrays["grid_centre"].tolist()
        grid = PixelGrid((rows, columns), arrays["grid_matrix"], (x, y))
        mesh = Mesh(arrays["mesh_rows"], arrays["mesh_columns"])
        layout = Layout(arrays["reference"], grid, mesh, arrays["rays"], arrays["frame_weight"])
        solver = {
            k.removeprefix("solver."): v for k, v in arrays.items() if k.startswith("solver.")
        }
        return cls(arrays["theta"], arrays["covariance"], layout, solver)
