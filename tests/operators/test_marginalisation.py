"""Marginalised patterns, against dense algebra, and the priors that GALAXY states."""

import numpy as np
import pytest

from slit_hpc.operators.whitening import Whitening
from slit_hpc.profiles import galaxy


def test_the_whitening_is_that_of_the_larger_covariance():
    rng, shape = np.random.default_rng(0), (9, 11)
    noise, mask = rng.uniform(0.5, 1, shape), rng.random(shape) > 0.2
    patterns = rng.normal(size=(6, *shape)) * np.geomspace(0.3, 30, 6)[:, None, None]
    whitening = Whitening(noise, mask, dtype=float).marginalising(patterns)
    units = np.eye(mask.size).reshape(-1, *shape)
    matrix = np.array([whitening.forward(unit).ravel() for unit in units]).T
    np.testing.assert_allclose(
        [whitening.adjoint(unit).ravel() for unit in units], matrix, atol=1e-12
    )
    u = patterns[:, mask]
    inverse = np.linalg.inv(np.diag(noise[mask] ** 2) + u.T @ u)
    np.testing.assert_allclose((matrix.T @ matrix)[np.ix_(*[mask.ravel()] * 2)], inverse, atol=2e-4)
    image = np.tensordot(rng.normal(size=6), patterns, 1) + noise * rng.normal(size=shape)
    np.testing.assert_allclose(whitening.amplitudes(image), u @ inverse @ image[mask], atol=1e-3)


@pytest.mark.parametrize("m", galaxy.DEPARTURES)
def test_each_order_has_the_stated_rms_outside_the_core(m):
    values = {**galaxy.GALAXY.defaults, **{f"rms_m{k}": 0.03 * (k == m) for k in galaxy.DEPARTURES}}
    x, y = np.random.default_rng(m).uniform(1, 3, (2, 50))
    rows = galaxy.departures(x, y, values, blur=0.05)
    np.testing.assert_allclose(np.linalg.norm(rows, axis=0), 0.03, rtol=0.01)
