"""The hybrid procedure, on mocks whose sources are known."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

from slit_hpc.errors import SolveError
from slit_hpc.fit.analytic_fit import AnalyticFit
from slit_hpc.inversion.exposure import Exposure
from slit_hpc.io.job_writer import save_job
from slit_hpc.io.jobfile.reader import load_job
from slit_hpc.model.components import Component, Free
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job_tables import SearchRecord, SourceSettings
from slit_hpc.model.parameters import ComponentValues
from slit_hpc.model.picture import Picture
from slit_hpc.profiles.lens import Lens
from slit_hpc.profiles.light import sersic_ellipse
from slit_hpc.sampling.posterior import reconstruct
from slit_hpc.simulation.picture import sdr
from slit_hpc.simulation.render import lensed_image
from slit_hpc.simulation.suite import make_mock
from slit_hpc.workflows.refinement.hybrid import next_order, refine
from slit_hpc.workflows.refinement.peaks import find_peaks
from slit_hpc.workflows.refinement.settings import Settings

CANVAS = PixelGrid.square((201, 201), 0.01)
LENS = Lens((ComponentValues("", "SIS", {"theta_E": 0.8}),))
SMALL = {"camera": "ir", "theta_e": 0.8, "pixels": 40, "lens": "SIE", "configuration": "quad"}


def sersic(*values):
    x, y = (c.ravel() for c in CANVAS.coordinates())
    return sersic_ellipse(x, y, *values).reshape(CANVAS.shape)


@pytest.fixture(scope="module")
def job():
    return make_mock(0, **SMALL).job


def peaks_of(values, job, contrast=0.1, most=5):
    exposure = Exposure(job.observation)
    beta = LENS.trace(*exposure.grid.coordinates())
    return find_peaks(Picture(values, CANVAS), exposure, beta, contrast, most)


def test_peaks_are_found_in_order_of_strength(job):
    blobs = [(3.0, -0.4, 0.1), (1.5, 0.3, 0.3), (0.2, 0.2, -0.4)]
    values = sum(a * sersic(0.1, 0.5, 0, 0, x, y) for a, x, y in blobs)
    np.testing.assert_allclose(
        peaks_of(values, job), [(-0.4, 0.1, 0.1), (0.3, 0.3, 0.1)], atol=0.01
    )
    assert len(peaks_of(values, job, contrast=0.01)) == 3
    assert len(peaks_of(values, job, most=1)) == 1
    with pytest.raises(SolveError, match="no significant peak"):
        peaks_of(1e-3 * values, job)


def test_orders_follow_the_update_rule():
    raised = [next_order(2, chi2, Settings()) for chi2 in (0.9, 1.1, 1.11, 1.45, 9.0)]
    assert raised == [2, 2, 3, 5, 14]


def test_the_analytic_fit_recovers_a_noiseless_lens_and_obeys_a_prior(job):
    true = {
        "R_sersic": 0.15,
        "n_sersic": 0.8,
        "e1": 0.2,
        "e2": -0.1,
        "center_x": 0.1,
        "center_y": 0,
    }
    observation = job.observation
    image = lensed_image(
        LENS, Picture(sersic(*true.values()), CANVAS), observation.grid, observation.effective_psf
    )
    start = {name: Free(value + 0.05, value - 0.1, value + 0.3) for name, value in true.items()}
    job = replace(
        job.with_observation(replace(observation, image=image + 0.3)),
        mass=(Component("SIS", {"theta_E": Free(0.77, 0.5, 1), "center_x": 0, "center_y": 0}),),
        lens_light=(Component("UNIFORM"),),
        source_light=(Component("SERSIC_ELLIPSE", start),),
        source=SourceSettings(solver="analytic"),
    )
    exposure = Exposure(job.observation, np.float64)

    def best(job):
        fit = AnalyticFit(job, (exposure,), [exposure.optics.rays(np.full(exposure.shape, 4))])
        return [p.value for p in fit.improved(("mass", "source_light"), 0.01).free().values()]

    assert best(job) == pytest.approx([0.8, *true.values()], abs=5e-3)
    prior = Free(0.77, prior="gaussian", mean=0.79, sd=1e-5)
    assert best(job.with_parameters({"mass0.theta_E": prior}))[0] == pytest.approx(0.79, abs=1e-4)


def test_orders_rise_until_a_spiral_is_fitted():
    mock = make_mock(0, snr=700, source_radius=0.25, **SMALL)
    job = mock.job.with_parameters(mock.truth.parameters)
    low, high = (refine(job, 2, Settings(max_order=n, max_components=1)) for n in (2, 14))
    assert high.components[0].n_max > 2
    assert low.components[0].chi2_nu > 1.1 >= high.components[0].chi2_nu


@pytest.mark.slow
def test_refine_finds_a_group_and_writes_a_job_that_samples(cli, tmp_path):
    mock = make_mock(0, source="group", source_radius=0.35, snr=300, **SMALL)
    fixed = {k: v for k, v in mock.truth.parameters.items() if k != "mass0.theta_E"}
    job = replace(mock.job.with_parameters(fixed), search=SearchRecord(0.8, 1000.0))
    path, out = save_job(job, tmp_path), tmp_path / "refined.toml"
    result = cli("refine", path, "--r-pix", 2, "--out", out, "--json").json
    assert len(result["components"]) == 3 and result["chi2_nu"] < 1.1

    refined = load_job(out)
    pictures = reconstruct(refined, 3)
    assert pictures.chi2_nu == pytest.approx(result["chi2_nu"], abs=0.01)
    assert sdr(mock.true_source(), Picture(pictures.source, pictures.source_grid)) > 6
    cli("sample", out, "--out", tmp_path / "run", "--steps", 1)
    assert (tmp_path / "run" / "rpix2.h5").exists()
    assert "already exists" in cli("refine", path, "--out", out, status=2).stderr
    assert (
        "0 to 1" in cli("refine", path, "--out", tmp_path / "b", "--contrast", 2, status=2).stderr
    )


@pytest.mark.slow
def test_the_papers_group_is_refined_as_well_as_in_the_paper(shared):
    folder = shared / "data" / "paper_group"
    refined = refine(load_job(folder / "job.toml"), 3, Settings())
    centres = sorted((c.x, c.y) for c in refined.components)
    np.testing.assert_allclose(centres, [(-0.8, -0.6), (0.05, 0.05), (0.3, 0.8)], atol=0.03)
    grid, pictures = PixelGrid.square((300, 300), 0.08 / 3), refined.reconstruction
    truth = Picture(fits.getdata(folder / "truth_source.fits").astype(float), grid)
    assert pictures.chi2_nu <= 1.05
    assert sdr(truth, Picture(pictures.source, pictures.source_grid)) >= 8.4
