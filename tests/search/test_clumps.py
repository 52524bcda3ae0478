"""Clumps are drawn with the right flux however small they are, and their derivatives are true."""

import numpy as np
import pytest

from slit_hpc.model.grid import PixelGrid
from slit_hpc.profiles.galaxy import GALAXY, SHAPE_KEYS, gaussians, shape_slopes
from slit_hpc.search.clumps import DrawnClump, new_clump, patches

X, Y = PixelGrid.square((60, 60), 0.1).coordinates()


def behind_a_sphere():
    z = X + 1j * Y
    beta = z - z / abs(z)
    return patches(beta.real.copy(), beta.imag.copy())


@pytest.mark.parametrize("offset", [0.23, 0.31, 0.4])
def test_a_source_far_smaller_than_a_pixel_gets_its_magnification(offset):
    point = new_clump((offset * 0.8, offset * 0.6), 0.005)
    lensed = DrawnClump(point, behind_a_sphere()).rows[1].sum()
    # Each Gaussian has the flux 2π, and an isothermal sphere magnifies a point by 2 θ_E / β.
    assert lensed * 0.1**2 / (2 * np.pi) == pytest.approx(2 / offset, rel=0.15)


def test_a_clumps_slopes_match_finite_differences():
    clump, fluxes = np.array([0.2, -0.1, np.log(0.08), 0.2, -0.3]), np.array([1.0, 0.0, 2.0])
    seen = behind_a_sphere()
    slopes = DrawnClump(clump, seen).slopes(fluxes)
    for slope, step in zip(slopes, 1e-6 * np.eye(5), strict=True):
        above, below = (fluxes @ DrawnClump(clump + s, seen).rows for s in (step, -step))
        assert slope == pytest.approx((above - below) / 2e-6, abs=1e-4 * abs(slope).max())


def test_a_galaxys_slopes_match_finite_differences():
    rng, keys, x, y = (
        np.random.default_rng(0),
        ("center_x", "center_y", *SHAPE_KEYS),
        X.ravel(),
        Y.ravel(),
    )
    values = {**GALAXY.defaults, **dict(zip(keys, rng.uniform(-0.4, 0.4, 10), strict=True))}
    fluxes = rng.random(24)
    slopes = shape_slopes(x, y, values, fluxes[:, None] * gaussians(x, y, **values))
    for slope, key in zip(slopes, keys, strict=True):
        above, below = (
            fluxes @ gaussians(x, y, **{**values, key: values[key] + s}) for s in (1e-6, -1e-6)
        )
        assert slope == pytest.approx((above - below) / 2e-6, abs=1e-5 * abs(slope).max())
