"""Every solve ends: with a steady result, with its cause named, or rejected and counted."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from slit_hpc import (
    Posterior,
    SolveError,
    reconstruct_source,
    register_mass_profile,
    sample_posterior,
)
from slit_hpc.data.doubts import pixel_doubts
from slit_hpc.fit import laplace
from slit_hpc.inversion import conjugate_gradients, least_squares
from slit_hpc.io.chain_store.chain_file import read_chain
from slit_hpc.io.job_writer import save_job
from slit_hpc.model.components import Component, Free, Tied
from slit_hpc.results.grading.chains import chain_findings
from slit_hpc.results.grading.grade import fit_findings
from slit_hpc.results.grading.quasar import quasar_findings
from slit_hpc.results.summary import Part
from slit_hpc.simulation.suite import make_mock
from tests.run_helpers import assert_same_chain, tiny_job, toy_chain

BRIGHT = make_mock(
    0, camera="ir", theta_e=0.9, pixels=40, lens="SIE", configuration="quad", snr=600
)
TRUE = BRIGHT.truth.parameters


def observing(job, **changes):
    return job.with_observation(replace(job.observation, **changes))


@pytest.mark.parametrize(
    "lens",
    [
        {"mass0.theta_E": 0.93},
        {name: value + 0.03 for name, value in TRUE.items()},
        {name: value * (name == "mass0.theta_E") for name, value in TRUE.items()},
    ],
    ids=["too large", "all off", "round"],
)
def test_a_wrong_lens_gives_a_result_that_rounding_does_not_change(lens):
    job = BRIGHT.job.with_parameters(TRUE | lens)
    psf = job.observation.psf
    psfs = psf, np.pad(psf, 5), 731 * psf / (731 * psf).sum(dtype=np.float32)
    found = [reconstruct_source(observing(job, psf=p, effective_psf=None), 3).chi2_nu for p in psfs]
    assert found == pytest.approx([found[0]] * 3, rel=0.01)
    assert 1.2 < found[0] < 0.3 * np.mean((job.observation.image / job.observation.noise) ** 2)


def spoilt(kind):
    observation = BRIGHT.job.observation
    image, noise, (row, column) = observation.image.copy(), observation.noise.copy(), (12, 27)
    image[row, column] += 3000 * noise[row, column] * (kind == "hot")
    noise[row, column] /= 500 if kind == "quiet" else 1
    psf = np.kron(observation.psf, np.ones((3, 3)) / 9) if kind == "psf" else observation.psf
    return observing(BRIGHT.job.with_values(TRUE), image=image, noise=noise, psf=psf)


@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        ("hot", "column 28 and row 13. Mask a cosmic ray"),
        ("quiet", "less noise.*column 28 and row 13"),
        ("psf", "psf_supersampling"),
        ("none", "far from the data"),
    ],
)
def test_a_solver_at_its_cap_names_the_cause(kind, cause, monkeypatch):
    assert len(pixel_doubts(spoilt(kind).observation)) == (kind != "none")
    monkeypatch.setattr(conjugate_gradients, "MAX_ITERATIONS", 2)
    with pytest.raises(SolveError, match=f"2 iterations.*{cause}"):
        reconstruct_source(spoilt(kind), 2)


def test_restarts_have_a_cap(monkeypatch):
    monkeypatch.setattr(least_squares, "TRUSTED_GAIN", -1)
    with pytest.raises(SolveError, match="restarts"):
        reconstruct_source(BRIGHT.job, 2)


@pytest.mark.slow
def test_a_cosmic_ray_on_an_arc_is_named():
    job = tiny_job()
    observation = job.observation
    row, column = np.add(
        np.unravel_index(observation.image.argmax(), observation.image.shape), (1, 1)
    )
    image = observation.image.copy()
    image[row, column] += 15 * observation.noise[row, column]
    (found,) = (
        f for f in fit_findings(Posterior(observing(job, image=image), 2)) if f.kind == "outlier"
    )
    assert "({:.2f}, {:.2f})".format(*observation.grid.to_sky(column, row)) in found.text


@pytest.mark.parametrize(("x", "warns"), [(0.02, False), (0.17, True), (0.4, False)])
def test_a_quasar_beside_a_cusp_is_named(x, warns):
    lens = Component("SIE", {"theta_E": 0.9, "e1": 0.15, "e2": 0.0})
    point = Component("SOURCE_POSITION", {"ra_source": x, "dec_source": 0.0})
    job = replace(tiny_job(), mass=(lens,), point_source=(point,))
    found = quasar_findings(job, SimpleNamespace(theta=np.zeros(0)))
    assert [(finding.kind, finding.grade) for finding in found] == [("caustic", "C")] * warns


def with_cliff(edge):
    """A massless profile that is NaN beyond an Einstein radius."""

    def cliff(x, y, radius):
        return 0 * x + (math.nan if radius > edge else 0), 0 * y

    register_mass_profile("CLIFF", cliff)
    job = tiny_job()
    return replace(job, mass=(*job.mass, Component("CLIFF", {"radius": Tied("mass0.theta_E")})))


def test_a_plugins_nan_names_the_profile_and_its_values(tmp_path, cli):
    path = save_job(with_cliff(0), tmp_path)
    for command in "check", "optimize", "reconstruct":
        start = tiny_job().free()["mass0.theta_E"].value
        assert f"CLIFF at radius = {start:g} gives NaN" in cli(command, path, status=1).stderr


@pytest.mark.slow
def test_failed_proposals_are_rejected_and_counted_and_lower_the_grade(tmp_path):
    sound = Posterior(tiny_job(), 2)
    edge, options = sound.start[0] + 0.8 * sound.covariance[0, 0] ** 0.5, {"r_pix": 2, "walkers": 8}
    job = with_cliff(edge).with_values({"mass0.theta_E": 0.88})
    posterior = Posterior(job, 2)
    assert posterior.start == pytest.approx(sound.start, abs=1e-3)
    assert "CLIFF" in posterior.pilot.fallback and not sound.pilot.fallback
    with pytest.raises(SolveError, match="CLIFF"):
        posterior(posterior.start + 0.01)
    for name, steps in ("whole", 30), ("resumed", 11), ("resumed", 30):
        results = sample_posterior(job, tmp_path / name, steps=steps, **options)
    whole, resumed = (read_chain(tmp_path / name / "rpix2.h5") for name in ("whole", "resumed"))
    assert_same_chain(whole.path, resumed.path)
    assert whole.samples[..., 0].max() <= edge and 20 < whole.trace.failed == resumed.trace.failed
    assert "because their solve failed" in " ".join(results.warnings)


@pytest.mark.parametrize(("failed", "grades"), [(16, []), (17, ["B"]), (170, ["C"])])
def test_more_than_one_failure_in_a_hundred_lowers_the_grade(tmp_path, failed, grades):
    chain = toy_chain(tmp_path, write=False)
    part = Part.of(replace(chain, trace=replace(chain.trace, failed=failed)), chain.names)
    assert [f.grade for f in chain_findings([part], []) if f.kind == "failed"] == grades


@pytest.mark.slow
def test_optimize_reports_each_fall_back_of_its_errors(tmp_path, cli, monkeypatch):
    job = tiny_job()
    pressed = job.with_parameters({"mass0.theta_E": Free(0.88, 0.8, 0.895)})
    done = cli("optimize", save_job(pressed, tmp_path), "--json")
    assert done.json["laplace_fallback"] == "mass0.theta_E lies within 1 sigma of a bound"
    assert "errors are a first estimate" in done.stderr
    monkeypatch.setattr(laplace, "FIT", replace(laplace.FIT, fewest_draws=np.inf))
    assert "no Gaussian" in Posterior(job, 2).pilot.fallback
