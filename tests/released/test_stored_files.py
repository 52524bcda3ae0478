"""What the release at commit 5b80f66 wrote still opens, combines, reports and resumes.

tests/make_format_1_fixture.py says how the files were made. They must never be written again.
"""

import json
import shutil
from dataclasses import fields
from pathlib import Path

import emcee
import h5py
import numpy as np
import pytest
from astropy.io import fits

import slit_hpc
from slit_hpc.inference.sampling.resident import ResidentPosterior
from slit_hpc.io.chain_store.chain_file import read_chain
from slit_hpc.io.chain_store.job_record import SCHEMA, restore_job, store_job

STORED = Path(__file__).parent.parent / "data" / "format_1"
CASES = [
    *("reweighted", "threshold", "analytic"),
    *("sersic_light", "gaussian_light", "starlet_light", "threshold_starlet_light"),
    *("source_position", "lensed_position", "correlated", "supersampled_psf", "weight_map"),
    "resampled_noise",
]
ROUNDING = 0.02  # in ln L: another processor rounds single precision differently


@pytest.fixture(params=CASES)
def run(request, tmp_path):
    return shutil.copytree(STORED / request.param, tmp_path / "run")


def expected(run, key):
    return json.loads((run / "expected.json").read_text())[key]


def or_elsewhere(run, key, stored):
    """With what the release itself gives on another processor, where that differs."""
    path = run / "other_processor.json"
    return [stored, json.loads(path.read_text())[key]] if path.exists() else [stored]


def test_the_log_posterior_is_the_stored_one(run):
    chain = read_chain(run / "rpix2.h5")
    points, first = np.unique(chain.samples.reshape(90, -1), axis=0, return_index=True)
    posterior = ResidentPosterior(chain.job, chain.r_pix, chain.pilot)
    stored = chain.log_prob.ravel()[first]
    assert len(points) > 15 and np.ptp(stored) > 1
    known = [pytest.approx(v, abs=ROUNDING) for v in or_elsewhere(run, "log_prob", stored)]
    assert [posterior(theta) for theta in points] in known


def test_a_chain_combines_and_reports(run, cli, request):
    if request.node.callspec.id != "reweighted":
        request.getfixturevalue("undrawn")
    printed = cli("combine", run, "--json").json
    combined, warnings = printed["parameters"], " ".join(printed["warnings"])
    assert printed["grade"] == "C" and "too short" in warnings and "not be graded" not in warnings
    assert [row["mean"] for row in combined.values()] == pytest.approx(expected(run, "means"))
    report = cli("report", run, "--draws", 2, "--json").json
    known = or_elsewhere(run, "chi2_nu", expected(run, "chi2_nu"))
    assert report["chi2_nu"] in [pytest.approx(value, rel=1e-3) for value in known]
    assert "mass0.theta_E" in Path(report["page"]).read_text(encoding="utf-8")


def test_a_chain_resumes_as_the_release_would_have(run, cli):
    before = read_chain(run / "rpix2.h5")
    for steps in (10, 12):  # the second resume reads a file that today's code wrote
        cli("sample", run / "job.toml", "--out", run, "--steps", steps)
    after = emcee.backends.HDFBackend(run / "rpix2.h5", read_only=True).get_chain()
    assert np.array_equal(after[:9], before.samples) and not np.array_equal(after[-1], after[8])
    np.testing.assert_allclose(after[-1], expected(run, "resumed"), rtol=1e-7)


def test_a_job_is_stored_in_the_words_of_format_1(run):
    with h5py.File(run / "rpix2.h5") as old, h5py.File(run / "new.h5", "w") as new:
        store_job(restore_job(old["job"]), new)
        assert new["description"][()] == old["job/description"][()]
        assert all(np.array_equal(new[name], array) for name, array in old["job"].items())


@pytest.mark.parametrize("tag", SCHEMA)
def test_the_schema_leaves_no_field_out(tag):
    kind, attributes = SCHEMA[tag]
    assert set(attributes.values()) == {field.name for field in fields(kind)}


def test_a_posterior_file_holds_what_it_held(tmp_path, cli):
    run = shutil.copytree(STORED / "reweighted", tmp_path / "run")
    cli("combine", run)
    with (
        h5py.File(STORED / "reweighted" / "posterior.h5") as old,
        h5py.File(run / "posterior.h5") as new,
    ):
        assert set(old.attrs) <= set(new.attrs)
        assert all(np.array_equal(new[name], old[name]) for name in old)


def test_a_reconstruction_is_recognised_and_keeps_its_layout(tmp_path, cli):
    run = shutil.copytree(STORED / "reweighted", tmp_path / "run")
    cli("reconstruct", run / "job.toml", "--out", run / "reconstruction.fits")
    with (
        fits.open(STORED / "reweighted" / "reconstruction.fits") as old,
        fits.open(run / "reconstruction.fits") as new,
    ):
        assert all(set(hdu.header) <= set(new[hdu.name].header) for hdu in old)
        assert np.array_equal(new["MASK"].data, old["MASK"].data)


def test_a_chain_of_a_job_from_memory_opens():
    results = slit_hpc.load_results(STORED)
    assert results.names == ["mass0.theta_E", "mass0.e1", "mass0.center_x"]
    assert results.run.parts[0].chain.samples.shape == (20, 8, 3)
    assert results.parameters["mass0.theta_E"].mean == pytest.approx(0.9, abs=0.005)
    assert 0.8 < results.best_fit.chi2_nu < 1.2


@pytest.mark.parametrize(
    ("case", "name", "card", "said"),
    [
        ("supersampled_psf", "psf.fits", ("OVERSAMP", 7), "though a new one would not"),
        ("reweighted", "psf.fits", ("PIXSCALE", 0.075), "reads them differently"),
    ],
)
def test_a_chain_resumes_from_its_own_data_where_the_reader_has_changed(
    tmp_path, cli, case, name, card, said
):
    """The release took no notice of these cards."""
    run = shutil.copytree(STORED / case, tmp_path / "run")
    fits.setval(run / name, card[0], value=card[1])
    assert said in cli("sample", run / "job.toml", "--out", run, "--steps", 12).stderr
    np.testing.assert_allclose(read_chain(run / "rpix2.h5").samples[-1], expected(run, "resumed"))
    with fits.open(run / "image.fits", "update") as hdus:
        hdus[0].data[5, 5] += 1
    cli("sample", run / "job.toml", "--out", run, "--steps", 14, status=2)


def test_the_demo_is_the_image_that_released_chains_hold():
    """Such a chain resumes, and shows its true source, only if it is."""
    image = slit_hpc.demo_job().observation.image
    released = [0.8396391272544861, 2.5984206199645996, 1.754513144493103]
    assert image[[20, 32, 45], [25, 17, 40]] == pytest.approx(released, abs=1e-6)
    assert image.sum() == pytest.approx(1273.1364054430069, abs=1e-3)
