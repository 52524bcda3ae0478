"""The problem that users get for their own solvers is the one that the likelihood solves."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import signal, sparse

from slit_hpc import Posterior
from slit_hpc.io.chain_store.chain_file import read_chain
from slit_hpc.likelihood.pilot_state import PilotState
from slit_hpc.model.components import Component, Free
from slit_hpc.profiles.lens import Lens
from tests.run_helpers import tiny_job

STORED = Path(__file__).parent.parent / "released" / "format_1"


def stored(case):
    chain = read_chain(STORED / case / "rpix2.h5")
    return Posterior(chain.job, 2, PilotState.from_arrays(chain.pilot)), chain.samples[-1, 0]


@pytest.mark.parametrize("case", ["correlated", "sersic_light", "starlet_light", "analytic"])
def test_its_dense_minimum_is_the_likelihood(case):
    posterior, theta = stored(case)
    problem = posterior.linear_problem(theta)
    pixels, unknowns = problem.operator.shape
    design, prior = problem.operator @ np.eye(unknowns), problem.prior @ np.eye(unknowns)
    np.testing.assert_allclose(problem.operator.T @ np.eye(pixels), design.T, atol=1e-8)
    x = np.linalg.solve(design.T @ design + prior, design.T @ problem.data)
    cost = (np.sum((problem.data - design @ x) ** 2) + x @ prior @ x) / 2
    expected = posterior.space.log_prior(theta) - posterior.evaluate(theta, tolerance=1e-6)
    assert cost == pytest.approx(expected, abs=0.1)  # half of the solver's usual tolerance
    assert sum(part.size for part in problem.split(x).values()) == unknowns


@pytest.mark.slow
def test_the_matrix_lenses_a_source_onto_the_whole_image():
    job, observation = tiny_job(), tiny_job().observation
    x, y = observation.grid.coordinates()
    observation = replace(
        observation, mask=(np.abs(x - 0.3) < 0.7) & (y > -0.6), effective_psf=None
    )
    posterior = Posterior(job.with_observation(observation), 2)
    problem = posterior.linear_problem()
    assert sparse.issparse(problem.lensing)

    def galaxy(x, y):
        return np.exp(-(x**2 + (y - 0.1) ** 2) / (2 * 0.3**2))

    source = galaxy(*problem.source_positions).ravel()
    image = (problem.lensing @ source).reshape(observation.grid.shape)
    traced = galaxy(*Lens(posterior.space.values(posterior.start).mass).trace(x, y))
    assert (
        traced[observation.mask].max() > 0.9
        and np.abs(image - traced)[observation.mask].max() < 0.03
    )
    blurred = signal.convolve2d(image, observation.psf, "same") / observation.noise
    np.testing.assert_allclose(problem.operator @ source, blurred[observation.mask], atol=1e-9)


def test_the_threshold_solver_has_no_quadratic_prior():
    problem = stored("threshold")[0].linear_problem()
    assert problem.prior is None and list(problem.shapes) == ["source"]


@pytest.mark.slow
def test_a_job_with_one_more_component_starts_from_an_earlier_pilot(monkeypatch):
    job = tiny_job()
    earlier = Posterior(job, 2)
    monkeypatch.delattr("slit_hpc.search.from_job.search")
    sheet = Component("SHEAR", {"gamma1": Free(0, -0.1, 0.1), "gamma2": 0, "ra_0": 0, "dec_0": 0})
    later = Posterior(replace(job, mass=(*job.mass, sheet)), 2, earlier.pilot)
    assert later.names == [*earlier.names, "mass2.gamma1"] == list(later.pilot.names)
    sd = np.sqrt(np.diag(later.covariance))
    assert np.all(np.abs(later.start - [*earlier.start, 0]) < 3 * sd) and sd[-1] < 0.02
