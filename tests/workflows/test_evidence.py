"""The evidence: against dense algebra and a nested sampler, and as a command."""

import json
import shutil
import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, stats

from slit_hpc import Posterior, load_job
from slit_hpc.fit.importance import in_rounds
from slit_hpc.fit.parallel_map import serial_map
from slit_hpc.inversion.exposure import MEAN, exposures_of
from slit_hpc.inversion.occam import Occam
from slit_hpc.inversion.solvers import solver_of
from slit_hpc.io.job_writer import save_job
from slit_hpc.likelihood.log_posterior import FrozenPosterior
from slit_hpc.likelihood.valley import Valley
from slit_hpc.model.components import Component
from slit_hpc.model.job_tables import Multipoles
from slit_hpc.model.observation import PsfError
from slit_hpc.results.report.additions import additions
from slit_hpc.version import LIKELIHOOD
from slit_hpc.workflows.evidence.common_prior import under_common_priors
from slit_hpc.workflows.evidence.integral import log_evidence
from tests.workflows.test_scan import ring_job

GALAXY = {"R_sersic": 0.3, "n_sersic": 2.0, "center_x": 0.0, "center_y": 0.0}


def small_job():
    """With an amplitude that has no prior, and a mask."""
    job = ring_job()
    radius = np.hypot(*job.observation.grid.coordinates())
    observation = replace(
        job.observation, mask=abs(radius - 0.9) < 0.27, noise=np.full((32, 32), 1.1)
    )
    return replace(job.with_observation(observation), lens_light=(Component("SERSIC", GALAXY),))


class Dense:
    """The pixels' Gaussian density, with every linear unknown in their covariance."""

    def __init__(self, job, state):
        self.model = FrozenPosterior(job, exposures_of(job, float), state).model
        (self.exposure,) = self.model.exposures
        self.solver = solver_of(job.source).penalties(state.solver, self.model.system(state.theta))
        prior = np.array([self.solver.penalty(e) for e in np.eye(self.solver.size)])
        self.source, mask = np.linalg.inv(prior), self.exposure.mask
        pixels = np.eye(mask.size)[mask.ravel()].reshape(-1, *mask.shape)
        self.blur = np.array([self.exposure.optics.adjoint(pixel).ravel() for pixel in pixels])
        self.noise = np.diag(self.exposure.noise[mask] ** 2)

    def __call__(self, theta):
        exposure, system = self.exposure, self.model.system(theta)
        (rows,), mask, lensing = system.rows, exposure.mask, system.lensing.to_sparse()
        lit = np.flatnonzero(np.diff(lensing.indptr))
        lensing, blur = lensing[lit], self.blur[:, lit]
        arcs = blur @ (lensing @ (lensing @ self.source).T) @ blur.T
        images = list(np.tensordot(np.linalg.inv(rows.priors).T, rows.columns, 1))
        images += [
            image for k, modes in exposure.systematics.items() if k != MEAN for image in modes
        ]
        columns, data = np.array(images)[:, mask], exposure.image[mask]
        factor = linalg.cholesky(self.noise + arcs + columns.T @ columns, lower=True)
        white = linalg.solve_triangular(factor, data, lower=True)
        return stats.norm.logpdf(white).sum() - np.log(factor.diagonal()).sum()


@pytest.mark.slow
def test_the_density_of_the_pixels_is_that_of_their_dense_covariance():
    job = small_job()
    correlation = np.outer(*[[0.2, 1, 0.2]] * 2)
    observation = replace(
        job.observation, correlation=correlation, psf_error=PsfError(0.2, 0.2, 0.2)
    )
    job = replace(job.with_observation(observation), multipoles=Multipoles(0.05, 0.05))
    (candidate,) = under_common_priors([Posterior(job, 1)])
    dense, theta = Dense(job, candidate.state), candidate.state.theta
    apart = (np.abs(i[:, None] - i) for i in np.nonzero(dense.exposure.mask))
    dense.noise = 1.1**2 * np.prod([np.select([d == 0, d == 1], [1, 0.2]) for d in apart], axis=0)
    system, occam = dense.model.system(theta), Occam(dense.solver)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (200, system.data.size))
    patterns = occam.patterns(np.array([occam.sketch(system, z / 20) for z in signs[:60]]))
    probes = occam.probe(system, patterns, signs[60:])
    estimate = system.log_normalisation() - dense.solver.solve(system).cost - np.mean(probes)
    assert estimate == pytest.approx(dense(theta), abs=0.3)


def test_importance_sampling_integrates_a_skewed_density_within_its_error():
    density = stats.gamma(6, loc=-2.5, scale=0.6)
    pairs = [
        list(in_rounds(lambda z: 7 + density.logpdf(z).sum(axis=1), 4, 12, seed))[-1].log_integral()
        for seed in range(20)
    ]
    value, sd = np.transpose(pairs)
    assert abs(value.mean() - 7) < 0.05 and 0.4 < value.std() / sd.mean() < 1.3


