"""The pilot fit finds the true lens, and its pictures hold the true light."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

from slit_hpc import Posterior, load_job
from slit_hpc.fit.adaptation import adapt
from slit_hpc.fit.light.foreground import fit_lens_light
from slit_hpc.inversion.exposure import Exposure, exposures_of
from slit_hpc.model.components import Component, Free
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.picture import Picture
from slit_hpc.sampling.posterior import reconstruct
from slit_hpc.search.descents import descend_to_mode
from slit_hpc.search.from_job import search
from slit_hpc.simulation.picture import sdr
from slit_hpc.simulation.suite import make_mock

SMALL = {"camera": "ir", "theta_e": 1.0, "pixels": 50, "snr": 400}


@pytest.mark.parametrize(
    ("index", "source", "configuration"),
    [
        (0, "spiral", "quad"),
        (1, "compact", "ring"),
        (2, "merging", "double"),
        (3, "clumpy", "quad"),
    ],
)
@pytest.mark.slow
def test_a_rough_start_reaches_the_truth(index, source, configuration):
    mock = make_mock(index, 7, source=source, configuration=configuration, start="rough", **SMALL)
    posterior = Posterior(mock.job, 2)
    truth = [mock.truth.parameters[name] for name in posterior.names]
    sd = np.sqrt(np.diag(posterior.covariance))
    assert sd[0] < 0.01 and np.abs((posterior.start - truth) / sd).max() < 4
    assert posterior.reconstruct().source.min() >= 0


@pytest.mark.parametrize(("index", "source"), [(17, "smooth"), (41, "merging")])
@pytest.mark.slow
def test_a_ring_is_not_left_in_a_false_valley(index, source):
    mock = make_mock(index, 0, source=source, lens="EPL", configuration="ring", start="rough")
    for name, found in zip(mock.job.free(), search(mock.job, exposures_of(mock.job)), strict=True):
        assert name == "mass0.gamma" or abs(found - mock.truth.parameters[name]) < 0.05, name


@pytest.mark.slow
def test_a_slope_that_starts_far_off_is_forgotten():
    mock = make_mock(0, 7, source="clumpy", configuration="quad", lens="EPL", **SMALL)
    truth = mock.truth.parameters
    for start in 1.3, 2.7:
        job = mock.job.with_values(truth).with_parameters({"mass0.gamma": Free(start, 1.2, 2.8)})
        found = dict(zip(job.free(), descend_to_mode(job, exposures_of(job)), strict=True))
        assert found["mass0.gamma"] == pytest.approx(truth["mass0.gamma"], abs=0.1)


def test_lens_light_and_quasar_fluxes_are_recovered():
    choices = {"source": "smooth", "configuration": "quad", "lens": "SIE", **SMALL}
    mock = make_mock(0, 7, lens_light=True, quasar="SOURCE_POSITION", **choices)
    found = reconstruct(mock.job.with_values(mock.truth.parameters), 2)
    truth, mask = mock.truth, mock.job.observation.mask
    assert found.amplitudes["point_source0"] == pytest.approx(truth.point_images[:, 2], rel=0.03)
    for part in ("lens_light", "lensed_source"):
        flux = getattr(truth, part)[mask].sum()
        assert getattr(found, part)[mask].sum() == pytest.approx(flux, rel=0.05)


@pytest.mark.parametrize("solver", ["reweighted", "threshold"])
def test_pixelated_lens_light_leaves_the_ring_to_the_source(solver):
    mock = make_mock(0, 7, lens_light=True, source="clumpy", configuration="quad", **SMALL)
    job = replace(
        mock.job.with_values(mock.truth.parameters),
        lens_light=(Component("STARLETS", options={"n_scales": 5}),),
        source=replace(mock.job.source, solver=solver),
    )
    found, arcs = reconstruct(job, 2), mock.truth.lensed_source
    ring = job.observation.mask & (arcs > 0.2 * arcs.max())
    assert abs((found.lens_light - mock.truth.lens_light)[ring].sum()) < 0.1 * arcs[ring].sum()
    assert found.chi2_nu > 0.8


def test_a_sharp_source_gets_a_finer_mesh_and_more_rays():
    layouts = {}
    for source, snr in (("smooth", 100), ("compact", 600)):
        mock = make_mock(0, 7, source=source, configuration="double", **{**SMALL, "snr": snr})
        theta = np.array([mock.truth.parameters[name] for name in mock.job.free()])
        layouts[source] = adapt(mock.job, exposures_of(mock.job), theta, 3)[0].layouts["data0"]
    smooth, compact = layouts.values()
    assert np.diff(compact.mesh.rows).max() > 2 * np.diff(smooth.mesh.rows).max()
    assert compact.rays.max() >= 2 * smooth.rays.max()
    assert np.median(compact.rays) <= 2


@pytest.mark.parametrize(("case", "least"), [("paper_single", 8.0), ("paper_group", 7.8)])
def test_the_papers_sources_are_recovered(shared, case, least):
    folder = shared / "data" / case
    found = reconstruct(load_job(folder / "job.toml"), 3)
    values = fits.getdata(folder / "truth_source.fits").astype(float)
    truth = Picture(values, PixelGrid.square(values.shape, 0.08 / 3))
    assert sdr(truth, Picture(found.source, found.source_grid)) > least
    assert 0.9 < found.chi2_nu < 1.03


def test_the_source_cannot_fit_the_galaxys_core():
    mock = make_mock(0, 7, lens_light=True, source="smooth", lens="EPL", **SMALL)
    truth, exposure = mock.truth.parameters, Exposure(mock.job.observation)
    theta = np.array([truth[name] for name in mock.job.free()])
    rays = adapt(mock.job, (exposure,), theta, 2)[0].layouts["data0"].rays
    x, y = exposure.grid.coordinates()
    radius = np.hypot(x - truth["mass0.center_x"], y - truth["mass0.center_y"])
    assert not rays[radius < 0.06].any()
    assert rays[(radius > 0.25) & exposure.mask].all()


def test_gaussians_that_start_off_the_galaxy_are_put_on_it():
    mock = make_mock(1, lens="SIE", lens_light=True, **SMALL)
    truth = {k: mock.truth.parameters[f"lens_light0.{k}"] for k in ("center_x", "center_y")}
    centre = {k: Free(v + 0.06, v - 0.1, v + 0.2) for k, v in truth.items()}
    shape = {e: mock.truth.parameters[f"lens_light0.{e}"] for e in ("e1", "e2")}
    values = {"sigma_min": 0.01, "sigma_max": 4.0, **shape, **centre}
    light = Component("MULTI_GAUSSIAN_ELLIPSE", values, {"n_gaussians": 15})
    job = replace(mock.job, lens_light=(light,))
    start = np.array([p.value for p in job.free().values()])
    found = fit_lens_light(job, exposures_of(job), start)
    assert np.array_equal(found[:-2], start[:-2])
    assert found[-2:] == pytest.approx(list(truth.values()), abs=0.008)
