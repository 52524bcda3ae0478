"""An angle whose prior spans its period wraps: in the fit, in the chain and in the summary."""

import math
from dataclasses import replace

import numpy as np
import pytest

from slit_hpc import Posterior, register_mass_profile, sample_posterior
from slit_hpc.model.components import Component, Free, Tied
from slit_hpc.profiles.periods import periods_of
from slit_hpc.results.grading.grade import fit_findings
from tests.run_helpers import tiny_job

SHEAR = complex(*(tiny_job().mass[1].parameters[key] for key in ("gamma1", "gamma2")))
TRUE = np.angle(SHEAR) / 2


def with_angle(start, low):
    job = tiny_job()
    angle, strength = Free(start, low, low + math.pi), Free(0.03, 0, 0.2)
    shear = {"gamma_ext": strength, "psi_ext": angle, "ra_0": 0.0, "dec_0": 0.0}
    mass = job.mass[0], Component("SHEAR_GAMMA_PSI", shear)
    return replace(job, mass=mass, truth={"mass1.psi_ext": TRUE - 2 * math.pi})


@pytest.mark.parametrize(
    "start",
    [
        pytest.param(-0.3, id="across the bound"),
        pytest.param(math.pi / 2, id="opposite"),
    ],
)
@pytest.mark.slow
def test_the_fit_goes_round(start):
    low = TRUE - 0.1
    posterior = Posterior(replace(with_angle(low + (start + 0.1) % math.pi, low), search=None), 2)
    best, turned = posterior.start, posterior.start + [0, 0, 0, 0, math.pi]
    assert abs(best[-1] - TRUE) < 3 * posterior.covariance[-1, -1] ** 0.5 < 0.1
    assert posterior(turned) == pytest.approx(posterior(best), abs=1e-3)
    assert not fit_findings(posterior)


@pytest.mark.slow
def test_a_posterior_that_straddles_the_bound_is_summarised_whole(tmp_path, cli):
    inside = Posterior(with_angle(TRUE, TRUE - 1.5), 2)
    best, sd = inside.start[-1], inside.covariance[-1, -1] ** 0.5
    results = sample_posterior(with_angle(best + 3, best), tmp_path, steps=30, walkers=12)
    row = results.parameters["mass1.psi_ext"]
    assert math.remainder(row.mean - best, math.pi) == pytest.approx(0, abs=0.7 * sd)
    assert row.sd == pytest.approx(sd, rel=0.35) and abs(row.mean - row.truth) < 4 * sd
    assert best <= row.mean <= best + math.pi and "bound" not in " ".join(results.warnings)


@pytest.mark.parametrize(
    ("prior", "other", "period"),
    [
        (Free(0, 0, 1.57), None, math.pi / 2),
        (Free(0, -math.pi, math.pi), None, math.pi / 2),
        (Free(0, 0, 1.2), None, 0),
        (Free(0, -4, 4, "gaussian", 0, 0.1), None, 0),
        (Free(0, -4, 4), Component("MULTIPOLE", {"phi_m": Tied("mass0.phi_m")}, {"m": 6}), math.pi),
        (Free(0, -4, 4), Component("SIS", {"center_x": Tied("mass0.phi_m")}), 0),
        (Free(0, -4, 4), Component("SPOKE", {"angle": Tied("mass0.phi_m")}), 2 * math.pi),
    ],
)
def test_which_angles_wrap(prior, other, period):
    register_mass_profile("SPOKE", lambda x, y, angle: (x, y), periods={"angle": 2 * math.pi})
    mass = Component("MULTIPOLE", {"phi_m": prior}, {"m": 4}), *([other] if other else [])
    assert periods_of(replace(tiny_job(), mass=mass)).tolist() == pytest.approx([period])
