"""What the releases at commits 5b80f66 and b197a96 wrote opens whole, and is never lost.

tests/make_format_1_fixture.py and make_format_2_fixture.py say how the files were made. They must
never be written again.
"""

import json
import shutil
from dataclasses import fields, replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.io import fits

import slit_hpc
from slit_hpc.io.chain_store.chain_file import read_chain, write_chain
from slit_hpc.io.chain_store.job_changes import differences
from slit_hpc.io.chain_store.job_record import SCHEMA
from slit_hpc.version import LIKELIHOOD

DATA = Path(__file__).parent
FIRST = [
    *("reweighted", "threshold", "analytic"),
    *("sersic_light", "gaussian_light", "starlet_light", "threshold_starlet_light"),
    *("source_position", "lensed_position", "correlated", "supersampled_psf", "weight_map"),
    "resampled_noise",
]
SECOND = ["one_band", "bands", "quasar", "starter"]
CASES = [*(f"format_1/{name}" for name in FIRST), *(f"format_2/{name}" for name in SECOND)]


def copy_of(case, tmp_path):
    return shutil.copytree(DATA / case, tmp_path / "run")


def expected(run):
    return json.loads((run / "expected.json").read_text())


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", FIRST)
def test_a_run_of_the_first_release_combines_and_reports(name, cli, tmp_path, undrawn):
    run = copy_of(f"format_1/{name}", tmp_path)
    printed = cli("combine", run, "--json").json
    combined, warnings = printed["parameters"], " ".join(printed["warnings"])
    assert printed["grade"] == "C" and "too short" in warnings and "not be graded" not in warnings
    assert [row["mean"] for row in combined.values()] == pytest.approx(expected(run)["means"])
    report = cli("report", run, "--draws", 2, "--json").json
    page, known = Path(report["page"]).read_text(encoding="utf-8"), [expected(run)["chi2_nu"]]
    assert "mass0.theta_E" in page and "sampled under likelihood 1" in page
    if (other := run / "other_processor.json").exists():  # what that release gives elsewhere
        known.append(json.loads(other.read_text())["chi2_nu"])
    if name == "resampled_noise":  # which that release whitened in another way
        assert "learnt again" in page and 0 < report["chi2_nu"] < known[0]
    elif name == "starlet_light":  # which lay on another smooth galaxy
        assert "learnt again" in page and known[0] < report["chi2_nu"] < 1
    else:
        assert report["chi2_nu"] in [pytest.approx(value, rel=1e-3) for value in known]


@pytest.mark.parametrize("name", SECOND)
def test_a_run_of_the_second_release_combines_reports_and_exports(name, cli, tmp_path, undrawn):
    run = copy_of(f"format_2/{name}", tmp_path)
    known, chains = expected(run), {path: path.read_bytes() for path in run.glob("rpix*.h5")}
    combined = cli("combine", run, "--json").json
    assert combined["parameters"] == {
        key: pytest.approx(row) for key, row in known["combine"]["parameters"].items()
    }
    assert combined["grade"] == "C" and "not be graded" not in " ".join(combined["warnings"])
    results = slit_hpc.load_results(run, draws=4)
    assert [fit.chi2_nu for fit in results.best_fit.each] == pytest.approx(known["chi2_nu"], 1e-3)
    assert {row.name for row in results.rows} >= known["rows"].keys()
    for key, row in {**results.parameters, **results.source_properties}.items():
        if key in known["rows"]:
            assert row.mean == pytest.approx(known["rows"][key][0], rel=0.01), key
    page = slit_hpc.write_report(results).read_text(encoding="utf-8")
    assert "sampled under likelihood 1" in page and "learnt again" not in page
    for kind in "getdist", "coolest", "arviz":
        assert all(path.stat().st_size for path in slit_hpc.export_results(results, kind))
    assert all(path.read_bytes() == content for path, content in chains.items())


@pytest.mark.parametrize("case", [case for case in CASES if "supersampled" not in case])
def test_an_old_job_file_keeps_its_meaning(case):
    """The second release gave a supersampled PSF another meaning than the first had."""
    stored, job = (
        read_chain(DATA / case / "rpix2.h5").job,
        slit_hpc.load_job(DATA / case / "job.toml"),
    )
    assert differences(stored, job) == [] and job.sampler == stored.sampler


