"""The guide is a density, learns known shapes, and steps aside where it cannot."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from scipy import stats

from slit_hpc.likelihood.valley import Valley
from slit_hpc.model.settings.sampling import SAMPLING
from slit_hpc.sampling.convergence import diagnose
from slit_hpc.sampling.proposal import Gaussian
from slit_hpc.sampling.sampler import Target, empty_trace, extend
from slit_hpc.sampling.warp import Warp


def unit(x):
    return -0.5 * np.square(x).sum(axis=1)


def target(log_prob, sd, lower=-np.inf):
    n = len(sd)
    laplace = Gaussian(np.zeros(n), np.diag(sd))
    return Target(log_prob, laplace, np.full(n, lower), np.full(n, np.inf))


def run(goal, steps, moves="guided"):
    trace = next(islice(extend(empty_trace(48, len(goal.lower), 1), goal, moves), steps - 1, None))
    return diagnose(trace.samples, trace.log_prob, 400)


def twisted(x):
    """Three independent coordinates: a skewed one, a bent one and one in a funnel."""
    first = x[:, 0] / 2
    return first, x[:, 1] - 0.3 * first**2, 2 * x[:, 2] * np.exp(-0.3 * first)


def twisted_log_prob(x):
    first, *others = twisted(x)
    return stats.skewnorm.logpdf(first, 2, -1, 1.5) + unit(np.transpose(others)) - 0.3 * first


@pytest.mark.parametrize("n", [1, 2, 5, 11])
def test_a_warp_has_its_inverse_and_its_jacobian(n):
    rng = np.random.default_rng(n)
    points = rng.normal(size=(400, n))
    bends = np.sin(points @ rng.normal(size=n) / n**0.5)
    warp, _ = Warp.fitted(points, unit(points) + bends, np.ones(400))
    white, log_jacobian = warp.forward(points := 3 * points[:20])
    assert np.abs(white - points).max() > 0.3
    np.testing.assert_allclose(warp.backward(white), points, atol=1e-8)
    ends = [[warp.forward(points + s * 1e-6 * step)[0] for step in np.eye(n)] for s in (1, -1)]
    slopes = np.subtract(*ends).swapaxes(0, 1) / 2e-6
    np.testing.assert_allclose(np.linalg.slogdet(slopes)[1], log_jacobian, atol=1e-5)


def test_a_guide_that_is_cut_by_a_bound_draws_from_its_density():
    goal, random = target(twisted_log_prob, [2, 1, 0.5], lower=-2), np.random.RandomState(0)
    points = goal.guide().draw(300, random)
    guide = goal.guide().fitted(points, twisted_log_prob(points))
    drawn = guide.draw(40_000, random)
    drawn = drawn[(drawn >= -2).all(axis=1)]
    weights = np.exp(unit(2 * drawn) - guide.log_density(drawn))
    mean = np.average(drawn, 0, weights)
    assert len(drawn) > 39_900 and mean == pytest.approx(0, abs=0.015)
    assert np.average(drawn**2, 0, weights) == pytest.approx(0.25, rel=0.04)


def test_guided_moves_sample_a_twisted_shape_in_half_the_calls():
    goal = target(twisted_log_prob, [2, 1, 0.5])
    guided, mixed = run(goal, 300), run(goal, 300, "mixed")
    laws = stats.skewnorm(2, -1, 1.5), stats.norm, stats.norm
    for values, law in zip(twisted(guided.samples.reshape(-1, 3)), laws, strict=True):
        assert stats.kstest(values, law.cdf).statistic < 0.02
    assert 2 * guided.tau.max() < mixed.tau.max()


def test_the_pilots_valley_leads_the_walkers_along_a_sharp_bend():
    def log_prob(x):
        return unit(np.column_stack([x[:, 0], 10 * (x[:, 1] - 2 * np.sin(x[:, 0]))]))

    knots = np.linspace(-6, 6, 25)
    valley = Valley(np.array(0), knots, np.outer(2 * np.sin(knots), [0, 1]))
    found = run(replace(target(log_prob, [1, 1]), valley=(valley, np.diag([1, 0.01]))), 50)
    assert found.converged and found.samples[..., 0].std() == pytest.approx(1, abs=0.06)


def test_no_guide_fits_a_rough_posterior_or_very_many_parameters():
    guide, rng = target(unit, np.ones(4)).guide(), np.random.default_rng(0)
    points = rng.normal(size=(1000, 4))
    assert guide.fitted(points, unit(points))
    assert not guide.fitted(points, unit(points) + rng.normal(size=1000))
    assert not target(unit, np.ones(SAMPLING.most_guided_parameters + 1)).guide()
