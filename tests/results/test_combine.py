"""`combine` and `status`, on chains whose distributions are known."""

from dataclasses import replace

import h5py
import numpy as np
import pytest

from slit_hpc.io.chain_store.chain_file import write_chain
from slit_hpc.io.lock import WriterLock
from slit_hpc.results.combination import combine_run
from tests.run_helpers import signs_with, tiny_job, toy_chain

NAME = "mass0.theta_E"
START = tiny_job().free()[NAME].value


def kinds(folder):
    return [finding.kind for finding in combine_run(folder).warnings]


def test_each_r_pix_weighs_the_same_whatever_its_length(tmp_path, cli):
    toy_chain(tmp_path, 2, steps=200, shift=-1)
    toy_chain(tmp_path, 3, steps=3000, shift=1)
    done = cli("combine", tmp_path, "--json")
    found = done.json["parameters"][NAME]
    assert found["mean"] == pytest.approx(START, abs=1e-4)
    assert found["sd"] == pytest.approx(0.001 * np.sqrt(2), rel=0.05)
    assert done.json["converged"] is True
    assert done.stderr == ""
    with h5py.File(tmp_path / "posterior.h5") as file:
        r_pix, samples = file["r_pix"][()], file["samples"][()]
    assert (r_pix == 2).sum() == (r_pix == 3).sum() == 160 * 8
    assert samples[:, 0].mean() == pytest.approx(found["mean"], rel=1e-12)
    assert samples[r_pix == 3, 0].mean() == pytest.approx(START + 0.001, abs=1e-4)


def test_the_table_shows_each_r_pix_the_combination_and_the_truth(tmp_path, cli):
    job = replace(tiny_job(), truth={NAME: START - 0.002})
    for r_pix in (2, 3):
        toy_chain(tmp_path, r_pix, steps=2000, job=job)
    lines = cli("combine", tmp_path).stdout.splitlines()
    head, row = (next(x for x in lines if x.startswith(word)) for word in ("parameter", NAME))
    assert " ".join(head.split()) == "parameter r_pix 2 r_pix 3 combined truth off by"
    assert row.count("±") == 3
    assert row.endswith("+2.0 sd")


@pytest.mark.parametrize("length", [30, 150])
def test_burn_in_is_dropped(tmp_path, length):
    chain = toy_chain(tmp_path, steps=400)
    chain.samples[:length] += 0.02
    write_chain(chain)
    result = combine_run(tmp_path)
    assert result.parameters[NAME].sd == pytest.approx(0.001, rel=0.06)
    assert result.converged


@pytest.mark.parametrize("steps", [1, 5, 30])
def test_a_short_chain_is_not_converged(tmp_path, cli, steps):
    toy_chain(tmp_path, 2, steps=steps)
    done = cli("combine", tmp_path, "--json")
    assert done.json["converged"] is False
    assert "too short" in done.stderr
    assert "missing r_pix 3" in done.stderr
    assert done.json["missing"] == [3]


def test_a_drifting_chain_is_not_converged(tmp_path):
    chain = toy_chain(tmp_path, steps=4000)
    chain.samples[3000:] = chain.best_fit + 1.5 * (chain.samples[3000:] - chain.best_fit)
    write_chain(chain)
    assert "drift" in kinds(tmp_path)
    assert not combine_run(tmp_path).converged


@pytest.mark.parametrize("how", ["frozen", "sunk"])
def test_a_stranded_walker_is_named_and_left_out(tmp_path, how):
    chain = toy_chain(tmp_path)
    chain.samples[:, 5] = 0.03 + (chain.samples[0, 5] if how == "frozen" else chain.samples[:, 5])
    chain.log_prob[:, 5] -= 100 * (how == "sunk")
    write_chain(chain)
    result = combine_run(tmp_path)
    assert "stranded walker(s), left out of the result: number 5" in result.warnings[0].text
    assert not result.converged
    assert result.parameters[NAME].sd == pytest.approx(0.001, rel=0.06)
    assert np.isfinite(result.parts[0].diagnostics.tau).all()


def test_pressing_on_a_bound_is_named(tmp_path):
    job = tiny_job().with_parameters({NAME: replace(tiny_job().free()[NAME], max=START)})
    chain = toy_chain(tmp_path, job=job)
    chain.samples[..., 0] = START - abs(chain.samples[..., 0] - START)
    write_chain(chain)
    (found,) = (f for f in combine_run(tmp_path).warnings if f.kind == "bound")
    assert f"{NAME} presses on its upper prior bound" in found.text


def test_a_parameter_that_fills_its_prior_is_named(tmp_path):
    chain, prior = toy_chain(tmp_path), tiny_job().free()[NAME]
    chain.samples[..., 0] = np.random.default_rng(0).uniform(prior.min, prior.max, (200, 8))
    write_chain(chain)
    warnings = combine_run(tmp_path).warnings
    assert [f.kind for f in warnings if NAME in f.text] == ["loose"]


def test_edge_flux_disagreement_and_r_pix_1(tmp_path):
    toy_chain(tmp_path, 1)
    toy_chain(tmp_path, 2, diagnostics=signs_with(edge_brightness=0.2))
    toy_chain(tmp_path, 3, shift=5)
    assert kinds(tmp_path) == ["disagreement", "edge", "coarse"]


def test_the_order_of_parameters_in_the_job_does_not_matter(tmp_path):
    first, *others = tiny_job().mass
    backwards = replace(first, parameters=dict(reversed(first.parameters.items())))
    toy_chain(tmp_path, 2)
    toy_chain(tmp_path, 3, job=replace(tiny_job(), mass=(backwards, *others)))
    assert combine_run(tmp_path).parameters[NAME].sd == pytest.approx(0.001, rel=0.06)


def test_other_data_or_another_model_is_refused(tmp_path, cli):
    job = tiny_job()
    brighter = job.with_observation(replace(job.observation, image=job.observation.image + 1))
    toy_chain(tmp_path, 2)
    for other, words in ((brighter, "image"), (job.with_parameters({"mass0.e2": 0}), "mass0.e2")):
        toy_chain(tmp_path, 3, job=other)
        assert words in cli("combine", tmp_path, status=2).stderr
    assert not (tmp_path / "posterior.h5").exists()


def test_a_copied_chain_is_not_counted_twice(tmp_path, cli):
    (tmp_path / "rpix3.h5").write_bytes(toy_chain(tmp_path, 2).path.read_bytes())
    assert "renamed or copied" in cli("combine", tmp_path, status=2).stderr


@pytest.mark.parametrize("name", ["combine", "status"])
def test_a_folder_without_chains_is_bad_input(tmp_path, cli, name):
    assert "is not a folder" in cli(name, tmp_path / "none", status=2).stderr
    assert "holds no" in cli(name, tmp_path, status=2).stderr


def test_status_tells_the_states_apart(tmp_path, cli):
    toy_chain(tmp_path, 2, finished=True)
    toy_chain(tmp_path, 4, steps=7)
    with WriterLock(tmp_path / "rpix5.h5"):
        chains = cli("status", tmp_path, "--json").json["chains"]
        assert len(cli("status", tmp_path).stdout.splitlines()) == 5
    assert [(c["r_pix"], c["steps"], c["state"]) for c in chains] == [
        (2, 200, "finished"),
        (3, 0, "not started"),
        (4, 7, "stopped"),
        (5, 0, "running"),
    ]
