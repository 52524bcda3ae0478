"""From Fermat potentials and measured delays to a distance."""

import shutil

import numpy as np
import pytest

from slit_hpc import load_results
from slit_hpc.model.quasar import TimeDelays
from slit_hpc.results.quasar.cosmography import distance_from, planck
from tests.released.test_stored_files import DATA, expected

REDSHIFTS = 0.4, 1.7
COSMOS = planck(REDSHIFTS)
POTENTIALS = np.array([0.0, 0.02, -0.15, 0.6])
TRUE_DAYS = COSMOS.days * COSMOS.distance * POTENTIALS[1:]


def distance(days, errors, names="BCD", spread=0.2):
    """Under lenses whose potentials share an error of `spread`, as a loose slope makes them."""
    rng = np.random.default_rng(3)
    draws = POTENTIALS * rng.lognormal(0, spread, (500, 1))
    draws[:, 1:] += rng.normal(0, 0.015, (500, 3))
    covariance = np.diag(np.broadcast_to(np.square(errors), len(names))).tolist()
    delays = TimeDelays("A", tuple(names), tuple(days), covariance)
    return distance_from(delays, draws, REDSHIFTS, rng), draws


def test_each_distance_goes_with_its_own_lens():
    found, draws = distance(TRUE_DAYS[2:], 0.1, "D")
    direct = TRUE_DAYS[2] / (COSMOS.days * draws[:, 3])
    assert np.median(np.abs(found.draws / direct - 1)) < 0.04


@pytest.mark.parametrize("spread", [0.02, 0.2, 0.35])
@pytest.mark.parametrize(
    ("names", "signs", "wrong"), [("D", [-1], "D"), ("CD", [-1, 1], "C"), ("CD", [-1, -1], "CD")]
)
def test_a_delay_of_the_wrong_sign_gives_no_distance(names, signs, wrong, spread):
    found, _ = distance(TRUE_DAYS[-len(names) :] * signs, 1.0, names, spread)
    assert found.draws is None and found.reversed == tuple(wrong)


def test_a_sign_that_the_lens_or_the_measurement_leaves_open_is_no_fault():
    assert distance(TRUE_DAYS * [-0.5, 1, 1], 0.2)[0].draws is not None
    assert distance([TRUE_DAYS[0], 1.0, TRUE_DAYS[2]], [1, 8, 1])[0].draws is not None


def test_a_delay_that_may_be_zero_bounds_no_distance():
    found, _ = distance(TRUE_DAYS[2:], TRUE_DAYS[2] / 2, "D")
    assert found.draws is None and found.is_vague
    found, _ = distance(-TRUE_DAYS[2:], TRUE_DAYS[2] / 2, "D")
    assert found.draws is None and not found.is_vague


def test_a_run_of_the_second_release_keeps_its_h0_and_is_told_of_the_sheets(tmp_path):
    run = shutil.copytree(DATA / "format_2" / "quasar", tmp_path / "run")
    results, (mean, sd) = load_results(run), expected(run)["rows"]["quasar.H0"]
    hubble = results.quasar["quasar.H0"]
    assert hubble.mean == pytest.approx(mean, abs=0.3 * sd) and hubble.sd < 1.2 * sd
    assert any("no sheet of mass in kappa_ext or lambda_int" in text for text in results.warnings)
