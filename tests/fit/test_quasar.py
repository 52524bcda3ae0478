"""A quasar under a wrong PSF, and what follows from its images."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq, least_squares
from scipy.stats import multivariate_normal

from slit_hpc import InputError, Posterior
from slit_hpc.likelihood.astrometry import Astrometry
from slit_hpc.likelihood.pilot_state import PilotState
from slit_hpc.model.components import Free
from slit_hpc.model.job_tables import Multipoles
from slit_hpc.model.observation import EffectivePsf, PsfError
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.model.quasar import Quasar, TimeDelays
from slit_hpc.profiles.lens import Lens
from slit_hpc.profiles.point_spread import PointSpread
from slit_hpc.profiles.psf_basis import PsfBasis, whole_psf
from slit_hpc.results.grading.quasar import quasar_findings
from slit_hpc.results.quasar.images import laplace_draws
from slit_hpc.results.quasar.quantities import around_best_fit, quasar_draws
from tests.band_helpers import quasar_mock, true_lens


@pytest.fixture(scope="module")
def fitted():
    return Posterior(replace(quasar_mock()[0].job, multipoles=Multipoles(0.003, 0.003)), 2)


@pytest.fixture(scope="module")
def arrivals():
    """lenstronomy's days and magnifications for the true lens, with H0 = 75; and its distance."""
    lenstronomy = pytest.importorskip("lenstronomy.LensModel.lens_model")
    from astropy.cosmology import Planck18
    from lenstronomy.Cosmo.lens_cosmo import LensCosmo

    mock = quasar_mock()[0]
    mass, (x, y, _) = true_lens(mock).deflectors, mock.truth.point_images.T
    model, kwargs = lenstronomy.LensModel([m.profile for m in mass]), [m.values for m in mass]
    cosmos = LensCosmo(*mock.job.redshifts, Planck18.clone(H0=75))
    days = cosmos.time_delay_units(model.fermat_potential(x, y, kwargs))
    return days[1:] - days[0], model.magnification(x, y, kwargs), cosmos.ddt


def with_delays(fitted, days, error=0.05, **sheets):
    """With both sheets known to be absent, unless they are given."""
    covariance = tuple(map(tuple, error**2 * np.eye(3)))
    sheets = {"kappa_ext": (0.0, 0.0), "lambda_int": (1.0, 0.0)} | sheets
    return replace(
        fitted.job, time_delays=TimeDelays("A", (*"BCD",), (*days,), covariance, **sheets)
    )


def test_the_lens_the_positions_and_the_fluxes_are_found(fitted):
    truth, fit = quasar_mock()[0].truth, fitted.reconstruct()
    misses = fitted.start - [truth.parameters[name] for name in fitted.names]
    assert np.abs(misses / np.sqrt(np.diag(fitted.covariance))).max() < 3
    assert np.abs(fit.quasar.positions - truth.point_images[:, :2]).max() < 0.005
    np.testing.assert_allclose(fit.quasar.totals, truth.point_images[:, 2], rtol=0.1)
    assert 0.7 < fit.chi2_nu < 1.15 and not list(quasar_findings(fitted.job, fitted.pilot))


def test_the_psf_is_mended_and_the_host_does_not_take_its_error(fitted):
    (mock, true), fit = quasar_mock(), fitted.reconstruct()
    found, given = EffectivePsf(fit.quasar.psf).on_pixels(), mock.job.observation.psf
    margin = (len(found) - len(true)) // 2
    found = found[margin : margin + len(true), margin : margin + len(true)]
    assert np.linalg.norm(found / found.sum() - true) < 0.25 * np.linalg.norm(given - true)
    host, mask = mock.truth.lensed_source, mock.job.observation.mask
    assert mock.truth.point_sources.max() > 20 * host.max()
    assert np.linalg.norm((fit.lensed_source - host)[mask]) < 0.25 * np.linalg.norm(host)


def test_a_stored_state_gives_the_same_posterior(fitted):
    stored = Posterior(fitted.job, 2, PilotState.from_arrays(fitted.pilot.to_arrays()))
    theta = fitted.start + 0.002
    assert stored(theta) == fitted(theta) == pickle.loads(pickle.dumps(fitted))(theta)


