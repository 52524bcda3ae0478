"""The moves sample known distributions, and the diagnostics measure known series."""

from dataclasses import replace
from itertools import islice

import emcee
import numpy as np
import pytest
from scipy import signal, stats

from slit_hpc.sampling.convergence import autocorrelation_time, diagnose, drift_of
from slit_hpc.sampling.moves import DifferentialMove, IndependenceMove
from slit_hpc.sampling.proposal import Gaussian, Mixture
from slit_hpc.sampling.sampler import Target, empty_trace, extend
from slit_hpc.sampling.walkers import default_walkers, warn_if_wasteful

COVARIANCE = np.array([[1.0, 0.02, 0.0], [0.02, 0.0005, 0.1], [0.0, 0.1, 400.0]])
SD = np.sqrt(np.diag(COVARIANCE))


def gaussian(x):
    return -0.5 * np.einsum("ij,jk,ik->i", x, np.linalg.inv(COVARIANCE), x)


def banana(x):
    return -0.5 * (x[:, 0] ** 2 + (x[:, 1] - 0.5 * x[:, 0] ** 2) ** 2 / 0.25)


def target(log_prob, mean, covariance, lower=-np.inf, upper=np.inf):
    mean = np.array(mean, float)
    bounds = np.broadcast_arrays(lower, upper, mean)[:2]
    return Target(log_prob, Gaussian.of(mean, np.array(covariance, float)), *bounds)


def run(goal, steps, moves="mixed", walkers=48, trace=None):
    trace = trace or empty_trace(walkers, len(goal.lower), 1)
    return next(islice(extend(trace, goal, moves), steps - 1, None))


