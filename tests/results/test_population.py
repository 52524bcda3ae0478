import numpy as np
import pytest
from scipy import stats

from slit_hpc.model.components import Free
from slit_hpc.results.population import Marginal, infer_population

PRIOR = Free(2.0, 1.3, 2.7, mean=2.0, sd=0.25, prior="gaussian")


def measured(count, mean, scatter, errors):
    """Each lens's measurement and its error, and the posterior that PRIOR makes of them."""
    rng = np.random.default_rng(count)
    errors = rng.uniform(*errors, count)
    data = rng.normal(rng.normal(mean, scatter, count), errors)
    sds = (errors**-2 + PRIOR.sd**-2) ** -0.5
    return data, errors, sds**2 * (data / errors**2 + PRIOR.mean / PRIOR.sd**2), sds


@pytest.mark.parametrize("chains", [False, True])
@pytest.mark.parametrize("case", [(60, 2.15, 0.1, (0.03, 0.3)), (40, 1.9, 0.0, (0.02, 0.1))])
def test_the_population_is_that_of_the_measurements_without_their_prior(case, chains):
    data, errors, means, sds = measured(*case)
    grid = np.reshape(np.meshgrid(np.linspace(1.8, 2.4, 300), np.linspace(5e-4, 0.3, 300)), (2, -1))
    log_p = stats.norm.logpdf(data[:, None], grid[0], np.hypot(errors[:, None], grid[1])).sum(0)
    weights = np.exp(log_p - log_p.max())
    expected = np.average(grid, axis=1, weights=weights)
    widths = np.average((grid - expected[:, None]) ** 2, axis=1, weights=weights) ** 0.5
    unit = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    found = infer_population(
        [
            Marginal.of_samples(m + s * unit, PRIOR)
            if chains
            else Marginal.of_gaussian(m, s, PRIOR)
            for m, s in zip(means, sds, strict=True)
        ]
    )
    assert np.abs(([found.mean, found.scatter] - expected) / widths).max() < 0.2
    np.testing.assert_allclose([found.mean_sd, found.scatter_sd], widths, rtol=0.1)


def test_thousands_of_lenses_are_resolved_by_the_grid():
    _, errors, means, sds = measured(3000, 2.08, 0.16, (0.05, 0.2))
    found = infer_population(list(map(Marginal.of_gaussian, means, sds, [PRIOR] * 3000)))
    assert found.mean_sd == pytest.approx(np.sum(1 / (errors**2 + 0.16**2)) ** -0.5, rel=0.1)
    assert abs(found.mean - 2.08) < 3 * found.mean_sd
    assert abs(found.scatter - 0.16) < 3 * found.scatter_sd


def test_lenses_that_only_repeat_their_prior_say_nothing():
    found = infer_population([Marginal.of_gaussian(2.0, 0.26, PRIOR)] * 50)
    assert found.mean_sd == pytest.approx(1.4 / 12**0.5, rel=0.05)
