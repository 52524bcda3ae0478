"""Whole runs, each in a process of its own, with its start-up and its pilot fit."""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.cases import Cases
from benchmarks.measure import Table, in_fresh_process, timed
from slit_hpc.api.sampling import sample_chains
from slit_hpc.model.job import Job
from slit_hpc.results.combination import combine_run

_PAPER_TAU = 35  # likelihood calls for each effective sample in the paper's chains


def sampling(cases: Cases) -> Table:
    """Effective samples for each core-second of a run to convergence: paper_single, r_pix 3."""
    recipe = 1 / (_PAPER_TAU * cases.race(cases.sampled("paper_single", 3)).peer)
    with tempfile.TemporaryDirectory() as folder:
        seconds, _ = in_fresh_process(_sample, cases.job("paper_single"), folder, 3, None)
        (part,) = combine_run(Path(folder)).parts
    ess = float(part.diagnostics.ess.min())
    row = {"Proposals": f"{part.chain.steps * part.chain.walkers:,}", "Effective samples": ess}
    row |= {"CPU (s)": seconds, "Per core-second": ess / seconds, "The paper's recipe": recipe}
    return Table([{**row, "Ratio": ess / seconds / recipe}])


def memory(cases: Cases) -> Table:
    """The peak of a rank that runs the pilot fit, samples and writes the chain."""
    rows = []
    for r_pix in sorted({3, max(cases.options.r_pix)}):
        with tempfile.TemporaryDirectory() as folder:
            _, peak = in_fresh_process(_sample, cases.job("paper_single"), folder, r_pix, 3)
        rows.append({"Lens": "paper_single", "r_pix": r_pix, "Peak memory (MB)": peak})
    return Table(rows)


def startup(cases: Cases) -> Table:
    """The time on the clock of short commands, once their kernels are compiled."""
    job = cases.options.data / "paper_single" / "job.toml"
    with tempfile.TemporaryDirectory() as folder:
        commands = {
            "--help": ["--help"],
            "sample --help": ["sample", "--help"],
            "check JOB": ["check", job],
            "reconstruct JOB --r-pix 3": [
                "reconstruct",
                job,
                "--r-pix",
                3,
                "--out",
                f"{folder}/a.fits",
            ],
        }
        rows = []
        for name, arguments in commands.items():
            seconds = statistics.median(timed(_command, *arguments).wall for _ in range(3))
            rows.append({"Command": f"`slit-hpc {name}`", "Start to end (s)": seconds})
    return Table(
        rows, "`reconstruct` includes its solve, and `check` four solves and their errors."
    )


def convergence(cases: Cases) -> Table:
    """Every r_pix of paper_single to convergence, on two processes."""
    peer = cases.race(cases.sampled("paper_single", 3)).peer
    job = cases.options.data / "paper_single" / "job.toml"
    with tempfile.TemporaryDirectory() as folder:
        wall = timed(_command, "sample", job, "--out", folder, "--processes", 2).wall
        converged = all(part.diagnostics.converged for part in combine_run(Path(folder)).parts)
    row = {"Time (s)": wall, "In SLITronomy proposals": wall / peer}
    return Table([{**row, "All converged": "yes" if converged else "no"}])


def _sample(job: Job, folder: str, r_pix: int, steps: int | None) -> float:
    """The CPU time of the whole process."""
    sample_chains(job, folder, r_pix=r_pix, steps=steps)
    return time.process_time()


def _command(*arguments: object) -> None:
    command = [sys.executable, "-m", "slit_hpc", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{' '.join(command)} failed:\n{done.stderr}")
