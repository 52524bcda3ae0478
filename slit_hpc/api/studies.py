"""Studies of one lens: a scan for subhaloes, a comparison of models, and an analytic source.

Heavy modules are imported inside the functions, so that MPI workers start without them.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Literal, overload

from slit_hpc.api.checks import as_job, as_number, as_path, check_whole_number
from slit_hpc.api.pools import pool_on_master
from slit_hpc.errors import InputError
from slit_hpc.model.settings.scan import SCAN
from slit_hpc.workflows.refinement.settings import Settings

if TYPE_CHECKING:
    from slit_hpc.model.job import Job
    from slit_hpc.workflows.evidence.result import Comparison
    from slit_hpc.workflows.refinement.result import RefinedSource
    from slit_hpc.workflows.substructure.result import FreeFormScan, SubhaloScan


@overload
def scan_subhaloes(
    job: Job | str | Path,
    out: str | Path | None = ...,
    *,
    r_pix: float | None = ...,
    false_alarm: float = ...,
    free_form: Literal[False] = ...,
    processes: int = ...,
) -> SubhaloScan: ...


@overload
def scan_subhaloes(
    job: Job | str | Path,
    out: str | Path | None = ...,
    *,
    r_pix: float | None = ...,
    false_alarm: float = ...,
    free_form: Literal[True],
    processes: int = ...,
) -> FreeFormScan: ...


def scan_subhaloes(
    job: Job | str | Path,
    out: str | Path | None = None,
    *,
    r_pix: float | None = None,
    false_alarm: float = SCAN.false_alarm,
    free_form: bool = False,
    processes: int = 1,
) -> SubhaloScan | FreeFormScan:
    """Search the arcs for subhaloes, and map the least mass that would have been seen.

    This does what `slit-hpc scan` does. The smooth lens is fitted first. A subhalo is then tried
    at every place, in the data and in draws of the noise, which set the threshold. Each peak above
    it is fitted in full.

    Under `mpiexec`, only rank 0 returns: the others work for it, and then exit.

    Args:
        job: A job or the path of a job file. Its source must be the default pixelated one alone.
        out: A folder for the summary, the maps, the picture and the job with the subhaloes. It
            keeps each stage, so that the same call resumes, and another `false_alarm` is quick.
            By default nothing is written.
        r_pix: Source pixels across an image pixel; by default the middle of the job's list.
        false_alarm: The chance that noise alone gives a detection anywhere, from 0.002 to 0.5.
        free_form: Assume no profile, and map a correction to the convergence.
        processes: The number of local processes to compute on.

    Returns:
        A `SubhaloScan` with the detections, their masses and the map of the limit. With
        `free_form`, a `FreeFormScan` with the map of the convergence. Both have `plot()`.

    Raises:
        InputError: An argument is not allowed, the job cannot be scanned or shows no lensing, or
            `out` holds other files or the scan of another job.
        SolveError: A fit failed.
    """
    with pool_on_master(processes) as pool:
        from slit_hpc.workflows.substructure.run import scan_on

        low, high = SCAN.false_alarm_range
        if not low <= (false_alarm := as_number("false_alarm", false_alarm)) <= high:
            raise InputError(f"--false-alarm {false_alarm:g}: must be from {low} to {high}")
        job, folder = as_job(job), None if out is None else as_path("out", out)
        return scan_on(pool, job, folder, _resolution(r_pix, [job]), false_alarm, free_form)


def compare_models(
    jobs: Iterable[Job | str | Path] | Mapping[str, Job | str | Path],
    *,
    out: str | Path | None = None,
    r_pix: float | None = None,
    processes: int = 1,
) -> Comparison:
    """Compare models of the same pixels by their Bayesian evidence, ln Z.

    This does what `slit-hpc evidence` does. Each job is fitted, and all are given one prior for
    the source, which is learnt from them together. So compare ln Z within one call only. The
    source's weights stay frozen, without the widening of the errors that sampling applies, so a
    free parameter gains a little more than its error bar suggests.

    Under `mpiexec`, only rank 0 returns: the others work for it, and then exit.

    Args:
        jobs: A job or the path of a job file for each model, in a list, or in a dict by the
            models' names. All must have the same pixels, mask and noise.
        out: A folder for `evidence.json`. It keeps each stage, so that the same call resumes. By
            default nothing is written.
        r_pix: Source pixels across an image pixel; by default the middle of the first job's list.
        processes: The number of local processes to compute on.

    Returns:
        The ln Z of each model, with its error and the grade of its fit.

    Raises:
        InputError: An argument is not allowed, the jobs' data differ, a job has a quasar or the
            `threshold` solver, or `out` holds other files or a comparison of other jobs.
        SolveError: A fit or an integral failed.
    """
    with pool_on_master(processes) as pool:
        from slit_hpc.workflows.evidence.comparison import compare_on

        models, names = _named_jobs(jobs)
        folder = None if out is None else as_path("out", out)
        return compare_on(pool, models, names, folder, _resolution(r_pix, models))


def refine_source(
    job: Job | str | Path,
    out: str | Path | None = None,
    *,
    r_pix: float | None = None,
    target: float = Settings.target,
    max_order: int = Settings.max_order,
    contrast: float = Settings.contrast,
    max_components: int = Settings.max_components,
    threads: int = 1,
) -> RefinedSource:
    """Turn a starlet source into Sérsic and shapelet components, as `slit-hpc refine` does.

    The lens is fitted with a starlet source. Each peak of that source gets a Sérsic ellipse and
    shapelets, whose order is raised until they fit the peak's images. Then all is fitted again.

    This uses no pool. Under `mpiexec`, each rank that calls it does the whole work and returns.

    Args:
        job: A job or the path of a job file. Any analytic source that it has is dropped.
        out: A new job file to write, which refers to the same data files. If the data are only in
            memory, they are written too, into a folder of that name: "refined.toml" becomes
            "refined/job.toml". By default nothing is written.
        r_pix: Starlet pixels across an image pixel; by default the middle of the job's list.
        target: The reduced χ² to reach over each component's images. Lower it if the noise map is
            too high, so that a good fit has a reduced χ² below 1.
        max_order: The highest order of the shapelets, at most 20.
        contrast: The weakest peak that gets a component, as a share of the strongest.
        max_components: The most peaks that get a component.
        threads: The number of threads, which helps on large images.

    Returns:
        The components, and a job that has them as its source and starts at its best fit.

    Raises:
        InputError: An argument is not allowed, or `out` already exists.
        SolveError: A fit failed, or the source has no significant peak.
    """
    from slit_hpc.io.job_writer import has_data_files, save_job, write_job
    from slit_hpc.io.output_file import check_new
    from slit_hpc.kernels.threads import use_threads
    from slit_hpc.workflows.refinement.hybrid import refine

    job, path = as_job(job), None if out is None else as_path("out", out)
    check_whole_number("max_order", max_order, 0)
    check_whole_number("max_components", max_components, 1)
    check_whole_number("threads", threads, 1)
    target, contrast = as_number("target", target), as_number("contrast", contrast)
    settings = Settings(target, int(max_order), contrast, int(max_components))
    if path and not has_data_files(job):
        path = path.parent / path.name.removesuffix(".toml")
    if path:
        check_new(path)
    with use_threads(threads):
        refined = refine(job, _resolution(r_pix, [job]), settings)
    write = write_job if has_data_files(job) else save_job
    return replace(refined, path=write(refined.job, path)) if path else refined


def _resolution(r_pix: float | None, jobs: list[Job]) -> float:
    """The r_pix that was asked for, or else the first job's middle one, if every job allows it."""
    from slit_hpc.model.size_limits import check_source_grid

    r_pix = jobs[0].source.middle_r_pix if r_pix is None else as_number("r_pix", r_pix, 1)
    for job in jobs:
        check_source_grid(job, r_pix)
    return r_pix


def _named_jobs(
    jobs: Iterable[Job | str | Path] | Mapping[str, Job | str | Path],
) -> tuple[list[Job], list[str]]:
    """The jobs to compare, and a name for each: its key, or its file, or "model N"."""
    allowed = "allowed: a list or a dict of one or more jobs"
    if isinstance(jobs, str | os.PathLike) or not isinstance(jobs, Iterable):
        raise InputError(f"jobs is of the type {type(jobs).__name__}; {allowed}")
    if not (given := list(jobs.values() if isinstance(jobs, Mapping) else jobs)):
        raise InputError(f"jobs is empty; {allowed}")
    loaded = [as_job(job) for job in given]
    if isinstance(jobs, Mapping):
        return loaded, [str(name) for name in jobs]
    paths, names = [job.path for job in loaded], []
    for index, (job, argument) in enumerate(zip(loaded, given, strict=True)):
        # A job that was changed in Python keeps its file's path, which then tells no model apart.
        is_named = job is not argument or (job.path and paths.count(job.path) == 1)
        names.append(str(job.path) if is_named else f"model {index}")
    return loaded, names
