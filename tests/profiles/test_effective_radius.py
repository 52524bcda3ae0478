"""The effective Einstein radius, against closed forms and against lenstronomy's Hessian."""

import math

import numpy as np
import pytest
from scipy import ndimage

from slit_hpc.model.parameters import ComponentValues
from slit_hpc.profiles.lens import Lens
from tests.profiles.lenses import galaxy, lens_model


def sis(theta_E, x=0.0, y=0.0):
    return ComponentValues("", "SIS", {"theta_E": theta_E, "center_x": x, "center_y": y})


def nfw(alpha, x=0.0, y=0.0):
    return ComponentValues("", "NFW", {"Rs": 10.0, "alpha_Rs": alpha, "center_x": x, "center_y": y})


LENSES = {
    "one flat galaxy": (galaxy(e1=0.45), 3.0),
    "a satellite on the ring": ([*galaxy(), sis(0.15, 0.9, 0.9)], 2.2),
    "a satellite apart": ([*galaxy(), sis(0.15, 0.0, 2.6)], 3.5),
    "a larger neighbour apart": ([sis(0.3), sis(2.0, 6.0)], 1.0),
    "a merged pair": ([sis(1.0, -1.0), sis(0.8, 1.4, 0.3)], 3.5),
    "a bent chain": ([sis(0.4), sis(0.5, 1.5), sis(0.5, 2.4, 1.3), sis(0.4, 1.9, 2.8)], 4.5),
    "a halo on no galaxy": ([sis(0.7, 1.0, 1.0), nfw(4.0, -1.0), sis(0.5, -2.0, 1.5)], 8.0),
    "a cluster": ([sis(1.0, 3.0), nfw(30.0), sis(1.5, -20.0, 15.0)], 45.0),
}


@pytest.mark.parametrize(("mass", "extent"), LENSES.values(), ids=LENSES)
def test_the_radius_is_that_of_the_pixels_within_lenstronomys_curve(mass, extent):
    model, kwargs = lens_model(mass)
    axis = np.linspace(-extent, extent, 300)
    x, y = (c.ravel() for c in np.meshgrid(axis, axis))
    xx, xy, _, yy = model.hessian(x, y, kwargs)
    inside = (xx + yy) / 2 + np.hypot((xx - yy) / 2, xy) > 1
    regions = ndimage.label(ndimage.binary_fill_holes(inside.reshape(300, 300)))[0].ravel()
    main = regions[np.hypot(x - kwargs[0]["center_x"], y - kwargs[0]["center_y"]).argmin()]
    expected = math.sqrt((regions == main).sum() / math.pi) * (axis[1] - axis[0])
    assert Lens(tuple(mass)).effective_einstein_radius() == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("theta_E", np.geomspace(0.05, 60, 9))
def test_a_sheared_sphere_has_its_closed_form_at_any_size(theta_E):
    """Its curve is r = θ_E (1 − γ cos 2φ) / (1 − γ²)."""
    shear = ComponentValues("", "SHEAR", {"gamma1": 0.12, "gamma2": -0.16})
    radius = Lens((shear, sis(theta_E, 3.0, -2.0))).effective_einstein_radius()
    assert radius == pytest.approx(theta_E * math.sqrt(1 + 0.2**2 / 2) / (1 - 0.2**2), rel=1e-5)


def test_the_radius_is_smooth_as_a_satellite_moves_along_the_ring():
    steps = np.linspace(-1, 1, 40)
    lenses = (Lens((*galaxy(), sis(0.15, 0.9 + 0.1 * s, 0.9))) for s in steps)
    radii = [lens.effective_einstein_radius() for lens in lenses]
    assert np.std(radii - np.polyval(np.polyfit(steps, radii, 3), steps)) < 1e-4


def test_another_centre_picks_another_curve():
    lens = Lens((sis(1.0), sis(0.3, 50.0)))
    assert lens.effective_einstein_radius((50.0, 0.0)) == pytest.approx(0.3, rel=0.02)
    assert math.isnan(lens.effective_einstein_radius((25.0, 0.0)))


def test_a_lens_with_no_closed_curve_has_no_radius():
    sheet = ComponentValues("", "CONVERGENCE", {"kappa": 1.1})
    for mass in (), (nfw(0.05),), (sis(0.0),), (sis(1.0), sheet):
        assert math.isnan(Lens(mass).effective_einstein_radius())
