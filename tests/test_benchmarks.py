"""The benchmarks run, and count as they say. Their times are not for a test to judge."""

import ast
import importlib
import json
import sys
from pathlib import Path

import pytest

from benchmarks import error_bars, noise, real_cases, real_lenses

SCRIPTS = sorted((Path(__file__).parent.parent / "benchmarks").glob("*.py"))


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_every_name_that_a_benchmark_takes_from_the_package_exists(script):
    """This reaches the scripts that need a peer's code or the reference data to run."""
    for node in ast.walk(ast.parse(script.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("slit_hpc"):
            module = importlib.import_module(node.module)
            for alias in node.names:
                if not hasattr(module, alias.name):
                    importlib.import_module(f"{node.module}.{alias.name}")


def test_the_table_of_error_bars_pools_the_misses_and_counts_the_failures():
    truth = {"mass0.theta_E": 1.0, "mass0.gamma": 2.0}
    records = [
        {"truth": truth, "fit": {"mass0.theta_E": [1.005, 0.01], "mass0.gamma": [1.7, 0.1]}},
        {"truth": truth, "fit": {"mass0.theta_E": [0.995, 0.01], "mass0.gamma": [1.85, 0.3]}},
        {"failure": "the solve stalled"},
    ]
    row = error_bars.mock_row("faint", records)  # the misses are 0.5, -3, -0.5 and -0.5 σ
    assert (row["Fits"], row["Failed"], row["rms z"], row["Within 1σ"]) == (3, 1, "1.56", "75%")
    assert (row["Largest mean z"], row["Median slope error"]) == ("-1.75", "0.200")


def test_the_noise_benchmark_finds_the_true_noise_of_a_small_field(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["noise", "--fields", "1", "--side", "100"])
    monkeypatch.setattr(noise, "DRIZZLES", list(noise.DRIZZLES)[:1])
    noise.main()
    rows = [line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines()[2:]]
    assert sum(int(row[3]) for row in rows) == sum(int(row[4]) for row in rows) == 22


@pytest.mark.slow
def test_real_lenses_are_right_only_near_their_published_radius(cli, tmp_path):
    cli("simulate", "--out", tmp_path, "--pixels", 40, "--theta-e", 0.8, "--snr", 200)
    files = [tmp_path / "image.fits", tmp_path / "psf.fits", "--noise-map", tmp_path / "noise.fits"]
    cases = [real_lenses.Case("slacs", "mock", files, published) for published in (0.8, 0.95)]
    cases.append(real_lenses.Case("slacs", "missing", [tmp_path / "none.fits"], 0.8))
    results = [real_lenses.fit(case, tmp_path / "out") for case in cases]
    row = real_lenses.summary("slacs", results)
    assert (row["Images"], row["Right"], row["Failed"]) == (3, "1 of 3 (33%)", 1)
    assert (row["Of those, A"], row["Wrong with A"], row["A / B / C"]) == (
        "1 of 1 (100%)",
        1,
        "2 / 0 / 0",
    )
    assert results[0]["init"]["theta_E"] == pytest.approx(0.8, rel=0.1)


def test_stored_fits_are_judged_by_the_effective_radius_where_there_are_several_deflectors(
    tmp_path,
):
    def result(name, grade, deflectors, reference):
        found = {"grade": grade, "deflectors": deflectors, "warnings": []}
        found["parameters"] = {"mass0.theta_E": {"value": 1.0}}
        found["derived"] = {"lens.effective_theta_E": {"value": 1.5}}
        (folder := tmp_path / name / "lens").mkdir(parents=True, exist_ok=True)
        (folder / "result.json").write_text(json.dumps({"fit": found, "seconds": [1], "memory": 9}))
        return real_lenses.fit(real_lenses.Case(name, "lens", [], reference), tmp_path)

    results = [
        result("slacs", "A", 1, 1.0),
        result("slacs", "B", 2, 1.5),
        result("groups", "B", 1, 1.5),
        result("slacs", "A", 2, 1.0),
        result("not_lenses", "B", 1, None),
        result("groups", "B", 3, None),
    ]
    row = real_lenses.summary("All", results)
    assert (row["Right"], row["Of those, A"]) == ("3 of 4 (75%)", "1 of 3 (33%)")
    assert (row["Wrong with A"], row["B fits that are right"]) == (1, "2 of 3 (67%)")


def test_the_bands_of_a_lens_lie_in_one_half(tmp_path):
    lines = [f"{name},{band},i,p,n" for name, band in ("cV", "aV", "aI", "bV", "bI")]
    (tmp_path / "catalogue.csv").write_text("\n".join(["name,band,image,psf,noise_map", *lines]))
    (tmp_path / "published.csv").write_text("name,theta_E\nc,1\nb,1\na,1")
    held = [case.name for case in real_cases.catalogued(tmp_path) if case.part == "held-out"]
    assert held == ["b_V", "b_I"]
