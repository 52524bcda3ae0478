"""A solver and a block can each be added from one file. Real workers load them as plugins."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import slit_hpc
from slit_hpc.inversion import blocks, solvers
from slit_hpc.io.job_writer import save_job
from slit_hpc.profiles import registry
from tests.run_helpers import tiny_job

STRIPES = '[[lens_light]]\nprofile = "STRIPES"\nrms = 0.3\n'


@pytest.fixture(autouse=True)
def forget_the_toys():
    yield
    solvers.SOLVERS.pop("ridge", None)
    blocks.LENS_LIGHT_BLOCKS.pop("STRIPES", None)
    registry._PROFILES["lens_light"].pop("STRIPES", None)
    registry._LOADED_PLUGINS.clear()


def job_file(job, folder, plugin, source="", more=""):
    path = save_job(job, folder)
    text = path.read_text().replace("[source]\n", f"[source]\n{source}\n")
    path.write_text(f"plugins = ['{Path(__file__).with_name(plugin)}']\n{text}{more}")
    return path


def sampled(command, path, r_pix):
    """Over MPI, with a resume."""
    for steps in (3, 5):
        flags = "--out", path.parent, "--r-pix", r_pix, "--steps", steps
        command("sample", path, *flags, launcher=("mpiexec", "-n", 2))
    return slit_hpc.load_results(path.parent)


def test_a_toy_solver_reconstructs(tmp_path):
    path = job_file(tiny_job(), tmp_path, "toy_solver.py", 'solver = "ridge"\nsize = 1.2')
    fit = slit_hpc.reconstruct_source(slit_hpc.load_job(path), 1.1)
    observation = tiny_job().observation
    with_no_source = np.mean(np.square(observation.image / observation.noise)[observation.mask])
    assert fit.chi2_nu < with_no_source / 5


@pytest.mark.slow
def test_a_toy_solver_samples(command, tmp_path):
    path = job_file(tiny_job(), tmp_path, "toy_solver.py", 'solver = "ridge"\nsize = 1.2')
    results = sampled(command, path, 1.1)
    chain = results.run.parts[0].chain
    assert chain.steps == 5 and chain.acceptance > 0
    assert results.parameters["mass0.theta_E"].mean == pytest.approx(0.9, abs=0.02)
    assert [name for name in chain.pilot if name.startswith("solver")] == [
        "solver.source.precision"
    ]
    # The chain's values are the toy's own: ½ χ² and the ridge, from its picture.
    fit, precision = results.best_fit, chain.pilot["solver.source.precision"]
    cost = (np.sum(fit.residual**2) + precision * np.sum(fit.detail.nodes**2)) / 2
    log_prior = -sum(np.log(p.max - p.min) for p in results.job.free().values())
    assert results.run.parts[0].log_prob.max() == pytest.approx(log_prior - cost, abs=0.05)


@pytest.mark.slow
def test_a_toy_block_samples_and_takes_its_light(command, tmp_path):
    job, observation = tiny_job(), tiny_job().observation
    stripes = np.random.default_rng(0).normal(0, 0.3, (len(observation.image), 1))
    striped = job.with_observation(replace(observation, image=observation.image + stripes))
    results = sampled(command, job_file(striped, tmp_path, "toy_block.py", more=STRIPES), 2)
    assert results.parameters["mass0.theta_E"].mean == pytest.approx(0.9, abs=0.01)
    assert results.best_fit.chi2_nu < 1.2 < 10 < slit_hpc.reconstruct_source(striped, 2).chi2_nu
    assert np.std((results.best_fit.lens_light - stripes)[observation.mask]) < 0.03


def test_the_threshold_solver_names_a_block_that_it_cannot_solve(cli, tmp_path):
    path = job_file(tiny_job(), tmp_path, "toy_block.py", 'solver = "threshold"', STRIPES)
    assert "cannot solve for lens_light0" in cli("reconstruct", path, status=2).stderr
