"""The `threshold` solver, as a job selects it. Its kernels are imported only when it is used."""

from collections.abc import Mapping

from slit_hpc.inversion.reweighted import GRID_KEYS
from slit_hpc.inversion.solver import Likelihood, Pilot, Solver
from slit_hpc.inversion.system import LinearSystem
from slit_hpc.model.arrays import Array
from slit_hpc.model.job_tables import SourceSettings


class Threshold(Solver):
    """The paper's algorithm, grid and likelihood: χ² after a fixed number of steps."""

    name = "threshold"
    keys = (
        *("norm", "formulation", "threshold", "finest_threshold", "iterations", "reweightings"),
        *GRID_KEYS,
    )
    has_curvature = False
    galaxy_base = False
    fixed_rays = 1

    def freeze(self, pilot: Pilot, settings: SourceSettings) -> dict[str, Array]:
        from slit_hpc.inversion.threshold.preparation import prepare

        return prepare(pilot.system(), settings, pilot.lens_light)

    def likelihood(
        self, arrays: Mapping[str, Array], settings: SourceSettings, system: LinearSystem
    ) -> Likelihood:
        from slit_hpc.inversion.threshold.iteration import Thresholding

        return Thresholding(arrays, settings, system)