def kept(trace):
    return trace.samples[len(trace.samples) // 2 :].reshape(-1, trace.samples.shape[2])


@pytest.mark.parametrize(
    ("moves", "offset", "width", "steps"),
    [
        *[(moves, 0, 1, 300) for moves in ("mixed", "guided")],
        *[(moves, 5, 0.3, 600) for moves in ("mixed", "guided")],
        *[(moves, 0, 20, 600) for moves in ("mixed", "guided")],
        ("stretch", 0, 1, 3000),
    ],
)
def test_a_gaussian_is_recovered_even_from_a_wrong_laplace_fit(moves, offset, width, steps):
    samples = kept(run(target(gaussian, offset * SD, width**2 * COVARIANCE), steps, moves))
    assert np.abs(samples.mean(axis=0) / SD).max() < 0.08
    assert np.abs((np.cov(samples.T) - COVARIANCE) / np.outer(SD, SD)).max() < 0.1


@pytest.mark.parametrize(
    "name", ["independent", "differential", pytest.param("mixed", marks=pytest.mark.slow), "guided"]
)
def test_each_move_samples_a_curved_distribution(name):
    if name in ("mixed", "guided"):
        samples = kept(run(target(banana, [0, 0], np.diag([1, 0.25])), 2000, name))
    else:
        off_centre = Mixture.about(Gaussian(np.array([0.5, 1.0]), 1.5 * np.eye(2)))
        move = IndependenceMove(off_centre) if name == "independent" else DifferentialMove()
        sampler = emcee.EnsembleSampler(48, 2, banana, moves=move, vectorize=True)
        random = np.random.RandomState(0)
        sampler.run_mcmc(emcee.State(random.randn(48, 2), random_state=random.get_state()), 2000)
        samples = sampler.get_chain(discard=200, flat=True)
    x, y = samples.T
    for normal in (x, (y - 0.5 * x**2) / 0.5):
        assert stats.kstest(normal, "norm").statistic < 0.02
        assert normal.std() == pytest.approx(1, abs=0.04)


def test_a_fit_in_pieces_follows_a_curved_valley():
    x, across = np.random.default_rng(0).normal(size=(2, 3, 2000))
    first, second, fresh = np.stack([x, 0.5 * x**2 + 0.5 * across], axis=-1)
    laplace = Gaussian.of(np.zeros(2), np.diag([1, 0.25]))
    mixture, exact = Mixture.fitted(laplace, first, second), banana(fresh) - np.log(np.pi)
    plain = stats.multivariate_normal([0, 0.5], np.diag([1, 0.75])).logpdf(fresh)
    assert np.mean(exact - mixture.log_density(fresh)) < np.mean(exact - plain) / 3
    drawn = mixture.draw(20_000, np.random.RandomState(0))
    assert np.exp(banana(drawn) - mixture.log_density(drawn)).mean() == pytest.approx(np.pi, 0.02)


def test_the_mixture_has_scipys_density_and_draws_from_it():
    parts = (Gaussian.of(np.zeros(3), COVARIANCE), Gaussian.of(SD, 4 * COVARIANCE))
    mixture = Mixture(parts, np.array([0.1, 0.2, 0.3, 0.4]))
    points = mixture.draw(20_000, np.random.RandomState(0))
    shapes = [(m, k, nu) for m, k in ((0, 1), (1, 4)) for nu in (40, 4)]
    pairs = list(zip(mixture.weights, shapes, strict=True))
    density = sum(
        w * stats.multivariate_t(m * SD, k * COVARIANCE, nu).pdf(points) for w, (m, k, nu) in pairs
    )
    assert mixture.log_density(points) == pytest.approx(np.log(density), abs=1e-8)
    ranks = sum(w * stats.t(nu, m, np.sqrt(k)).cdf(points[:, 0]) for w, (m, k, nu) in pairs)
    assert stats.kstest(ranks, "uniform").statistic < 0.012


@pytest.mark.parametrize("moves", ["mixed", "guided"])
@pytest.mark.slow
def test_walkers_start_and_stay_inside_a_corner_of_the_priors(moves):
    def log_prob(x):
        assert (x >= 0).all()
        return -0.5 * (x**2).sum(axis=1)

    samples = kept(run(target(log_prob, np.zeros(8), np.eye(8), lower=0), 1500, moves))
    assert samples.mean(axis=0) == pytest.approx(np.sqrt(2 / np.pi), abs=0.06)


@pytest.mark.parametrize("moves", ["mixed", "guided", "stretch"])
def test_a_chain_made_in_pieces_equals_one_made_at_once(moves):
    goal, pieces = target(banana, [1, 0], np.eye(2)), None
    for steps in (1, 7, 3, 1, 13, 35):
        pieces = run(goal, steps, moves, trace=pieces)
    whole = run(goal, 60, moves)
    assert np.array_equal(pieces.samples, whole.samples)
    assert np.array_equal(pieces.accepted, whole.accepted)


@pytest.mark.slow
def test_the_default_moves_beat_the_stretch_move_tenfold():
    goal = target(gaussian, np.zeros(3), COVARIANCE)
    mixed, stretch = (run(goal, 1000, moves) for moves in ("mixed", "stretch"))
    taus = [diagnose(t.samples, t.log_prob, 400).tau.max() for t in (mixed, stretch)]
    assert 10 * taus[0] < taus[1]


@pytest.mark.parametrize("rho", [0.0, 0.5, 0.9])
def test_tau_of_an_autoregressive_series(rho):
    series = signal.lfilter(
        [1], [1, -rho], np.random.default_rng(0).normal(size=(4000, 32)), axis=0
    )
    assert autocorrelation_time(series[100:]) == pytest.approx((1 + rho) / (1 - rho), rel=0.1)


def test_the_drift_sees_a_change_of_mean_or_of_spread():
    noise = np.random.default_rng(0).normal(size=(200, 16))
    late = (np.arange(200) >= 100)[:, None]
    assert drift_of(noise) < 1.003
    assert drift_of(noise + 0.5 * late) == pytest.approx(np.sqrt(1.125), abs=0.02)
    assert drift_of(noise * (1 + late)) > 1.05


def test_default_walkers_fill_the_ranks_and_ignore_a_few(caplog):
    assert len({default_walkers(8, ranks) for ranks in range(1, 9)}) == 1
    for parameters in (1, 8, 40):
        for ranks in (*range(1, 70), 256, 1024):
            assert default_walkers(parameters, ranks) >= 2 * parameters
            warn_if_wasteful(default_walkers(parameters, ranks), ranks)
    assert not caplog.text
    warn_if_wasteful(32, 64)
    assert "idle 75% of the time" in caplog.text


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_r_hat_is_that_of_arviz_and_sees_walkers_that_stay_apart():
    import arviz

    noise = (
        np.random.default_rng(0).standard_t(3, (201, 12, 1)).round(1)
    )  # with ties, as in a chain
    for samples in (
        noise,
        noise + 2 * (np.arange(12) < 4)[:, None],
        noise * np.arange(1, 13)[:, None],
    ):
        found = diagnose(samples, np.zeros(samples.shape[:2]), 1)
        assert found.r_hat[0] == pytest.approx(float(arviz.rhat(found.samples[..., 0].T)), rel=1e-6)
        assert found.steady and found.converged == (samples is noise)


@pytest.mark.parametrize("moves", ["mixed", "guided"])
def test_drawing_ahead_makes_fewer_calls_for_the_same_chain_and_wastes_none(moves):
    traces, calls = [], {1: [], 4: []}
    for ranks, sizes in calls.items():

        def failing(x, sizes=sizes):
            sizes.append(len(x))
            return np.where(x[:, 0] > 2, np.nan, gaussian(x))

        goal = replace(target(failing, np.zeros(3), COVARIANCE, lower=-2 * SD), ranks=ranks)
        chain = extend(empty_trace(16, 3, 1), goal, moves, lambda steps: steps == 150)
        traces.append(next(islice(chain, 149, None)))
    np.testing.assert_array_equal(*(trace.samples for trace in traces))
    assert traces[0].failed == traces[1].failed > 0 and sum(calls[1]) == sum(calls[4])
    assert len(calls[4]) < 0.65 * len(calls[1]) and max(calls[4]) > 16 * 10
