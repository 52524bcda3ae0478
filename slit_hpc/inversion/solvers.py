"""The solvers that a job can name."""

from dataclasses import replace

from slit_hpc.errors import InputError
from slit_hpc.inversion.reweighted import Analytic, Reweighted
from slit_hpc.inversion.solver import Solver
from slit_hpc.inversion.threshold.solver import Threshold
from slit_hpc.model.job_tables import SourceSettings

SOLVERS: dict[str, Solver] = {}


def register(solver: Solver) -> None:
    """Make a solver available. A job's plugin may call this."""
    SOLVERS[solver.name] = solver


def solver_of(settings: SourceSettings) -> Solver:
    """The solver that `[source]` names."""
    if settings.solver not in SOLVERS:
        raise InputError(f"unknown solver {settings.solver!r}; choose from {', '.join(SOLVERS)}")
    return SOLVERS[settings.solver]


def least_squares_solver(pixelated_source: bool) -> Solver:
    """The default solver, with or without source pixels."""
    return SOLVERS[Reweighted.name if pixelated_source else Analytic.name]


def pilot_settings(settings: SourceSettings) -> SourceSettings:
    """The source's settings for the pilot fit, whose cost must have a gradient.

    So they name a least-squares solver, and bilinear interpolation in place of the nearest pixel.
    """
    solver = solver_of(settings)
    return replace(
        settings,
        solver=least_squares_solver(solver.pixelated_source).name,
        interpolation="bilinear",
        rays=None if solver.fixed_rays else settings.rays,
    )


for _solver in Reweighted(), Threshold(), Analytic():
    register(_solver)
