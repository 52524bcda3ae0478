"""Each object of a field gets its true role, and the galaxies that matter get a mass."""

import math

import numpy as np
import pytest
from lenstronomy.LensModel.lens_model import LensModel
from scipy.signal import fftconvolve

import slit_hpc
from slit_hpc.fit.light.galaxy_shape import Galaxy, fit_galaxies
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.observation import Observation
from slit_hpc.search.first_look import first_look
from slit_hpc.search.lens_finder import LensFinder
from slit_hpc.search.look import Hints
from slit_hpc.search.stars import is_star

GRID, FINE = PixelGrid.square((56, 56), 0.1), PixelGrid.square((168, 168), 0.1 / 3)
X, Y = FINE.coordinates()


def binned(fine):
    return fine.reshape(len(fine) // 3, 3, -1, 3).mean(axis=(1, 3))


def moffat(x, y):
    return (1 + (x * x + y * y) / 0.17**2) ** -3


def blob(x0, y0, radius, n=1.0, q=1.0, at=(X, Y)):
    """A Sérsic profile whose brightness is 1 at its half-light radius."""
    r = np.sqrt(q * (at[0] - x0) ** 2 + (at[1] - y0) ** 2 / q + 1e-4)
    return np.exp(-(2 * n - 1 / 3) * ((r / radius) ** (1 / n) - 1))


def traced(*spheres):
    keys = ("theta_E", "center_x", "center_y")
    masses = [dict(zip(keys, sphere, strict=True)) for sphere in spheres]
    shear = {"gamma1": 0.04, "gamma2": -0.03}
    return LensModel(["SIS"] * len(masses) + ["SHEAR"]).ray_shooting(X, Y, [*masses, shear])


def observed(sky, sharp=0, seed=0, ceiling=np.inf):
    psf = moffat(*PixelGrid.square((51, 51), 0.1 / 3).coordinates())
    image = binned(fftconvolve(sky, psf / psf.sum(), "same") + sharp)
    noise = np.sqrt(1 + image.clip(0) / 50)
    image = np.minimum(image + noise * np.random.default_rng(seed).normal(size=GRID.shape), ceiling)
    return Observation(
        GRID, image, noise, np.ones(GRID.shape, bool), binned(psf) / binned(psf).sum()
    )


def role_at(record, x, y):
    nearest = min(record.objects, key=lambda each: math.hypot(each.x - x, each.y - y))
    return nearest.role if math.hypot(nearest.x - x, nearest.y - y) < 0.2 else None


@pytest.mark.parametrize(
    ("sky", "peak", "expected"),
    [(0 * X, 300, True), (0 * X, 1e5, True), (200 * blob(0.33, 0.2, 0.15, 3), 0, False)],
    ids=["star", "saturated star", "compact galaxy"],
)
def test_a_star_is_told_from_a_galaxy(sky, peak, expected):
    observation = observed(sky, peak * moffat(X - 0.33, Y - 0.2), ceiling=5000)
    assert is_star(observation, (0.3, 0.25)) is expected


def test_blended_galaxies_keep_their_places_shapes_and_light():
    lights = 8 * blob(-0.25, 0, 0.7, 3, 0.6), 12 * blob(0.35, 0.2, 0.3, 2)
    observation = observed(sum(lights))
    starts = [Galaxy.at((-0.2, 0.05), 3.0), Galaxy.at((0.3, 0.25), 1.0)]
    flat, other = fit_galaxies(observation, starts)
    assert [*flat.centre, *other.centre] == pytest.approx([-0.25, 0, 0.35, 0.2], abs=0.01)
    assert flat.ellipticity(0.7) == pytest.approx((0.25, 0), abs=0.04)
    assert other.light(observation).sum() == pytest.approx(lights[1].sum() / 9, rel=0.2)


@pytest.mark.slow
def test_a_satellite_on_the_ring_gets_its_mass_and_a_star_gets_none():
    rays = traced((1.1, 0, 0), (0.15, -0.5, 1.15))
    arcs = 25 * blob(0.01, 0.18, 0.12, q=0.7, at=rays)
    sky = 25 * blob(0, 0, 0.8, 3.5) + 30 * blob(-0.5, 1.15, 0.15, 2) + arcs
    (look,) = first_look([observed(sky, 3000 * moffat(X - 1.9, Y + 1.3))], Hints())
    main, _, satellite = (
        mass.parameters["theta_E"].value if n != 1 else 0
        for n, mass in enumerate(look.masses.values())
    )
    assert (main, satellite) == pytest.approx((1.1, 0.15), abs=0.05)
    assert (role_at(look.record, -0.5, 1.15), role_at(look.record, 1.9, -1.3)) == (
        "deflector",
        "star",
    )


@pytest.mark.slow
def test_two_blobs_are_one_source_only_if_they_share_a_colour():
    arcs = 12 * blob(0.55, 0.1, 0.07, at=traced((1.2, 0, 0)))
    galaxy, outer, inner = 6 * blob(0, 0, 0.6, 3), arcs * (X > 0), arcs * (X < 0)

    def score(*inner_factors):
        bands = [observed(galaxy + outer + f * inner, seed=n) for n, f in enumerate(inner_factors)]
        return LensFinder(bands, (0.0, 0.0), True).scenes(1.2)[0].score

    assert score(1, 1) > 1.5 * score(2, 0)


@pytest.mark.slow
def test_an_inner_image_is_not_taken_for_a_galaxy_that_is_not_there():
    arcs = 10 * blob(0.5, 0.2, 0.1, at=traced((0.9, 0, 0)))
    (look,) = first_look([observed(arcs)], Hints())
    assert not look.arcs.galaxies and look.theta_E == pytest.approx(0.9, rel=0.07)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["satellite", "pair"])
def test_a_crowded_mock_is_fitted_from_raw_pixels(kind, tmp_path, cli, undrawn):
    mock = slit_hpc.simulate_lens(seed={"satellite": 10, "pair": 1}[kind], crowded=kind)
    cli(
        "simulate",
        "--crowded",
        kind,
        "--seed",
        {"satellite": 10, "pair": 1}[kind],
        "--out",
        tmp_path,
    )
    files = tmp_path / "image.fits", tmp_path / "psf.fits", "--noise-map", tmp_path / "noise.fits"
    cli("init", *files, "--out", tmp_path)
    job = slit_hpc.load_job(tmp_path / "job.toml")
    assert "Faber & Jackson" in job.text and job.free()["mass2.theta_E"].sd
    for each in mock.truth.objects:
        if each["role"] == "deflector":
            assert role_at(job.search, each["x"], each["y"]) == "deflector"
    fit = cli("optimize", tmp_path / "job.toml", "--json").json
    radius = fit["derived"]["lens.effective_theta_E"]["value"]
    assert fit["grade"] == "A" and radius == pytest.approx(
        mock.summary["effective_theta_E"], rel=0.03
    )
