"""The public figures, and what a run shows in a notebook."""

import io
import logging
import subprocess
import sys
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from matplotlib.image import imread

import slit_hpc
from slit_hpc.errors import InputError
from slit_hpc.io.chain_store.chain_file import write_chain
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.results.report.corner import _ticks
from slit_hpc.results.report.overview import fit_figure
from tests.run_helpers import FREE, save_tiny_job, tiny_job, toy_chain

NAME = "mass0.theta_E"
BOUND = tiny_job().free()[NAME].value
USERS_STYLE = {
    "font.family": "monospace",
    "font.size": 20,
    "mathtext.fontset": "cm",
    "xtick.labelsize": 20,
    "ytick.color": "red",
    "axes.grid": True,
    "figure.autolayout": True,
    "savefig.dpi": 50,
    "savefig.bbox": "tight",
    "savefig.facecolor": "yellow",
    "pdf.fonttype": 3,
}


@pytest.fixture(scope="module")
def results(sampled):
    return slit_hpc.load_results(sampled[1], draws=4)


@pytest.fixture(scope="module")
def bounded(tmp_path_factory):
    """A run whose θ_E is half of a Gaussian, with its peak on the upper bound."""
    folder = tmp_path_factory.mktemp("bounded")
    job = tiny_job().with_parameters({NAME: replace(tiny_job().free()[NAME], max=BOUND)})
    for r_pix in (2, 3):
        chain = toy_chain(folder, r_pix, steps=600, job=job, write=False)
        chain.samples[..., 0] = BOUND - abs(chain.samples[..., 0] - BOUND)
        write_chain(chain)
    return slit_hpc.load_results(folder)


def saved(figure, **options):
    figure.savefig(content := io.BytesIO(), **options)
    return content.getvalue()


def pixels(png):
    return imread(io.BytesIO(png))


def test_no_contour_passes_a_bound_and_the_density_keeps_its_height_there(bounded):
    single, pair = slit_hpc.plot_corner(bounded).axes[:2]
    contours = [child for child in pair.get_children() if isinstance(child, ContourSet)]
    assert len(contours) == 3  # the combination, and each r_pix
    for path in (path for contour in contours for path in contour.get_paths()):
        assert path.vertices[:, 0].max() == pytest.approx(BOUND, abs=1e-12)
    for line in single.lines:
        x, density = line.get_data()
        expected = np.exp(-0.5 * ((x - BOUND) / 0.001) ** 2)
        assert x.max() == BOUND
        assert density / density.sum() == pytest.approx(expected / expected.sum(), abs=0.003)


def test_every_axis_of_a_parameter_has_two_ticks(bounded):
    panels = slit_hpc.plot_corner(bounded).axes
    for axis in [a.xaxis for a in panels] + [panels[i].yaxis for i in (1, 3, 4)]:
        low, high = axis.get_view_interval()
        assert sum(low < tick < high for tick in axis.get_ticklocs()) >= 2
    for low, width in np.random.default_rng(0).uniform([-2, 0.001], [2, 0.1], (300, 2)):
        assert sum(low < tick < low + width for tick in _ticks(low, low + width)) >= 2


def test_the_corner_plot_prints_nothing_and_leaves_the_root_logger_alone(
    bounded, capsys, monkeypatch
):
    monkeypatch.setattr(logging.getLogger(), "handlers", [])
    slit_hpc.plot_corner(bounded)
    assert logging.getLogger().handlers == [] and capsys.readouterr() == ("", "")


@pytest.mark.parametrize("fault", ["one step", "one value", "no scatter", "one line"])
def test_a_degenerate_chain_still_has_a_corner_plot(tmp_path, fault):
    chain = toy_chain(tmp_path, steps=1 if fault == "one step" else 5, write=False)
    if fault == "one value":
        chain.samples[..., 1] = 0.1
    if fault == "no scatter":
        chain.samples[:] = chain.best_fit
    if fault == "one line":
        chain.samples[..., 1] = chain.samples[..., 0] - 1
    write_chain(chain)
    assert len(slit_hpc.plot_corner(slit_hpc.load_results(tmp_path)).axes) == 6


def test_parameters_are_drawn_in_the_order_that_was_chosen(bounded):
    chosen = ["mass0.e1", NAME]
    corner, traces = slit_hpc.plot_corner(bounded, chosen), slit_hpc.plot_traces(bounded, chosen)
    assert [axes.get_xlabel()[:7] for axes in corner.axes] == ["", "$e_1$", r"$\theta"]
    assert corner.axes[2].get_xlim()[1] == BOUND
    assert [axes.get_ylabel()[:7] for axes in traces.axes[::2]] == ["$e_1$", r"$\theta", r"$\Delta"]
    assert len(slit_hpc.plot_corner(bounded, NAME).axes) == 1


@pytest.mark.parametrize("plot", ["plot_corner", "plot_traces"])
@pytest.mark.parametrize(("choice", "words"), [(["theta_E"], "'theta_E'"), ([], "empty"), (3, "3")])
def test_a_bad_choice_of_parameters_lists_the_good_ones(bounded, plot, choice, words):
    with pytest.raises(InputError, match=f"{words}.*allowed: {', '.join(FREE)}"):
        getattr(slit_hpc, plot)(bounded, choice)


