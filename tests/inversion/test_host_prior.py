"""The prior on a quasar's host, against dense matrices."""

import numpy as np
import pytest

from slit_hpc.inversion.host_prior import HostBase, HostPrior
from slit_hpc.inversion.priors import Guidance
from slit_hpc.inversion.starlet_prior import StarletPenalty, StarletPrior
from slit_hpc.model.settings.solver import SOLVER

ROWS, COLUMNS = np.arange(20) - 9.3, np.arange(23) - 12.6
BULGE = 300 * np.exp(-np.hypot(ROWS[:, None], 0.8 * COLUMNS) / 1.5)  # in σ of a pixel
CURVATURE = np.ones((3, *BULGE.shape))  # of an image that shows the source as it is


def learnt(source, dtype=float):
    base = HostBase.around(ROWS, COLUMNS, dtype)
    columns = np.array([image.ravel() for image in base.images()], float)
    prior, guidance = HostPrior(3, SOLVER.source_prior, base), Guidance(1.0)
    guidance = guidance._replace(base_curvature=columns @ columns.T)
    return prior, prior.learn(source.astype(dtype), CURVATURE.astype(dtype), guidance), columns


def times(penalty, image):
    penalty.apply(image, out := np.empty_like(image))
    return out.ravel()


def dense(penalty):
    return np.array([times(penalty, unit.reshape(BULGE.shape)) for unit in np.eye(BULGE.size)])


def test_the_penalty_inverts_the_sum_of_the_two_covariances():
    _, penalty, columns = learnt(BULGE)
    detail = dense(StarletPenalty(penalty.precision, penalty.preconditioner))
    covariance = np.linalg.inv(detail) + columns.T * penalty.arrays()["base_sd"] ** 2 @ columns
    np.testing.assert_allclose(dense(penalty) @ covariance, np.eye(BULGE.size), atol=1e-5)


def test_draws_have_the_penalty_as_their_covariance():
    _, penalty, columns = learnt(BULGE)
    rng, draws = np.random.default_rng(0), np.empty((1500, *BULGE.shape))
    for draw in draws:
        penalty.draw(rng, draw)
    probes = np.vstack([columns, rng.normal(size=(5, BULGE.size))])
    expected = np.einsum("kp,pq,kq->k", probes, dense(penalty), probes)
    np.testing.assert_allclose(np.var(draws.reshape(1500, -1) @ probes.T, 0), expected, rtol=0.15)


def test_a_smooth_host_fits_far_less_noise_and_a_knot_is_still_found():
    knot = 30 * np.exp(-0.5 * (np.square(ROWS + 5)[:, None] + np.square(COLUMNS - 6)))
    plain = StarletPrior(3, SOLVER.source_prior).learn(BULGE + knot, CURVATURE, Guidance(1.0))
    loose, tight = (
        np.linalg.inv(np.eye(BULGE.size) + dense(p)) for p in (plain, learnt(BULGE + knot)[1])
    )
    assert np.trace(tight) < 0.7 * np.trace(loose)  # the effective number of parameters
    found = tight @ (BULGE + knot).ravel() - BULGE.ravel()
    assert found[knot.argmax()] == pytest.approx(knot.max(), rel=0.1)


def test_single_precision_and_storage_keep_the_cost_of_a_very_bright_host():
    prior, penalty, _ = learnt(source := 30 * BULGE, np.float32)
    exact = prior.restore(penalty.arrays(), float)
    cost = times(penalty, source.astype(np.float32)) @ source.ravel()
    assert cost == pytest.approx(times(exact, source) @ source.ravel(), abs=0.01)
