import csv
import io
import json
from base64 import b64decode
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import Normalize

import slit_hpc
from slit_hpc.model.grid import PixelGrid
from slit_hpc.results.grading.findings import Finding
from slit_hpc.results.provenance import made_from
from slit_hpc.results.report import sky_panel
from slit_hpc.results.table import Row, as_csv, as_latex, as_text
from slit_hpc.results.verdict import judge
from tests.browser import dom_of

FIGURES = ("corner", "traces", "model", "source")


@pytest.fixture(scope="module")
def report(sampled, command):
    folder = sampled[1]
    row = {"job": "<b>sie</b>", "log_evidence": -12.345, "log_evidence_sd": 0.2, "grade": "A"}
    summary = {"format_version": 2, "jobs": [row], "warnings": [], "depends_on": "the priors"}
    summary["made_from"] = made_from([slit_hpc.load_results(folder).job])
    (folder / "more").mkdir()
    (folder / "more" / "evidence.json").write_text(json.dumps(summary))
    (folder / "more" / "scan.json").write_text("{")
    no_display = {"DISPLAY": "", "MPLBACKEND": "TkAgg"}
    return folder / "report", command(
        "report", folder, "--draws", 20, "--json", env=no_display
    ).json


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.addresses, self.text = [], [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_page_is_self_contained_and_opens_with_the_verdict(report):
    folder, printed = report
    page = Page((folder / "index.html").read_text(encoding="utf-8"))
    assert printed["converged"] is False and printed["grade"] == "C"
    assert page.text.index("Grade C") < page.text.index("model.pdf") < page.text.index("Parameters")
    assert page.text.index("Not converged") < page.text.index("slit-hpc sample")
    assert page.text.index("slit-hpc sample") < page.text.index("mass0.axis_ratio")
    assert all(address.startswith("data:") for address in page.addresses)
    embedded = [b64decode(address.partition(",")[2]) for address in page.addresses]
    for name in FIGURES:
        assert (folder / f"{name}.png").read_bytes() in embedded
        assert (folder / f"{name}.pdf").read_bytes().startswith(b"%PDF")


def test_the_budget_is_shown_with_what_it_leaves_out(report):
    text, budget = Page((report[0] / "index.html").read_text("utf-8")).text, report[1]["budget"]
    assert list(budget) == ["mass0.theta_E", "mass0.e1", "mass1.gamma2"]
    shares = budget["mass0.e1"]
    assert f"{shares['noise']:.0%}{shares['source']:.0%}" in text
    assert all(words in text for words in ("mass sheet", "Substructure", "[multipoles]"))


def test_results_in_a_folder_of_the_run_are_shown_or_called_damaged(report):
    text = Page((report[0] / "index.html").read_text(encoding="utf-8")).text
    assert "Evidence, from more" in text and "<b>sie</b> (this run's)-12.35" in text
    assert "scan.json cannot be read" in text


def test_a_users_text_stays_text(report):
    page = Page((report[0] / "index.html").read_text(encoding="utf-8"))
    assert not {"script", "b"} & set(page.tags)
    assert "<script>alert('job')</script>" in page.text
    assert "a <b>run & more" in page.text


def test_a_browser_shows_every_figure(report, tmp_path):
    probe = (
        "<script>onload=()=>document.title=[...document.images].map(i=>i.naturalWidth>600)</script>"
    )
    page = tmp_path / "alone.html"
    page.write_bytes((report[0] / "index.html").read_bytes() + probe.encode())
    assert "<title>true,true,true,true</title>" in dom_of(page)


def test_the_tables_hold_the_posterior_and_the_truth(sampled, report):
    mock, folder = sampled
    with open(report[0] / "parameters.csv") as file:
        rows = {row["name"]: row for row in csv.DictReader(file)}
    theta_e = slit_hpc.load_results(folder).samples[:, 0]
    assert float(rows["mass0.theta_E"]["mean"]) == pytest.approx(theta_e.mean())
    assert float(rows["mass0.theta_E"]["truth"]) == mock.truth.parameters["mass0.theta_E"]
    for name in ("mass0.axis_ratio", "mass0.position_angle", "mass0.einstein_mass", "mass1.shear"):
        mean, sd, truth = (float(rows[name][key]) for key in ("mean", "sd", "truth"))
        assert abs(mean - truth) < 5 * sd < 0.5 * max(abs(truth), 1)
    latex = (report[0] / "parameters.tex").read_text()
    assert latex.count(r"\\") == len(rows) + 1
    assert "(grade C, not converged)" in latex and latex.startswith("% ")
    assert {row["grade"] for row in rows.values()} == {"C"}


def test_an_upper_limit_stands_in_place_of_an_interval():
    row = Row("mass2.theta_E", "sampled", "arcsec", 0.011, 0.009, 0.009, 0.002, 0.02, None, 0.0304)
    assert r"& $< 0.030$ (95\%) \\" in as_latex([row], True) and "< 0.030" in as_text([row])
    assert next(csv.DictReader(as_csv([row]).splitlines()))["upper_limit"] == "0.0304"


def test_the_source_matches_the_true_one(sampled, report):
    mock, found = sampled[0], report[1]["parameters"]
    fluxes = mock.true_fluxes()
    mu, radius = found["source.magnification"], found["source.half_light_radius"]
    assert mu["mean"] == pytest.approx(fluxes["lensed_source"] / fluxes["source"], rel=0.1)
    assert radius["mean"] == pytest.approx(mock.truth.source.half_light_radius(), rel=0.15)
    assert mu["sd"] > 0 and radius["sd"] > 0
    with fits.open(report[0] / "source.fits") as file:
        mean, scatter = file["MEAN"].data, file["SCATTER"].data
        x, y = WCS(file["MEAN"].header).wcs_pix2world(*np.indices(mean.shape)[::-1], 0)
        truth = mock.true_source()(x, y) / 3**2  # the finest r_pix
        assert mean.sum() == pytest.approx(fluxes["source"], rel=0.2)
        assert np.linalg.norm(mean - truth) < 0.4 * np.linalg.norm(truth)
        assert 0 < scatter.sum() < 0.5 * mean.sum()


@pytest.mark.parametrize(
    "matrix", [[[-1, 0], [0, 1]], [[1, 0], [0, -1]], [[0.6, 0.8], [-0.8, 0.6]]]
)
def test_light_in_the_north_east_is_drawn_at_the_top_left(matrix):
    grid = PixelGrid((40, 60), 0.1 * np.array(matrix))
    x, y = grid.coordinates()
    figure, (axes, _) = sky_panel.panel_figure(1, 2)
    view = sky_panel.View((0.0, 0.0), 1.0, x_is_east=True)
    spot = 1.0 * (np.hypot(x - 0.6, y - 0.3) < 0.25)
    sky_panel.draw_picture(axes, spot, grid, view, Normalize(0, 1), "gray")
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    left, bottom, right, top = axes.bbox.extents.astype(int)
    panel = np.asarray(canvas.buffer_rgba())[::-1][bottom + 3 : top - 3, left + 3 : right - 3, 0]
    up, across = np.mean(np.nonzero(panel > 128), axis=1) / panel.shape
    assert (across, up) == pytest.approx((0.2, 0.65), abs=0.02)


def test_the_verdict_follows_the_chains_and_the_fit(sampled, monkeypatch):
    results = slit_hpc.load_results(sampled[1], draws=4)
    monkeypatch.setattr(type(results.run), "converged", True)
    clean = replace(results, run=replace(results.run, warnings=()))
    assert judge(clean).headline == "Grade A: quote it. Converged."
    assert "incomplete" in judge(replace(clean, run=replace(clean.run, missing=(4,)))).headline
    poor = replace(clean, run=replace(clean.run, warnings=(Finding("fit", "It fits poorly.", ""),)))
    assert judge(poor).grade == "B" and judge(poor).headline.startswith("Grade B")
    assert "fits poorly" in judge(poor).warnings[0]


def test_bad_folders_are_refused_and_left_alone(sampled, cli, tmp_path):
    (tmp_path / "index.html").write_text("mine")
    assert "no samples" in cli("report", tmp_path, status=2).stderr
    assert "other files" in cli("report", sampled[1], "--out", tmp_path, status=2).stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_the_reports_figure_is_the_one_that_python_gives(sampled, report):
    slit_hpc.plot_corner(slit_hpc.load_results(sampled[1])).savefig(content := io.BytesIO())
    assert content.getvalue() == (report[0] / "corner.png").read_bytes()