def test_other_bad_arguments_are_named(results):
    for name in ("plot_fit", "plot_corner", "plot_traces", "plot_source"):
        with pytest.raises(InputError, match="is of type Job; allowed"):
            getattr(slit_hpc, name)(results.job)
    with pytest.raises(InputError, match="band is 'F814W'"):
        slit_hpc.plot_fit(results, band="F814W")
    with pytest.raises(InputError, match="needs two images"):
        slit_hpc.plot_source_colour(results)


@pytest.mark.parametrize("name", ["plot_fit", "plot_corner", "plot_traces", "plot_source"])
def test_a_figure_neither_takes_nor_changes_the_users_style(results, name):
    plain = saved(getattr(slit_hpc, name)(results), dpi=60)
    with matplotlib.rc_context(USERS_STYLE):
        before = dict(matplotlib.rcParams.copy())
        figure = getattr(slit_hpc, name)(results)
        for axes in figure.axes:
            axes.get_xticklabels()  # which makes the ticks, as restyling them would
        assert isinstance(figure, Figure)
        assert np.array_equal(pixels(saved(figure, dpi=60)), pixels(plain))
        assert dict(matplotlib.rcParams.copy()) == before


def test_a_best_fit_is_drawn_with_its_own_residuals(tmp_path):
    fit = slit_hpc.fit_lens(slit_hpc.load_job(save_tiny_job(tmp_path)), r_pix=2)
    drawn = slit_hpc.plot_fit(fit).axes[2].images[0].get_array()
    assert np.array_equal(drawn.filled(0), fit.reconstruction.residual)


def test_a_new_colour_map_keeps_the_labels_of_the_colour_bars(results):
    def labels(figure):
        figure.draw_without_rendering()
        bars = [axes.images[0].colorbar.ax for axes in figure.axes]
        return [[label.get_text() for label in bar.get_xticklabels()] for bar in bars]

    grey = slit_hpc.plot_fit(results, cmap="gray_r")
    assert labels(grey) == labels(slit_hpc.plot_fit(results))
    maps = {axes.get_label(): axes.images[0].get_cmap().name for axes in grey.axes}
    assert (maps["data"], maps["residuals"], maps["source"]) == ("gray_r", "RdBu_r", "gray_r")
    assert len(grey.axes[5].get_yticks()) >= 2
    with pytest.raises(InputError, match="cmap is 'greyish'"):
        slit_hpc.plot_fit(results, cmap="greyish")


def test_a_colour_bar_shows_the_images_unit_as_plain_text(results):
    bands = results.job.bands.values()
    job = results.job.with_bands(replace(b, origin=replace(b.origin, unit="$^$")) for b in bands)
    figure = fit_figure(job, results.best_fit, results.lens)
    figure.draw_without_rendering()
    assert figure.axes[1].images[0].colorbar.ax.get_xlabel() == "Model [$^$]"


def test_one_chain_has_one_entry_in_the_legend(tmp_path):
    toy_chain(tmp_path, 2, steps=20)
    (legend,) = slit_hpc.plot_corner(slit_hpc.load_results(tmp_path), [NAME]).legends
    (entry,) = (text.get_text() for text in legend.texts if text.get_text() != "truth")
    assert "= 2" in entry


def test_a_run_suggests_a_parameters_full_name(bounded):
    with pytest.raises(KeyError, match=f"did you mean '{NAME}'"):
        bounded.parameters["theta_E"]


def test_a_figure_can_be_restyled_and_saved_for_a_journal(bounded):
    figure = slit_hpc.plot_corner(bounded, [NAME])
    figure.axes[0].set_facecolor("#00ff00")
    picture = pixels(saved(figure))
    assert picture.shape[1] == 200 * figure.get_figwidth()
    assert (picture == [0, 1, 0, 1]).all(axis=-1).mean() > 0.1
    assert b"Type3" not in saved(figure, format="pdf")


def test_a_notebook_shows_a_figure_without_pyplot(bounded):
    pytest.importorskip("IPython")
    code = (
        "import sys, slit_hpc; from IPython.core.formatters import DisplayFormatter\n"
        "figure = slit_hpc.plot_corner(slit_hpc.load_results(sys.argv[1]), ['mass0.e1'])\n"
        "print(*DisplayFormatter().format(figure)[0], 'matplotlib.pyplot' in sys.modules)"
    )
    shown = subprocess.check_output([sys.executable, "-c", code, bounded.folder], text=True)
    assert shown.split() == ["text/plain", "image/png", "False"]


def test_a_run_shows_its_grade_its_table_and_its_picture_in_a_notebook(results):
    html = results._repr_html_()
    parts = "Grade C: do not use. Not converged.", "too short", NAME, "data:image/png;base64,iVBOR"
    assert sorted(parts, key=html.index) == list(parts)
    assert results.parameters[NAME].with_error() in html and "<style" not in html


def test_the_lens_of_a_run_is_that_of_its_best_sample(results):
    best = ParameterSpace(results.job).values(results.best_sample).mass
    assert results.lens == slit_hpc.Lens(best)
    (curve, *_), (caustic, *_) = results.curves
    assert np.allclose(np.transpose(results.lens.trace(*curve.T)), caustic)


def test_all_that_a_run_hands_out_has_a_short_repr(results):
    part = results.run.parts[0]
    objects = [results, results.run, part, part.chain, part.diagnostics, results.run.fits[0]]
    objects += [results.job, results.lens, results.best_fit, results.source, results.source.grid]
    assert [type(o).__name__ for o in [*objects, *results.rows] if len(repr(o)) > 200] == []