@pytest.mark.parametrize("case", ["format_1/reweighted", "format_2/bands"])
@pytest.mark.parametrize("r_pix", [2, 4], ids=["resumed", "added"])
def test_sampling_into_an_old_run_is_refused_and_loses_nothing(case, r_pix, cli, tmp_path):
    before = contents(run := copy_of(case, tmp_path))
    words = "sample", run / "job.toml", "--out", run, "--r-pix", r_pix, "--steps", 12
    said = cli(*words, status=2).stderr
    assert "under likelihood 1" in said and "another --out" in said
    assert contents(run) == before


def test_chains_of_two_likelihoods_are_never_combined(cli, tmp_path):
    run = copy_of("format_2/one_band", tmp_path)
    posterior = (run / "posterior.h5").read_bytes()
    for r_pix, refusal in (3, "cannot be combined"), (2, "holds a posterior of likelihood 1"):
        write_chain(replace(read_chain(run / f"rpix{r_pix}.h5"), likelihood=LIKELIHOOD))
        assert refusal in cli("combine", run, status=2).stderr
    assert (run / "posterior.h5").read_bytes() == posterior


def test_weights_that_no_longer_suit_the_solver_are_learnt_again(tmp_path):
    run = copy_of("format_2/one_band", tmp_path)
    with h5py.File(run / "rpix3.h5", "r+") as file:
        del file["pilot/solver.source.precision"]
    results = slit_hpc.load_results(run)
    assert results.best_fit.chi2_nu == pytest.approx(expected(run)["chi2_nu"][0], rel=0.02)
    assert "r_pix 3 no longer suit" in results.notes[1]


def test_starlets_that_lay_on_gaussians_of_one_shape_open_on_a_galaxy(tmp_path):
    run = copy_of("format_1/starlet_light", tmp_path)
    with h5py.File(run / "rpix2.h5", "r+") as file:  # as the second release stored them
        file["pilot/galaxy_shape"] = [13.5, 13.5, 0.0, 0.0]
        file["pilot/amplitude_priors.lens_light0"] = np.eye(12)
    assert not [k for k in read_chain(run / "rpix2.h5").pilot if "galaxy" in k or "priors" in k]
    results = slit_hpc.load_results(run)
    assert expected(run)["chi2_nu"] < results.best_fit.chi2_nu < 1
    assert "r_pix 2 no longer suit" in results.notes[1]
    for shares in results.budget.values():
        assert 0 < shares["lens_light"] < 1


@pytest.mark.parametrize("tag", SCHEMA)
def test_the_schema_leaves_no_field_out(tag):
    kind, attributes = SCHEMA[tag]
    assert set(attributes.values()) == {field.name for field in fields(kind)}


@pytest.mark.parametrize("case", ["format_1/reweighted", "format_2/one_band"])
def test_a_posterior_file_holds_what_it_held(case, tmp_path, cli):
    cli("combine", run := copy_of(case, tmp_path))
    with h5py.File(DATA / case / "posterior.h5") as old, h5py.File(run / "posterior.h5") as new:
        assert set(old.attrs) <= set(new.attrs) and new.attrs["likelihood"] == 1
        assert all(np.array_equal(new[name], old[name]) for name in old)


@pytest.mark.parametrize("case", ["format_1/reweighted", "format_2/bands"])
def test_a_reconstruction_is_recognised_and_keeps_its_layout(case, tmp_path, cli):
    run = copy_of(case, tmp_path)
    cli("reconstruct", run / "job.toml", "--out", run / "reconstruction.fits")
    with (
        fits.open(DATA / case / "reconstruction.fits") as old,
        fits.open(run / "reconstruction.fits") as new,
    ):
        assert all(set(hdu.header) <= set(new[hdu.name].header) for hdu in old)
        assert np.array_equal(new["MASK"].data, old["MASK"].data)


def test_a_chain_of_a_job_from_memory_opens():
    results = slit_hpc.load_results(DATA / "format_1")
    assert results.names == ["mass0.theta_E", "mass0.e1", "mass0.center_x"]
    assert results.run.parts[0].chain.samples.shape == (20, 8, 3)
    assert results.parameters["mass0.theta_E"].mean == pytest.approx(0.9, abs=0.005)
    assert 0.8 < results.best_fit.chi2_nu < 1.2