def test_the_modes_on_the_image_are_those_of_the_corrected_psf():
    observation = quasar_mock()[0].job.observation
    error = PsfError(
        stars=np.array([np.roll(observation.psf, 1)]), variance=(0.1 * observation.psf) ** 2
    )
    plain = PsfBasis(observation, (30, 28), 1e4, whole_psf(observation))
    basis = PsfBasis(replace(observation, psf_error=error), (30, 28), 1e4, whole_psf(observation))
    assert np.sum(basis.scales < 0) > np.sum(plain.scales < 0) + 20
    amplitudes = np.random.default_rng(0).normal(0, 0.1, basis.scales.size)
    places, fluxes = (np.array([10.3, 17.8]), np.array([15.6, 12.1])), np.array([2.0, 1.0])
    change = PointSpread(basis.corrected(amplitudes) - basis.given, (30, 28), 4).images(*places)
    direct = np.tensordot(amplitudes, basis.images(*places, fluxes), 1)
    assert np.linalg.norm(direct - np.tensordot(fluxes, change, 1)) < 0.02 * np.linalg.norm(direct)


def test_the_positions_misses_are_those_of_the_solved_lens_equation(fitted):
    fit, job = fitted.pilot.quasar["data0"], replace(fitted.job, multipoles=None)
    astrometry, theta = Astrometry(job, {"data0": fit}), fitted.start + np.array([3, 4, -2]) / 1e3
    placed, mass = astrometry.placed(theta), fitted.space.values(theta).mass
    whitener = np.linalg.inv(np.linalg.cholesky(fit.covariance + 0.002**2 * np.eye(8)))

    def misses(source):
        x, y, _ = Lens(mass).images_near(*source, *fit.positions.T)
        return whitener @ (np.column_stack([x, y]) - fit.positions).ravel()

    exact = 2 * least_squares(misses, placed.source, diff_step=1e-4).cost
    assert exact > 10 and placed.misses @ placed.misses == pytest.approx(exact, rel=0.05)


def test_the_multipoles_are_integrated_out_of_the_positions(fitted):
    astrometry, gaps = Astrometry(fitted.job, dict(fitted.pilot.quasar)), []
    for step in [0, 0, 0], [0.002, 0.08, 0.03]:
        placed = astrometry.placed(theta := fitted.start + step)
        covariance = np.eye(8) + placed.multipoles.T @ placed.multipoles
        density = multivariate_normal(cov=covariance).logpdf(placed.misses)
        gaps.append(np.square(astrometry.constraint(theta).misses).sum() / 2 + density)
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-6)


def test_delays_give_the_distance_and_sheets_scale_it(fitted, arrivals):
    days, magnifications, distance = arrivals
    rows = around_best_fit(with_delays(fitted, days), fitted.pilot).rows()
    truths = {"quasar.H0": 75, "quasar.time_delay_distance": distance}
    truths |= {
        f"quasar_{n}.magnification": mu for n, mu in zip("ABCD", magnifications, strict=True)
    }
    truths |= {
        f"quasar_{n}.predicted_delay": t * 75 / 67.66 for n, t in zip("BCD", days, strict=True)
    }
    assert all(abs(rows[name].mean - true) < 3 * rows[name].sd for name, true in truths.items())
    plain = rows["quasar.H0"]
    assert plain.sd < 3
    job = with_delays(fitted, days, kappa_ext=(0.1, 0.05), lambda_int=(0.9, 0.0))
    hubble = around_best_fit(job, fitted.pilot).rows()["quasar.H0"]
    assert hubble.mean == pytest.approx(0.81 * plain.mean, rel=0.01)
    expected = np.hypot(0.05 / 0.9, plain.sd / plain.mean)
    assert hubble.sd / hubble.mean == pytest.approx(expected, rel=0.1)


@pytest.mark.slow
def test_delays_in_the_wrong_order_give_no_hubble_constant(fitted, arrivals):
    job = with_delays(fitted, -arrivals[0])
    assert "quasar.H0" not in around_best_fit(job, fitted.pilot).quantities
    assert [(f.kind, f.grade) for f in quasar_findings(job, fitted.pilot)] == [("delays", "C")]


def test_sheets_that_the_job_omits_widen_h0_by_their_stated_priors(fitted, arrivals):
    job = with_delays(fitted, arrivals[0], **TimeDelays().sheets)
    rows = around_best_fit(job, fitted.pilot).rows()
    assert rows["quasar.kappa_ext"].sd == pytest.approx(0.06, rel=0.01)
    assert rows["quasar.lambda_int"].sd == pytest.approx(0.09, rel=0.01)
    for name in "quasar.H0", "quasar_D.predicted_delay":
        assert 0.1 < rows[name].sd / abs(rows[name].mean) < 0.125


