"""Crowded mocks: their truth against lenstronomy, and against their own pixels."""

import json
from functools import cache

import numpy as np
import pytest
from astropy.io import fits

from slit_hpc import simulate_lens
from slit_hpc.simulation.choices import CROWDS
from slit_hpc.simulation.crowded.light import Glow
from tests.profiles.lenses import lens_model


@cache
def mock_of(kind, bands=1):
    return simulate_lens(seed=1, crowded=kind, bands=bands)


def with_role(mock, role):
    return [each for each in mock.truth.objects if each["role"] == role]


def near(mock, image, found, radius=0.25):
    x, y = mock.job.observation.grid.coordinates()
    return image[np.hypot(x - found["x"], y - found["y"]) < radius].sum()


@pytest.mark.parametrize("kind", CROWDS)
def test_the_listed_images_come_from_one_point_and_lie_across_the_lens(kind):
    mock = mock_of(kind)
    model, kwargs = lens_model(mock.truth.lens.deflectors)
    x, y = np.array([[image["x"], image["y"]] for image in with_role(mock, "image")]).T
    assert np.ptp(model.ray_shooting(x, y, kwargs), axis=1).max() < 1e-4
    assert np.hypot(x - x[:, None], y - y[:, None]).max() > mock.summary["effective_theta_E"]
    observation = mock.job.observation
    left = (observation.image - mock.truth.lens_light) / observation.noise
    assert sum(near(mock, left, image) > 20 for image in with_role(mock, "image")) >= 2
    count = len(with_role(mock, "deflector"))
    assert (
        count >= {"satellite": 2, "pair": 2, "group": 3}[kind] if kind in CROWDS[:3] else count == 1
    )


def test_all_that_the_truth_leaves_is_correlated_noise_and_the_listed_defects():
    mock = mock_of("field")
    observation = mock.job.observation
    left = 1.3 * (observation.image - mock.truth.image) / observation.noise
    x, y = observation.grid.coordinates()
    for hit in with_role(mock, "defect"):
        assert near(mock, left, hit, 0.12) > 8
        left[np.hypot(x - hit["x"], y - hit["y"]) < 0.25] = 0
    left[observation.image == observation.image.max()] = 0  # which may be saturated
    assert left.std() == pytest.approx(1, abs=0.05) and np.abs(left).max() < 5.5
    assert 0.2 < np.corrcoef(left[1:].ravel(), left[:-1].ravel())[0, 1] < 0.42


@pytest.mark.parametrize(("index", "arms"), [(1.0, 0.6), (2.5, 0.0)])
def test_a_galaxy_has_its_stated_flux(index, arms):
    glow = Glow(0.1j, 0.2 + 0.1j, 0.4, index, 0.1, 0.01, 3.0, 1.0, arms, 2.5)
    x, y = np.meshgrid(*2 * [np.arange(-6, 6, 0.02) + 0.007])
    assert glow(x, y).sum() * 0.02**2 == pytest.approx(3.0, rel=0.03)


def test_further_bands_leave_the_first_alone_and_show_the_true_colours():
    one, two = mock_of("pair"), mock_of("pair", 2)
    assert np.array_equal(one.job.observation.image, two.job.observation.image)
    assert [band.name for band in two.job.images] == ["VIS", "NIR_H"]
    visible, infrared = (band.observation.image.sum() for band in two.job.images)
    arcs = two.truth.lensed_source.sum()
    galaxies = with_role(two, "deflector") + with_role(two, "foreground") + with_role(two, "star")
    fluxes = [10 ** (-0.4 * each["magnitude"]) for each in galaxies]
    colour = np.average([10 ** (0.6 * each["redness"]) for each in galaxies], weights=fluxes)
    expected = (visible - arcs) * colour + arcs * 10 ** (0.6 * two.traits["source_redness"])
    assert infrared == pytest.approx(expected, rel=0.2) and infrared > 2 * visible


def test_the_command_writes_raw_images_and_the_truth(cli, tmp_path):
    done = cli("simulate", "--crowded", "pair", "--seed", 1, "--bands", 2, "--out", tmp_path)
    truth, mock = json.loads((tmp_path / "truth.json").read_text()), mock_of("pair", 2)
    assert truth == mock.summary and f"{truth['effective_theta_E']:.4f}" in done.stdout
    assert [mass["profile"] for mass in truth["masses"][:2]] == ["EPL", "SHEAR"]
    for prefix, band in zip(("", "NIR_H_"), mock.job.images, strict=True):
        assert np.array_equal(
            fits.getdata(tmp_path / f"{prefix}image.fits"), band.observation.image
        )
    assert not (tmp_path / "job.toml").exists()
