"""The PSF's error and the multipoles: their patterns, what they do to a fit, and the budget."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from slit_hpc import Posterior
from slit_hpc.fit.budget import error_budget
from slit_hpc.likelihood.pilot_state import PilotState
from slit_hpc.model.job_tables import Multipoles, SearchRecord
from slit_hpc.model.observation import PsfError
from slit_hpc.model.parameters import ComponentValues, ParameterSpace
from slit_hpc.profiles.lens import Lens
from slit_hpc.profiles.multipoles import ELLIPTICAL_MULTIPOLE, elliptical_multipole
from slit_hpc.profiles.psf_modes import psf_modes
from slit_hpc.simulation.render import lensed_image
from slit_hpc.simulation.suite import make_mock
from tests.job_files import gaussian
from tests.run_helpers import tiny_job

FREE = ("mass0.theta_E", "mass0.e1", "mass1.gamma1")


@pytest.mark.parametrize("m", [3, 4])
@pytest.mark.parametrize("q", [0.5, 0.9])
def test_a_multipole_has_the_convergence_of_lenstronomys(m, q):
    from lenstronomy.LensModel.Profiles.multipole import EllipticalMultipole

    x, y = np.random.default_rng(0).uniform(-2, 2, (2, 30))
    shape, step = {"e1": (1 - q) / (1 + q), "m": m, "a_cos": 0.02, "a_sin": 0.0}, 1e-5
    high, low = (
        elliptical_multipole(x + h, y, **shape)[0] + elliptical_multipole(x, y + h, **shape)[1]
        for h in (step, -step)
    )
    xx, _, _, yy = EllipticalMultipole().hessian(x, y, m, 0.02, 0.0, q)
    assert_allclose((high - low) / (2 * step), xx + yy, atol=1e-6)


def test_the_psfs_modes_keep_its_flux_and_its_centre_and_have_their_stated_size():
    psf, offsets = gaussian(41, 2.0), np.arange(-20, 21)
    observation = replace(tiny_job().observation, psf=psf, psf_error=PsfError(0.05, 0.02, 0.03))
    width, plus, cross, wings = modes = psf_modes(observation)
    for moment in 1, offsets, offsets[:, None]:
        assert_allclose((modes * moment).sum(axis=(1, 2)), 0, atol=1e-9)
    assert_allclose(width, (gaussian(41, 2.01) - gaussian(41, 1.99)) * 5, atol=1e-5)
    stretch = offsets[:, None] ** 2 - offsets**2, 2 * np.outer(offsets, offsets)
    found = np.sum(plus * stretch[0]), np.sum(cross * stretch[1])
    assert_allclose(found, 4 * 0.02 * 2.0**2, rtol=0.01)
    assert -0.03 < wings[np.hypot(offsets, offsets[:, None]) < 4].sum() < -0.015


@pytest.fixture(scope="module")
def boxy():
    """The truth, and fits without and with multipoles, of a galaxy with an m = 4 of 1.6%."""
    choices = {"theta_e": 0.9, "pixels": 40, "lens": "SIE", "configuration": "quad", "snr": 600}
    mock = make_mock(0, camera="ir", **choices)
    truth, observation = mock.truth.parameters, replace(mock.job.observation, effective_psf=None)
    mass = ParameterSpace(mock.job).values(np.array(list(truth.values()))).mass
    shape = {k: v for k, v in mass[0].values.items() if k != "theta_E"}
    values = {"m": 4, "a_cos": 0.01, "a_sin": 0.01, **shape}
    mass = *mass, ComponentValues("", ELLIPTICAL_MULTIPOLE, values)
    image = lensed_image(Lens(mass), mock.truth.source, observation.grid, observation.psf)
    observation = replace(
        observation,
        image=image + observation.noise * np.random.default_rng(0).normal(size=(40, 40)),
    )
    job = mock.job.with_parameters({k: v for k, v in truth.items() if k not in FREE})
    job = job.with_observation(replace(observation, psf_error=PsfError()))
    job = replace(job, search=SearchRecord(0.9, 1000.0))  # which spares the search
    without = Posterior(job, 2)
    job = replace(job, multipoles=Multipoles())
    return np.array([truth[name] for name in FREE]), without, Posterior(job, 2)


@pytest.mark.slow
def test_multipoles_fit_a_boxy_galaxy_within_its_errors(boxy):
    truth, *fits = boxy
    without, marginalised = (np.abs(f.start - truth) / np.diag(f.covariance) ** 0.5 for f in fits)
    chi2 = [fit.reconstruct().chi2_nu * fit.job.observation.mask.sum() for fit in fits]
    assert marginalised.max() < 2.5 and chi2[1] < chi2[0] - 10


def mean_variances(fit):
    """Over three source grids, a third of their pixel apart. One grid's are off by 10% or more."""
    third = fit.pilot.layout.grid.pixel_scale / 3
    sources = (replace(fit.job.source, offset_x=d, offset_y=d) for d in (third, -third))
    others = [Posterior(replace(fit.job, source=source), 2) for source in sources]
    return np.mean([np.diag(each.covariance) for each in (fit, *others)], axis=0)


@pytest.mark.slow
def test_the_budget_tells_what_turning_a_term_off_does(boxy):
    _, without, fit = boxy
    budget = error_budget(fit.job, fit.pilot)
    assert list(budget) == list(FREE)
    for shares in budget.values():
        assert list(shares) == ["noise", "source", "psf", "multipoles", "overlap"]
        assert shares["noise"] > 0 and shares["source"] > 0
    lost = 1 - mean_variances(without) / mean_variances(fit)
    assert lost.min() > 0.15
    assert_allclose([shares["multipoles"] for shares in budget.values()], lost, atol=0.15)


@pytest.mark.slow
def test_the_patterns_are_stored_with_the_state(boxy):
    fit = boxy[2]
    stored = Posterior(fit.job, 2, PilotState.from_arrays(fit.pilot.to_arrays()))
    assert stored(fit.start + 0.002) == fit(fit.start + 0.002)
