"""Bands of known shifts, whose objects differ in colour, are brought into line."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage

from slit_hpc.inversion.exposure import exposures_of
from slit_hpc.model.components import Free
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.observation import Observation
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.search.alignment import aligned, register
from tests.band_helpers import lens_mock, named

NO_HINTS = SimpleNamespace(centre=None, theta_E=None, lens_light=None)
FINE = 3  # cells along a pixel's side, on which the sky is drawn


def sky(z, galaxy=0, arcs=0, quasar=0, neighbours=0, radius=0.8):
    """The brightness at z = x + iy, in units of the noise, from each kind of object's peak."""

    def lump(place, size):
        return np.exp(-np.abs(z - place) / size)

    angle, ring = np.angle(z), np.exp(-0.5 * ((np.abs(z) - radius) / 0.06) ** 2)
    return (
        galaxy * np.exp(-4 * (np.hypot(z.real + 0.3 * z.imag, 1.2 * z.imag) / 0.7) ** 0.5)
        + arcs
        * ring
        * (np.exp(8 * (np.cos(angle - 0.6) - 1)) + 0.5 * np.exp(30 * (np.cos(angle + 2.4) - 1)))
        + quasar
        * sum(
            f * lump(radius * np.exp(1j * a), 0.012)
            for f, a in [(1, 0.3), (0.8, 1.2), (0.5, 3), (0.3, 4.6)]
        )
        + neighbours * (lump(1.9 + 0.8j, 0.15) + lump(-0.7 - 1.6j, 0.1) + lump(-2 + 1.3j, 0.25))
    )


def band(seed, shift=(0, 0), pixel=0.05, turn=0.0, fwhm=0.12, hits=0, **objects):
    """An image whose pixels lie `shift` from where its grid says, with so many cosmic rays."""
    rng, side, (cos, sin) = (
        np.random.default_rng(seed),
        round(6 / pixel),
        (np.cos(turn), np.sin(turn)),
    )
    grid = PixelGrid((side, side), pixel * np.array([[cos, -sin], [sin, cos]]))
    x, y = PixelGrid((FINE * side,) * 2, grid.matrix / FINE, shift).coordinates()
    sigma = fwhm / 2.355 / pixel
    fine = ndimage.gaussian_filter(sky(x + 1j * y, **objects), FINE * sigma)
    clean = fine.reshape(side, FINE, side, FINE).mean(axis=(1, 3))
    noise = np.sqrt(1 + clean / 20)
    image = clean + noise * rng.normal(size=clean.shape)
    for row, column in rng.integers(0, side, (hits, 2)):
        image[row, column : column + rng.integers(1, 4)] += rng.uniform(30, 500)
    psf = np.exp(-0.5 * (np.hypot(*np.mgrid[-7:8, -7:8]) / np.hypot(sigma, 0.29)) ** 2)
    return Observation(grid, image, noise, np.ones(grid.shape, bool), psf / psf.sum())


RED = {"galaxy": 600, "arcs": 5}
CASES = {
    "a faint galaxy under bright arcs": (RED, {"galaxy": 60, "arcs": 40}),
    "other pixels, turned": (
        RED,
        {"galaxy": 200, "arcs": 20, "pixel": 0.1, "fwhm": 0.25, "turn": 0.7},
    ),
    "cosmic rays": (RED | {"hits": 150}, {"galaxy": 150, "arcs": 10, "hits": 150}),
    "no galaxy": ({"arcs": 30}, {"arcs": 10, "turn": 2.0}),
    "a quasar": ({"galaxy": 300, "quasar": 3e4}, {"quasar": 1e5, "pixel": 0.04, "fwhm": 0.08}),
    "a crowd": (RED | {"neighbours": 900}, {"galaxy": 40, "arcs": 30, "neighbours": 300}),
}


@pytest.mark.parametrize("case", CASES)
def test_a_known_shift_is_found(case):
    (red, blue), shift = CASES[case], (0.52, -0.41)
    (first, second), _ = register([band(1, **red), band(2, shift, **blue)], NO_HINTS)
    assert first.shift == (0, 0) and second.shift == pytest.approx(shift, abs=0.015)
    assert 0.03 <= second.error <= 0.05


@pytest.mark.parametrize("radius", [0.5, 0.8])
def test_a_blue_arc_is_not_laid_on_a_red_galaxy(radius):
    bands = band(1, galaxy=600), band(2, (0.05, 0.0), arcs=60, radius=radius)
    assert register(bands, NO_HINTS)[0][1] == ((0, 0), None, "")


def test_the_band_with_the_galaxy_leads_and_a_blank_one_stays():
    bands = band(1, (0.2, 0.1), galaxy=80, arcs=60), band(2, hits=100), band(3, (-0.1, 0.3), **RED)
    placings, lead = register(bands, NO_HINTS)
    assert lead == 2 and placings[2].shift == pytest.approx((-0.3, 0.2), abs=0.015)
    assert placings[1] == ((0, 0), None, "")


def test_a_jobs_offset_starts_where_the_light_matches_and_not_the_masks():
    bands = band(1, **RED | {"arcs": 30}), band(2, (0.23, -0.14), galaxy=100, arcs=30, turn=1.0)
    rings = (np.abs(np.hypot(*b.grid.coordinates()) - 1) < 0.6 for b in bands)
    masked = (replace(b, mask=ring) for b, ring in zip(bands, rings, strict=True))
    offset = Free(0.1, prior="gaussian", mean=0.0, sd=0.2)
    job = named(lens_mock().job, *masked, offset_x=offset, offset_y=offset)
    theta = aligned(space := ParameterSpace(job), exposures_of(job))
    assert np.array_equal(theta[:-2], space.start[:-2])
    assert theta[-2:] == pytest.approx((0.23, -0.14), abs=0.02)
