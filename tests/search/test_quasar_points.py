"""Finding a quasar's images among the peaks of a field."""

import numpy as np
import pytest
from scipy.signal import fftconvolve

from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.observation import Observation
from slit_hpc.search.look import Hints
from slit_hpc.search.quasar_look import quasar_look
from slit_hpc.search.quasar_points import find_points, quasar_among

GRID = PixelGrid.square((72, 72), 0.08)
DOUBLE = [(1.05 + 0.35j, 150), (-0.55 - 0.3j, 70)]
# A cross around a flattened lens whose Einstein radius is 1.1 arcseconds.
QUAD = [(0.95 + 0.62j, 260), (-0.5 + 1.03j, 330), (0.62 - 0.95j, 300), (-0.88 - 0.5j, 160)]
SATELLITE = 0.4 - 0.15j


def moffat(z):
    return (1 + np.abs(z / 0.15) ** 2) ** -3 * 2 * (0.08 / 0.15) ** 2 / np.pi


def field(points, saturation=np.inf, satellite=0.0):
    """A galaxy at the origin, and points whose pixels above `saturation` are masked."""
    x, y = GRID.coordinates()
    z, axis = x + 1j * y, 0.08 * np.arange(-10, 11)
    psf = moffat(axis + 1j * axis[:, None])
    galaxy = 0.1 * np.exp(-6.7 * ((np.hypot(np.abs(z), 0.03) / 0.8) ** 0.29 - 1))
    galaxy += satellite * np.exp(-np.abs(z - SATELLITE) / 0.06)
    image = fftconvolve(galaxy, psf, "same") + sum(flux * moffat(z - at) for at, flux in points)
    noise, mask = np.sqrt(0.02**2 + image / 2000), image < saturation
    image = image + noise * np.random.default_rng(0).normal(size=image.shape)
    return Observation(GRID, image * mask, noise, mask, psf / psf.sum())


def assert_found(observation, images, roles=()):
    points = find_points(observation)
    found = points.positions[quasar_among(observation, points, (0.0, 0.0), roles)] @ [1, 1j]
    assert len(found) == len(images)
    assert max(np.abs(found - place).min() for place, _ in images) < 0.02


@pytest.mark.parametrize("saturation", [35, 12, 3])
def test_images_are_found_though_their_cores_are_masked(saturation):
    observation = field(QUAD, saturation)
    assert not observation.mask.all()
    assert_found(observation, QUAD)


@pytest.mark.parametrize("place", [-1.7 - 0.4j, -1.3 + 0.5j, 0.3 + 1.6j, 1.9 - 1.2j, -0.4 - 1.3j])
@pytest.mark.parametrize("flux", [120, 900])
def test_a_star_beside_a_double_is_no_image(place, flux):
    assert_found(field([*DOUBLE, (place, flux)]), DOUBLE)


@pytest.mark.parametrize("role", [(-0.55, -0.3, "star"), (-1.3, 0.5, "image")])
def test_the_user_may_say_which_point_is_the_star(role):
    other = (-1.3 + 0.5j, 120)
    assert_found(field([*DOUBLE, other]), [DOUBLE[0], other], [role])


@pytest.mark.parametrize(
    ("roles", "expected"), [((), "deflector"), (((0.4, -0.15, "foreground"),), "foreground")]
)
def test_a_faint_galaxy_within_the_ring_gets_a_mass_unless_the_user_objects(roles, expected):
    (look,) = quasar_look([field(QUAD, satellite=2.5)], Hints(roles=roles))
    (found,) = (o for o in look.record.objects if abs(complex(o.x, o.y) - SATELLITE) < 0.1)
    assert found.role == expected
    assert len(look.masses) == 2 + (expected == "deflector")
