"""The search finds the lens of a hand-written job, however the job states it."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from slit_hpc import register_mass_profile
from slit_hpc.inversion.exposure import exposures_of
from slit_hpc.model.components import Angle, Component, Free, Tied
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.profiles.lens import Lens
from slit_hpc.profiles.mass import sie
from slit_hpc.search.from_job import search
from slit_hpc.simulation.suite import make_mock


@cache
def rough_mock(**choices):
    small = {"camera": "ir", "theta_e": 1.0, "pixels": 40, "snr": 200, "lens": "SIE"}
    return make_mock(0, 7, source="compact", configuration="quad", start="rough", **small | choices)


def found(job):
    return dict(zip(job.free(), search(job, exposures_of(job)), strict=True))


def landing_error(job, values, mock):
    """The rms, in arcseconds, by which rays through the ring land off those of the true lens."""
    ring = np.exp(2j * np.pi * np.arange(20) / 20)
    beta = [
        Lens.at(ParameterSpace(j), [v[name] for name in j.free()]).trace(ring.real, ring.imag)
        for j, v in ((job, values), (mock.job, mock.truth.parameters))
    ]
    return np.hypot(*np.subtract(*beta).std(axis=1))


def with_a_plugin(job):
    """A mass with no theta_E under a log-uniform prior, which is NaN just beyond the truth."""

    def deflection(x, y, mass, e1, e2, center_x, center_y):
        scale = math.nan if mass > 1.05 else 1.0
        return tuple(scale * a for a in sie(x, y, math.sqrt(mass), e1, e2, center_x, center_y))

    register_mass_profile("BY_MASS", deflection)
    shape = {key: p for key, p in job.mass[0].parameters.items() if key != "theta_E"}
    mass = Component("BY_MASS", {"mass": Free(0.65, 0.1, 10, "log_uniform"), **shape})
    return replace(job, mass=(mass, job.mass[1]))


def with_a_polar_shear(job):
    polar = {"gamma_ext": Free(0.0, 0.0, 0.2), "psi_ext": Angle(0.0, period=math.pi)}
    return replace(job, mass=(job.mass[0], Component("SHEAR_GAMMA_PSI", polar)))


def with_a_thin_mask(job):
    ring = np.abs(np.hypot(*job.observation.grid.coordinates()) - 1) < 0.3
    return job.with_observation(replace(job.observation, mask=ring))


def with_a_tied_centre(job):
    truth = rough_mock().truth.parameters
    centre = {key: truth[f"mass0.{key}"] for key in ("center_x", "center_y")}
    light = Component("SERSIC", {"R_sersic": 0.5, "n_sersic": 2.0, **centre})
    ties = {f"mass0.{key}": Tied(f"lens_light0.{key}") for key in centre}
    return replace(job, lens_light=(light,)).with_parameters(ties)


@pytest.mark.parametrize(
    "restated",
    [
        with_a_plugin,
        with_a_polar_shear,
        with_a_thin_mask,
        with_a_tied_centre,
    ],
)
def test_a_rough_start_leads_to_the_true_lens(restated):
    mock = rough_mock()
    job = restated(mock.job)
    start = {name: p.value for name, p in job.free().items()}
    assert landing_error(job, start, mock) > 0.15
    assert landing_error(job, found(job), mock) < 0.03


def test_the_search_gives_the_same_lens_each_time():
    assert found(rough_mock().job) == found(rough_mock().job)


@pytest.mark.slow
def test_a_point_source_is_found_behind_a_fixed_lens():
    mock = rough_mock(quasar="SOURCE_POSITION")
    truth, name = mock.truth.parameters, "point_source0.ra_source"
    job = mock.job.with_parameters({k: truth[k] for k in mock.job.free() if k.startswith("mass")})
    job = job.with_parameters({name: Free(truth[name] + 0.4, -1, 1)})
    assert found(job)[name] == pytest.approx(truth[name], abs=0.01)