def test_a_sheet_that_is_turned_off_lowers_the_grade_of_h0(fitted, arrivals):
    found = quasar_findings(with_delays(fitted, arrivals[0], lambda_int=None), fitted.pilot)
    assert [(f.kind, f.grade, "lambda_int" in f.text) for f in found] == [("sheet", "B", True)]


def test_draws_that_do_not_make_the_images_leave_the_errors_alone(fitted):
    """Some put a critical curve just beside an image, and some miss the images by far."""
    astrometry = Astrometry(fitted.job, dict(fitted.pilot.quasar))
    sound = laplace_draws(astrometry, fitted.space, fitted.pilot, 200)
    x, y = astrometry.placed(fitted.start).positions[0]

    def determinant(scale):
        return 1 / Lens(fitted.space.values(fitted.start * [scale, 1, 1]).mass).magnification(x, y)

    critical = brentq(determinant, 0.7, 1.3) + np.array([-1e-3, -1e-6, 1e-6, 1e-3])
    wild = [fitted.start * [scale, 1, 1] for scale in critical] + [fitted.start + 0.1]
    clean, mixed = (
        quasar_draws(fitted.job, [(astrometry, thetas)]).rows()
        for thetas in (sound, np.vstack([sound, wild]))
    )
    for name, row in clean.items():
        assert mixed[name].sd == pytest.approx(row.sd, rel=0.2), name
        assert mixed[name].mean == pytest.approx(row.mean, abs=0.3 * row.sd), name


def test_laplaces_draws_follow_the_curve_of_lenses_that_fit_the_positions(fitted):
    """With no host, a slope that is known to 0.2 leaves a long and curved valley."""
    free = {"gamma": Free(2.0, 1.3, 2.7, "gaussian", 2.0, 0.2)}
    galaxy, shear = fitted.job.mass
    galaxy = replace(galaxy, profile="EPL", parameters={**galaxy.parameters, **free})
    job = replace(fitted.job, mass=(galaxy, shear), multipoles=None)
    job = job.with_parameters({"mass0.e2": Free(0.0, -0.6, 0.6), "mass0.e1": Free(0.0, -0.6, 0.6)})
    job = job.with_parameters({f"mass1.gamma{i}": Free(0.0, -0.3, 0.3) for i in (1, 2)})
    astrometry, space = Astrometry(job, dict(fitted.pilot.quasar)), ParameterSpace(job)
    slope, true = space.names.index("mass0.gamma"), quasar_mock()[0].truth.parameters
    best = least_squares(
        lambda theta: np.append(astrometry.misses(theta), (theta[slope] - 2) / 0.2),
        [true.get(name, 2.0) for name in space.names],
    )
    covariance, periods = np.linalg.inv(best.jac.T @ best.jac), np.zeros(best.x.size)
    pilot = replace(fitted.pilot, theta=best.x, covariance=covariance, periods=periods)
    straight = np.random.default_rng(1).multivariate_normal(best.x, covariance, 200)
    bent = laplace_draws(astrometry, space, pilot, 200)
    worse = [
        np.mean([np.square(astrometry.misses(theta)).sum() for theta in draws]) - 2 * best.cost
        for draws in (straight, bent)
    ]
    assert worse[0] > 12 and worse[1] < 7  # the lens takes up five of the six degrees of freedom
    assert bent[:, slope].std() == pytest.approx(covariance[slope, slope] ** 0.5, rel=0.15)


def test_two_of_a_quads_images_are_warned_of(fitted):
    fit, job = fitted.pilot.quasar["data0"], fitted.job
    two = fit._replace(
        positions=fit.positions[:2], covariance=fit.covariance[:4, :4], fluxes=fit.fluxes[:2]
    )
    job, pilot = replace(job, quasar=Quasar(job.quasar.images[:2])), fitted.pilot
    found = quasar_findings(job, replace(pilot, quasar={"data0": two}))
    assert {finding.kind for finding in found} == {"double", "images"}


def test_an_image_where_no_point_shows_is_refused():
    job = quasar_mock()[0].job
    job = replace(job, quasar=Quasar((*job.quasar.images[:3], (0.0, 0.0))))
    with pytest.raises(InputError, match="no point of light shows at D"):
        Posterior(job, 2)
