"""What a calibration asks for, and the tasks that it takes."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from slit_hpc.errors import InputError
from slit_hpc.inversion.solvers import SOLVERS, solver_of
from slit_hpc.model.job import Job
from slit_hpc.model.job_tables import SourceSettings
from slit_hpc.model.size_limits import check_source_grid
from slit_hpc.profiles.registry import load_plugins
from slit_hpc.simulation.choices import Recipe
from slit_hpc.simulation.galaxies import read_galaxy
from slit_hpc.simulation.suite import follow
from slit_hpc.workflows.calibration.fitting import fit_mock
from slit_hpc.workflows.calibration.matched_mocks import MatchedMocks
from slit_hpc.workflows.calibration.record import Record


class Task(NamedTuple):
    """One fit of one mock at one r_pix, with the methods that estimate its errors."""

    mock: int
    r_pix: float
    methods: tuple[str, ...]


@dataclass(frozen=True)
class Plan:
    """The mocks and the fits that a calibration asks for.

    If `job` is given, the mocks imitate that lens. A choice of None is left to that job, and then
    to the defaults.
    """

    recipe: Recipe = Recipe()
    seed: int = 0
    mocks: int = 60
    job: Job | None = None
    r_pix: tuple[float, ...] | None = None
    solver: str | None = None
    chains: int = 0  # how many of the mocks also get chains
    max_steps: int | None = None

    @property
    def source(self) -> SourceSettings:
        """The `[source]` table of every fit."""
        source = self.job.source if self.job else SourceSettings()
        r_pix = tuple(sorted(set(self.r_pix or source.r_pix)))
        return replace(source, r_pix=r_pix, solver=self.solver or source.solver)

    def applied_to(self, job: Job) -> Job:
        """The job with this plan's solver and limit on steps."""
        sampler = replace(job.sampler, max_steps=self.max_steps or job.sampler.max_steps)
        return replace(job, source=self.source, sampler=sampler)

    def tasks(self) -> list[Task]:
        """All the fits, ordered mock by mock, so that an unfinished run has whole mocks."""
        return [
            Task(mock, r_pix, self._methods(mock))
            for mock in range(self.mocks)
            for r_pix in self.source.r_pix
        ]

    def check(self) -> None:
        """Raise an InputError for any fault of the plan that shows before a fit is made."""
        allowed = [name for name, solver in SOLVERS.items() if solver.pixelated_source]
        if self.solver not in (None, *allowed):
            raise InputError(f"--solver is {self.solver!r}; choose from {', '.join(allowed)}")
        for path in self.recipe.galaxies:
            read_galaxy(path)
        if self.chains > self.mocks:
            raise InputError(f"--chains is {self.chains}, but there are only {self.mocks} mocks")
        if self.job:
            sources_only = Recipe(self.recipe.galaxies, self.recipe.source)
            if given := [k for k, v in vars(self.recipe).items() if v != getattr(sources_only, k)]:
                raise InputError(
                    f"--{given[0].replace('_', '-')} does not go with a job, which sets the lens, "
                    "the camera and the noise; only --galaxy, --source and --seed change its mocks"
                )
        # With the image's size fixed, any one mock may be too large for it.
        for index in range(self.mocks if self.recipe.pixels else 1):
            example = self.job or follow(self.recipe, index, self.seed).job
            check_source_grid(example, max(self.source.r_pix))

    def _methods(self, mock: int) -> tuple[str, ...]:
        if not solver_of(self.source).has_curvature:
            return ("chain",)
        return ("laplace", "chain") if mock < self.chains else ("laplace",)


class Trials:
    """The worker that each rank keeps. It makes a task's mock and fits it."""

    def __init__(self, plan: Plan, matched: MatchedMocks | None) -> None:
        load_plugins(plan.job.plugins if plan.job else ())
        self._plan, self._make = plan, matched.mock if matched else follow

    def __call__(self, task: Task) -> Record:
        mock = self._make(self._plan.recipe, task.mock, self._plan.seed)
        return fit_mock(replace(mock, job=self._plan.applied_to(mock.job)), *task)

    def describe(self, task: Task) -> str:
        return f"mock {task.mock} at r_pix {task.r_pix:g}"
