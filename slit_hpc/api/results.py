"""Reading a run, and writing its report."""

from collections.abc import Sequence
from pathlib import Path

from slit_hpc.results.run_results import Results


def load_results(
    folder: str | Path, draws: int = 100, plugins: Sequence[str] | None = None
) -> Results:
    """Read a finished run, or the last checkpoints of one in progress.

    Args:
        folder: The run's folder.
        draws: How many solves give the source's mean and scatter, when those are asked for.
        plugins: Files or modules to run in place of those that the run's job names. By default
            only those are run that you have loaded with a job before.

    Returns:
        The chains, combined with equal weight for each r_pix.

    Raises:
        InputError: The folder holds no samples, or chains of different jobs or likelihoods, or its
            job names a plugin that is not yours.
    """
    return Results.load(folder, draws, plugins)


def write_report(results: Results, folder: str | Path | None = None) -> Path:
    """Write the HTML page, the figures and the tables, as `slit-hpc report` does.

    Args:
        results: From `sample_posterior` or `load_results`.
        folder: A new or empty one, or an earlier report; by default `report` within the run's.

    Returns:
        The path of the page.
    """
    from slit_hpc.results.report import build  # matplotlib is slow to import

    return build.write_report(results, folder)
