"""The cost and the accuracy of one proposal."""

import json
import subprocess
import tempfile
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
from astropy.io import fits

from benchmarks.cases import Cases, with_starlet_lens
from benchmarks.measure import Table, timed
from benchmarks.slitronomy_peer import Slitronomy
from slit_hpc.io.jobfile.reader import load_job
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job_tables import Multipoles
from slit_hpc.model.observation import PsfError
from slit_hpc.model.picture import Picture
from slit_hpc.sampling.posterior import Posterior, reconstruct
from slit_hpc.simulation.picture import sdr

_TIGHT = 1e-6  # in ln L
_TRUTH_PIXEL = 0.08 / 3


def proposal(cases: Cases) -> Table:
    """The default solver, on each lens at each resolution."""
    return Table(
        [
            {"Lens": case, "r_pix": r_pix, **cases.race(cases.sampled(case, r_pix)).columns()}
            for case, r_pix in product(cases.options.cases, cases.options.r_pix)
        ]
    )


def telescope(cases: Cases) -> Table:
    """A fine PSF, its error and the multipoles, against a plain job, at r_pix 2."""
    rows = []
    for folder in sorted((cases.options.data / "telescope").glob("lens_*")):
        plain, full = (load_job(folder / f"{name}.toml") for name in ("ideal", "all"))
        observation = replace(full.observation, psf_error=PsfError())
        full = replace(full.with_observation(observation), multipoles=Multipoles())
        both = [cases.sample(Posterior(job, 2)) for job in (plain, full)]
        turns = range(cases.options.points)
        times = [[timed(posterior, points[i]).cpu for posterior, points in both] for i in turns]
        first, second = 1e3 * np.mean(times, axis=0)
        rows.append(
            {"Lens": folder.name, "Plain (ms)": first, "Full (ms)": second, "Ratio": second / first}
        )
    return Table(rows)


def threshold(cases: Cases) -> Table:
    """The paper's solver at r_pix 3, with the quality of both codes' solves at the job's values."""
    rows = []
    for case in cases.options.cases:
        sampled = cases.sampled(case, 3, "threshold")
        job = sampled.posterior.job
        ours, peer = reconstruct(job, 3), Slitronomy(job, 3)
        quality = {"χ²_ν": ours.chi2_nu, "Its χ²_ν": peer.solve(sampled.posterior.space.start)}
        sources = {
            "SDR": Picture(ours.source, ours.source_grid),
            "Its SDR": Picture(*peer.source()),
        }
        truth = _true_source(cases.options.data / case / "truth_source.fits")
        quality |= {key: truth and sdr(truth, source) for key, source in sources.items()}
        rows.append({"Lens": case, **cases.race(sampled).columns(), **quality})
    return Table(rows)


def accuracy(cases: Cases) -> Table:
    """The log-posterior that is timed, against a tightly converged one in float64."""
    rows = []
    for case in cases.options.cases:
        row: dict[str, str | float] = {"Lens": case}
        for r_pix in cases.options.r_pix:
            posterior, points = cases.sampled(case, r_pix)
            errors = [posterior(x) - posterior.evaluate(x, tolerance=_TIGHT) for x in points]
            row[f"r_pix {r_pix}"] = float(np.std(errors, ddof=1))
        rows.append(row)
    return Table(rows, "The rms difference about its mean, in ln L.")


def joint(cases: Cases) -> Table:
    """The source with a starlet lens light, on the raw image of J1250 at r_pix 3."""
    rows = []
    for solver in ("reweighted", "threshold"):
        job = with_starlet_lens(cases.job("slacs_J1250", solver, "job_lens_light.toml"))
        race = cases.race(cases.sample(Posterior(job, 3)), lens_light=True)
        reconstruct(job, 3)  # which loads its kernels
        cold = timed(reconstruct, job, 3)
        quality = {"χ²_ν": cold.result.chi2_nu, "Its χ²_ν": race.peer_chi2_nu}
        for work, seconds in ("a proposal", race.ours), ("`reconstruct`", cold.cpu):
            times = race._replace(ours=seconds).columns()
            rows.append({"Solver": f"`{solver}`", "Work": work, **times, **quality})
    return Table(rows, "`reconstruct` also builds the operators and finds the weights.")


def autolens(cases: Cases) -> Table:
    """PyAutoLens's likelihood at the same points of paper_single."""
    if not cases.options.autolens:
        return Table([], "Not measured: name an environment that holds PyAutoLens with --autolens.")
    posterior, points = cases.sampled("paper_single", 3)
    observation = posterior.job.observation
    arrays = {
        "image": observation.image,
        "noise": observation.noise,
        "psf": observation.psf,
        "points": points[:8],
    }
    script = Path(__file__).with_name("autolens_peer.py")
    command = [Path(cases.options.autolens).absolute(), "-P", script.resolve(), "lens.npz"]
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "lens.npz"), pixel_scale=observation.grid.pixel_scale, **arrays)
        try:
            done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            reason = (getattr(error, "stderr", "") or str(error)).strip().splitlines()[-1]
            return Table([], f"Not measured: PyAutoLens did not run: {reason}")
    peer = json.loads(done.stdout.splitlines()[-1])
    ours = float(np.mean([timed(posterior, theta).cpu for theta in points]))
    row = {"PyAutoLens (ms)": 1e3 * peer["seconds"]}
    row |= {"Ratio": peer["seconds"] / ours, "Its χ²_ν": peer["chi2_nu"]}
    return Table([row], f"PyAutoLens {peer['version']}, on {peer['pixels']:,} pixels.")


def _true_source(path: Path) -> Picture | None:
    if not path.exists():
        return None
    values = fits.getdata(path).astype(float)
    return Picture(values, PixelGrid.square(values.shape, _TRUTH_PIXEL))
