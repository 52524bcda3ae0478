"""Mocks of lensed quasars, traced by lenstronomy under GalSim's optics.

The PSF that comes with each is binned to the camera's pixels, which undersample it. The true one
is wider, stretched, and has other aberrations. The lens has multipoles, the images are microlensed,
and each lies 5 milliarcseconds off its place along each axis.
"""

from typing import NamedTuple

import numpy as np
from astropy.io import fits
from scipy.signal import fftconvolve

from benchmarks.error_mocks import FINE, TELESCOPES, photographed, rng_of, true_lens
from slit_hpc.data.psf.kernel import fine_position
from slit_hpc.model.grid import PixelGrid
from slit_hpc.simulation.camera import CAMERAS
from slit_hpc.simulation.galaxies import galaxy
from slit_hpc.simulation.population import draw_lens, draw_lens_light
from slit_hpc.simulation.scene import brightness_for

REDSHIFTS = 0.5, 2.0
_FIELD, _STAMP, _TRUE_STAMP = 7.0, 21, 41  # arcseconds; and pixels of the given and the true PSF
_ASTROMETRY, _MICROLENSING = 0.005, 0.25  # arcseconds, and in the logarithm of a flux
_DELAY_ERROR = 0.01, 0.3  # as a share of the longest, and at least so many days


class QuasarMock(NamedTuple):
    image: np.ndarray
    noise: np.ndarray
    psf: np.ndarray
    pixel: float
    truth: dict  # of the mass, and "distance" in Mpc
    images: np.ndarray  # a row of x, y, flux and measured arrival time for each
    delay_error: float  # of each arrival time
    host: np.ndarray  # its image
    galaxy: np.ndarray


def quasar(index, seed, galaxies):
    """Two of three are quads. The quasar has 1 to 10 times the flux of its host's arcs."""
    from lenstronomy.LightModel.light_model import LightModel

    rng, (name, *mirror) = rng_of(index, seed), TELESCOPES[index % len(TELESCOPES)]
    camera = CAMERAS[name]
    pixel, side = camera.pixel_scale, max(round(_FIELD / camera.pixel_scale), 72)
    grid = PixelGrid.square((side, side), pixel)
    radius, theta_e, snr, ratio = rng.uniform([0.15, 0.9, 80, 0], [0.35, 1.4, 400, 1]).tolist()
    kind = "double" if index // 3 % 3 == 2 else "quad"
    images = ()
    while len(images) != (2 if kind == "double" else 4):  # as multipoles may change their number
        lens, beta = draw_lens("EPL", kind, theta_e, rng)
        mass = lens.deflectors
        truth = {f"{s.label}.{k}": float(v) for s in mass for k, v in s.values.items()}
        lens = true_lens(truth, rng)
        truth["distance"], images = _images(lens, beta, rng)
    given, true = _optics(pixel, *mirror, rng)
    psf = _drawn(true, FINE * _TRUE_STAMP, pixel / FINE, method="no_pixel")
    source = galaxy(str(galaxies[index % len(galaxies)]), rng).placed(beta, radius, index)
    host = photographed(lens, source, grid, psf)
    host *= brightness_for(snr, host, camera.noise)
    x, y = PixelGrid.square((3 * FINE * side,) * 2, pixel / (3 * FINE)).coordinates()
    shape = {"amp": 1, **draw_lens_light(mass[0], rng).values}
    light = LightModel(["SERSIC_ELLIPSE"]).surface_brightness(x, y, [shape])
    light = fftconvolve(_binned(light, 3), psf, "same")
    light = _binned(light, FINE)
    light *= rng.uniform(2, 6) * host.sum() / light.sum()
    total = host + light
    images[:, 2] *= 10**ratio * host.sum() / images[:, 2].sum()
    for x, y, flux, _ in images:
        total += flux * _drawn(true, side, pixel, offset=(x / pixel, y / pixel))
    image = total + camera.noise(total) * rng.normal(size=total.shape)
    error = max(_DELAY_ERROR[0] * np.ptp(images[:, 3]), _DELAY_ERROR[1])
    images[:, 3] += rng.normal(0, error, len(images))
    given = _drawn(given, _STAMP, pixel)
    return QuasarMock(image, camera.noise(image), given, pixel, truth, images, error, host, light)


def save(mock, folder):
    """Returns the words that `init` takes for it."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"{name}.fits" for name in ("image", "psf", "noise")]
    for path, pixels in zip(paths, (mock.image, mock.psf, mock.noise), strict=True):
        fits.writeto(path, pixels, overwrite=True)
    return [*paths[:2], "--noise-map", paths[2], "--pixel-scale", mock.pixel, "--quasar"]


def _images(lens, beta, rng):
    """The time-delay distance of a random Hubble constant, and the rows of `QuasarMock.images`."""
    from astropy.cosmology import FlatLambdaCDM
    from lenstronomy.Cosmo.lens_cosmo import LensCosmo
    from lenstronomy.LensModel.Solver.lens_equation_solver import LensEquationSolver

    model, keywords = lens
    solver = LensEquationSolver(model)
    x, y = solver.image_position_from_source(*beta, keywords, min_distance=0.02, search_window=6)
    mu = np.abs(model.magnification(x, y, keywords))
    x, y, mu = np.array([x, y, mu])[:, mu > 0.05]
    cosmos = LensCosmo(*REDSHIFTS, FlatLambdaCDM(rng.uniform(60, 80), 0.3))
    days = cosmos.time_delay_units(model.fermat_potential(x, y, keywords, *beta))
    places = np.column_stack([x, y]) + rng.normal(0, _ASTROMETRY, (len(x), 2))
    return float(cosmos.ddt), np.c_[places, mu * rng.lognormal(0, _MICROLENSING, len(x)), days]


def _optics(pixel, diameter, obscured, wavelength, rng):
    import galsim

    def blurred(aberrations):
        pupil = {"lam": wavelength, "diam": diameter, "obscuration": obscured, "nstruts": 4}
        mirror = galsim.OpticalPSF(**pupil, aberrations=[0, 0, 0, 0, *aberrations])
        return galsim.Convolve(mirror, galsim.Gaussian(sigma=0.35 * pixel))

    shared, unshared = rng.normal(0, [[0.02], [0.015]], (2, 5))  # in waves
    stretch = {"g": rng.uniform(0.01, 0.04), "beta": rng.uniform(0, 180) * galsim.degrees}
    true = blurred(shared + unshared).dilate(rng.uniform(1.03, 1.1)).shear(**stretch)
    return _centred(blurred(shared), pixel), _centred(true, pixel)


def _centred(psf, pixel):
    """On its core, as a stack of stars is. No image can show where else its origin lies."""
    side = FINE * _STAMP
    row, column = fine_position(_drawn(psf, side, pixel / FINE, method="no_pixel"))
    return psf.shift((side // 2 - column) * pixel / FINE, (side // 2 - row) * pixel / FINE)


def _drawn(profile, side, pixel, **options):
    return profile.drawImage(nx=side, ny=side, scale=pixel, **options).array.astype(float)


def _binned(image, factor):
    return image.reshape(2 * (len(image) // factor, factor)).mean(axis=(1, 3))
