"""The refit's lens is the mean over source grids, against a slow fit on each grid by itself."""

import logging

import numpy as np
import pytest

from slit_hpc.fit.adaptation import adapt
from slit_hpc.fit.progress import narrated
from slit_hpc.fit.refit import refit
from slit_hpc.fit.rounds import Round
from slit_hpc.inversion.exposure import exposures_of
from slit_hpc.model.components import Free
from slit_hpc.simulation.suite import make_mock

R_PIX = 1  # too coarse for the source, so that the grid's position matters


def quad(snr, source_radius):
    """A job whose only free parameter is θ_E, and its exposures."""
    shapes = {"lens": "SIE", "configuration": "quad", "source": "compact"}
    mock = make_mock(
        0, camera="ir", theta_e=0.8, pixels=32, snr=snr, source_radius=source_radius, **shapes
    )
    job = mock.job.with_parameters(mock.truth.parameters | {"mass0.theta_E": Free(0.8, 0.7, 0.9)})
    return job, exposures_of(job)


def best_on_one_grid(job, exposures, theta, dither):
    for _ in range(2):  # the second round has the weights of this grid's best fit
        current = Round(*adapt(job, exposures, theta, R_PIX, dither=dither), theta, None)
        current.add_determinant(seed=dither)
        theta = current.descend()[0].theta
    return theta[0]


@pytest.mark.slow
def test_the_lens_is_the_mean_of_the_best_fits_on_shifted_grids():
    job, exposures = quad(snr=300, source_radius=0.06)
    fit = refit(job, lambda _: exposures, np.array([0.8]), R_PIX)
    singles = [best_on_one_grid(job, exposures, fit.theta, dither) for dither in range(13)]
    unshifted, *shifted = (singles - fit.theta) * np.sqrt(fit.gauss_newton[0])  # in σ
    assert abs(unshifted) > 0.6 and np.std(shifted) > 0.5  # so no one grid would do
    assert abs(np.mean(shifted)) < 0.15
    assert fit.scatter == pytest.approx(np.std(shifted), rel=0.25)


def test_the_refit_tells_its_stages_only_when_it_is_asked_to(caplog):
    job, exposures = quad(snr=200, source_radius=0.1)
    caplog.set_level(logging.INFO, "slit_hpc")
    with narrated():
        refit(job, lambda _: exposures, np.array([0.8]), R_PIX)
    lines = caplog.messages
    assert 4 <= len(lines) == len(set(lines)) <= 7
    assert lines[0].startswith("round 1 ") and "shifted source grids" in lines[-2]
    refit(job, lambda _: exposures, np.array([0.8]), R_PIX)
    assert caplog.messages == lines