@pytest.mark.slow
def test_the_evidence_is_that_of_a_nested_sampler_over_dense_algebra():
    import dynesty

    fit = Posterior(job := small_job(), 1)
    (candidate,) = under_common_priors([fit])
    dense, space = Dense(job, candidate.state), fit.space
    low, width = fit.start - 6 * (sd := np.sqrt(fit.covariance.diagonal())), 12 * sd
    sampler = dynesty.NestedSampler(
        lambda theta: dense(theta) + space.log_prior(theta) + np.log(width).sum(),
        lambda cube: low + cube * width,
        3,
        nlive=150,
        bound="single",
        sample="unif",
        bootstrap=0,
        first_update={"min_ncall": 300, "min_eff": 60},
        rstate=np.random.default_rng(0),
    )
    sampler.run_nested(dlogz=0.5, print_progress=False)
    estimate = log_evidence(job, candidate, Valley.straight(3), serial_map)
    assert estimate.value == pytest.approx(sampler.results.logz[-1], abs=0.5) and estimate.sd < 0.25


@pytest.fixture(scope="module")
def compared(tmp_path_factory, command):
    """The true model; the same under a prior that is ten times narrower; and a wrong one."""
    job, folder = small_job(), tmp_path_factory.mktemp("evidence")
    radius = job.free()["mass0.theta_E"]
    reach, shear = (radius.max - radius.min) / 20, job.mass[1].parameters["gamma2"]
    narrow = replace(radius, value=0.9, min=0.9 - reach, max=0.9 + reach)
    changes = {}, {"mass0.theta_E": narrow}, {"mass1.gamma2": shear + 0.04}
    paths = [save_job(job.with_parameters(c), folder / str(i)) for i, c in enumerate(changes)]
    return paths, folder / "out", command("evidence", *paths, "--out", folder / "out", "--json")


@pytest.mark.slow
def test_a_wide_prior_and_a_wrong_lens_both_lose(compared):
    paths, out, run = compared
    true, narrow, wrong = (row["log_evidence"] for row in run.json["jobs"])
    assert narrow - true == pytest.approx(np.log(10), abs=0.6) and true - wrong > 5
    assert [row["job"] for row in run.json["jobs"]] == list(map(str, paths))
    assert json.loads((out / "evidence.json").read_text()) == run.json
    (section,) = additions(out.parent, load_job(paths[1]), LIKELIHOOD)
    assert section.table[1][1] == f"{true:.2f}"
    assert ["this run" in row[0] for row in section.table[1:]] == [False, True, False]


@pytest.mark.slow
def test_a_comparison_belongs_to_its_own_jobs_and_is_never_lost(compared, cli, tmp_path):
    paths, first, _ = compared
    out, stored = shutil.copytree(first, tmp_path / "out"), (first / "evidence.json").read_bytes()
    other = load_job(paths[0]).with_parameters({"mass0.center_y": 0.02})
    (section,) = additions(tmp_path, other, LIKELIHOOD)
    assert not section.table and "another job" in section.notes[0]
    refused = cli("evidence", save_job(other, tmp_path / "other"), "--out", out, status=2)
    assert "another --out" in refused.stderr and (out / "evidence.json").read_bytes() == stored
    assert len(cli("evidence", paths[0], "--out", out, "--json").json["made_from"]["jobs"]) == 1
    assert (out / "earlier/1/evidence.json").read_bytes() == stored


@pytest.mark.slow
def test_a_second_run_takes_all_from_its_checkpoints(compared, command):
    paths, out, first = compared
    run = command("evidence", *paths, "--out", out)
    assert "integrating" not in run.stderr and "finding the best fit" not in run.stderr
    assert f"{first.json['jobs'][2]['log_evidence']:.2f}" in run.stdout and "priors" in run.stdout


@pytest.mark.slow
def test_a_killed_comparison_resumes_on_two_mpi_ranks_with_the_same_result(compared, tmp_path):
    paths, out, _ = compared
    words = [sys.executable, "-m", "slit_hpc", "evidence", *paths, "--out", tmp_path]
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if f"{paths[1]}: integrating" in line)
        process.send_signal(signal.SIGKILL)
    ranks = ["mpiexec", "-n", "2", *words]
    run = subprocess.run(ranks, capture_output=True, text=True, input="", check=True)
    assert f"{paths[0]}: integrating" not in run.stderr
    assert (tmp_path / "evidence.json").read_text() == (out / "evidence.json").read_text()


@pytest.mark.parametrize("part", ["image", "noise", "mask"])
def test_jobs_of_other_data_are_refused(cli, tmp_path, part):
    job = small_job()
    pixels = getattr(job.observation, part).copy()
    pixels[*np.argwhere(job.observation.mask)[0]] = 0 if part == "mask" else 2
    other = job.with_observation(replace(job.observation, **{part: pixels}))
    paths = save_job(job, tmp_path / "a"), save_job(other, tmp_path / "b")
    message = cli("evidence", *paths, "--out", tmp_path / "out", status=2).stderr
    assert f"the {part}" in message and "differs in 1 of" in message and str(paths[1]) in message
    assert not (tmp_path / "out").exists()
