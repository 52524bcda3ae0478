"""Cold solves of large images at r_pix 2, each in a process of its own."""

import math
from dataclasses import replace
from typing import NamedTuple

from benchmarks.cases import Cases
from benchmarks.elt_mock import elt_mock
from benchmarks.measure import Table, in_fresh_process, memory, timed
from benchmarks.slitronomy_peer import Slitronomy
from slit_hpc.kernels.threads import use_threads
from slit_hpc.model.job import Job
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.model.picture import Picture
from slit_hpc.sampling.posterior import reconstruct
from slit_hpc.simulation.picture import sdr

_R_PIX = 2
_SMALLEST = 100
_SOLVERS = "reweighted", "threshold"


class Solve(NamedTuple):
    cpu: float
    wall: float
    chi2_nu: float
    sdr: float
    idle_memory: float  # MB, with the kernels loaded


def growth(cases: Cases) -> Table:
    """Time and memory against the number of pixels N."""
    rows, largest = [], cases.options.largest
    for side in [n for n in (_SMALLEST, 200, 500) if n < largest] + [largest]:
        mocks, n = _mocks(cases, side), side**2
        row: dict[str, str | float] = {"Image": f"{side}²"}
        for solver in _SOLVERS:
            solve, peak = in_fresh_process(_solve, solver, *mocks)
            row[f"`{solver}` (s)"] = solve.cpu
            row[f"`{solver}` / N log₂N (ns)"] = 1e9 * solve.cpu / (n * math.log2(n))
            row[f"`{solver}` (MB)"] = peak - solve.idle_memory
        rows.append(row)
    return Table(rows, "Memory is the peak beyond that of the process before the solve.")


def threads(cases: Cases) -> Table:
    """The time on the clock with one thread and with two."""
    rows, mocks = [], _mocks(cases, cases.options.largest)
    for solver in _SOLVERS:
        one, two = (in_fresh_process(_solve, solver, *mocks, n)[0].wall for n in (1, 2))
        row = {"Image": f"{cases.options.largest}²", "Solver": f"`{solver}`"}
        rows.append({**row, "One thread (s)": one, "Two threads (s)": two, "Gain": one / two})
    return Table(rows)


def elt(cases: Cases) -> Table:
    """The paper's E-ELT image. SLITronomy needs minutes and several GB for it."""
    mocks = _mocks(cases, cases.options.elt_pixels)
    solves = {name: in_fresh_process(_solve, name, *mocks) for name in (*_SOLVERS, "SLITronomy")}
    peer = solves["SLITronomy"][0].cpu
    rows = [
        {
            "Solver": f"`{name}`" if name in _SOLVERS else name,
            "Time (s)": solve.cpu,
            "Ratio": peer / solve.cpu,
            "Peak memory (GB)": peak / 1e3,
            "χ²_ν": solve.chi2_nu,
            "SDR": solve.sdr,
        }
        for name, (solve, peak) in solves.items()
    ]
    return Table(rows, f"{cases.options.elt_pixels}² pixels.")


def _mocks(cases: Cases, side: int) -> tuple[Job, Job, Picture]:
    """A small job to warm up with, then the real one and its true source."""
    parts = cases.job("paper_single"), cases.options.data / "galaxies" / "NGC3982.fits"
    return elt_mock(*parts, _SMALLEST // 2)[0], *elt_mock(*parts, side)


def _solve(solver: str, small: Job, job: Job, truth: Picture, count: int = 1) -> Solve:
    """From the job to its source, with all of the set-up."""

    def run(job: Job) -> tuple[float, Picture]:
        if solver in _SOLVERS:
            found = reconstruct(replace(job, source=replace(job.source, solver=solver)), _R_PIX)
            return found.chi2_nu, Picture(found.source, found.source_grid)
        peer = Slitronomy(job, _R_PIX)
        return peer.solve(ParameterSpace(job).start), Picture(*peer.source())

    run(small)
    idle = memory()
    with use_threads(count):
        (chi2_nu, source), cpu, wall = timed(run, job)
    return Solve(cpu, wall, chi2_nu, sdr(truth, source), idle)
