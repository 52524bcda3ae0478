"""A fit gets the same grade and the same reasons by every route, and is never lost."""

import errno
import os
import pickle
from dataclasses import replace

import numpy as np
import pytest

import slit_hpc
from slit_hpc.fit import laplace
from slit_hpc.io.chain_store.chain_file import write_chain
from slit_hpc.io.job_writer import save_job
from slit_hpc.model.components import Component, Free
from slit_hpc.results.combination import combine_run
from slit_hpc.results.grading.diagnostics import diagnostic_findings
from tests.run_helpers import SOUND, tiny_job, toy_chain


def with_satellite(job):
    """An SIS that the mock does not have."""
    values = {"theta_E": Free(0.02, 0.0, 0.3), "center_x": 0.8, "center_y": 0.7}
    return replace(job, mass=(*job.mass, Component("SIS", values)))


def kinds(findings):
    return {finding.kind for finding in findings}


@pytest.mark.slow
def test_a_bound_and_a_cut_off_source_are_named_by_every_route(cli, tmp_path, caplog, undrawn):
    job = tiny_job().with_parameters({"mass0.theta_E": Free(0.88, 0.8, 0.895)})
    job = replace(job, source=replace(job.source, size=0.4, offset_x=0.12, r_pix=(2,)))
    path = save_job(job, tmp_path)
    posterior = slit_hpc.Posterior(slit_hpc.load_job(path), 2)
    assert posterior.grade == "C" and {"bound", "edge"} <= kinds(posterior.findings)
    assert [record.message for record in caplog.records] == posterior.warnings
    caplog.clear()
    assert pickle.loads(pickle.dumps(posterior)).names == posterior.names and not caplog.records
    printed = cli("optimize", path, "--json").json
    assert (printed["grade"], printed["warnings"]) == (posterior.grade, posterior.warnings)
    run = slit_hpc.sample_posterior(posterior.job, tmp_path / "run", steps=12).run
    assert set(posterior.findings) - set(run.warnings) == {
        finding for finding in posterior.findings if finding.kind == "fallback"
    }


def test_errors_that_fell_back_give_a_b_and_are_no_wider_than_the_priors(monkeypatch):
    def far_too_wide(_, n, __):
        return 1e8 * np.eye(n), 3.0, np.empty((0, n)), np.empty(0)

    monkeypatch.setattr(laplace, "_second_moments", far_too_wide)
    job = tiny_job()
    priors = {
        k: Free(p.value, prior="gaussian", mean=p.value, sd=0.2) for k, p in job.free().items()
    }
    posterior = slit_hpc.Posterior(job.with_parameters(priors), 2)
    assert posterior.grade == "B" and kinds(posterior.findings) == {"fallback"}
    assert np.sqrt(np.diag(posterior.covariance)) == pytest.approx(0.2)


@pytest.mark.slow
def test_a_satellite_that_is_not_there_gets_an_upper_limit(cli, tmp_path, undrawn):
    printed = cli("optimize", save_job(with_satellite(tiny_job()), tmp_path), "--json").json
    found = printed["parameters"]["mass2.theta_E"]
    assert printed["grade"] == "A" and "upper limit" in printed["warnings"][0]
    assert found["value"] < found["upper_limit"] < found["value"] + 2 * found["sd"] < 0.05


def test_a_chains_upper_limit_is_its_95th_percentile(cli, tmp_path):
    job = with_satellite(tiny_job())
    chain = toy_chain(tmp_path, job=replace(job, source=replace(job.source, r_pix=(2,))), steps=900)
    chain.samples[..., -1] = 10 * np.abs(chain.samples[..., -1] - 0.02)  # half a Gaussian of 0.01
    write_chain(chain)
    assert combine_run(tmp_path).grade == "A"
    limit = cli("combine", tmp_path, "--json").json["parameters"]["mass2.theta_E"]["upper_limit"]
    assert limit == pytest.approx(1.96 * 0.01, rel=0.05)


def test_a_psf_that_is_left_off_centre_gives_a_b():
    job = tiny_job()
    shifted = replace(job.observation, psf=np.roll(job.observation.psf, 1, axis=0))
    found = diagnostic_findings(job.with_observation(shifted), np.array([0.9, -0.1, 0.0]), SOUND)
    assert [(finding.kind, finding.grade) for finding in found] == [("psf_centre", "B")]


@pytest.mark.slow
def test_optimize_prints_a_fit_that_it_cannot_save(cli, tmp_path, monkeypatch):
    def full_disk(*_, **__):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", full_disk)
    path = save_job(tiny_job(), tmp_path)
    done = cli("optimize", path, status=1)
    assert "mass0.theta_E" in done.stdout and "No space left" in done.stderr
    monkeypatch.chdir(tmp_path)
    tmp_path.chmod(0o555)
    done = cli("optimize", path, "--json")
    tmp_path.chmod(0o755)
    assert done.json["grade"] == "A" and done.json["picture"] is None
    assert "read-only" in done.stderr
