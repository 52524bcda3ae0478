"""The mocks of `error_bars`, each as a job and its true parameters."""

from dataclasses import replace

import numpy as np

from slit_hpc import job_from_arrays
from slit_hpc.data.noise.sky import measure_sky
from slit_hpc.model.components import Component, Free
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job_tables import Multipoles
from slit_hpc.simulation.camera import CAMERAS
from slit_hpc.simulation.scene import brightness_for
from slit_hpc.simulation.suite import make_mock

FINE = 5  # pixels of a telescope's PSF to one of its camera
_PSF_SIDE = 21
# The camera's name, the mirror in metres, its obscured share, and the wavelength in nm.
TELESCOPES = (("wfpc2", 1.2, 0.3, 750), ("ir", 2.4, 0.33, 1550), ("acs", 2.4, 0.33, 800))
_HALF_WIDTHS = {"mass0.gamma": 0.6}  # of the priors, about the start; 0.2 for the others


def faint(index, seed, galaxies):
    """Real galaxies at a total signal-to-noise of 30 to 150, with a free slope."""
    radius, theta_e, snr = rng_of(index, seed).uniform([0.1, 0.9, 30], [0.25, 1.5, 150]).tolist()
    choices = {"source_radius": radius, "theta_e": theta_e, "snr": snr, "pixels": 104}
    mock = power_law(index, seed, galaxies, "acs", renderer="lenstronomy", **choices)
    return widened(mock.job), mock.truth.parameters


def bright(index, seed, galaxies, **choices):
    """The suite of `calibrate`."""
    mock = make_mock(index, seed, galaxies, renderer="mixed", **choices)
    return mock.job, mock.truth.parameters


def gaussians(index, seed, galaxies):
    """A Sérsic galaxy, fitted by Gaussians of a free shape and centre."""
    job, truth = bright(index, seed, galaxies, lens_light=True)
    shape = {k: job.lens_light[0].parameters[k] for k in ("e1", "e2", "center_x", "center_y")}
    widths = {"sigma_min": 0.01, "sigma_max": 4.0}
    light = Component("MULTI_GAUSSIAN_ELLIPSE", {**widths, **shape}, {"n_gaussians": 15})
    return replace(job, lens_light=(light,)), truth


def starlets(index, seed, galaxies):
    """The same galaxy, fitted by pixels."""
    job, truth = bright(index, seed, galaxies, lens_light=True)
    return replace(job, lens_light=(Component("STARLETS", {}, {"n_scales": 6}),)), truth


def correlated(index, seed, galaxies):
    """Resampled images, whose noise the fit has to measure on the sky."""
    job, truth = bright(index, seed, galaxies, noise="resampled", pixels=100)
    observation = job.observation
    sky = measure_sky(observation.image, observation.noise, np.ones(observation.mask.shape, bool))
    observation = replace(
        observation, noise=observation.noise * sky.rms, correlation=sky.correlation
    )
    return job.with_observation(observation), truth


def telescope(index, seed, galaxies):
    """GalSim's optics, 3 to 4% wider than the job's and astigmatic, and multipoles of 1% rms."""
    rng, (name, *mirror) = rng_of(index, seed), TELESCOPES[index % len(TELESCOPES)]
    camera = CAMERAS[name]
    radius, theta_e, snr = rng.uniform([0.2, 1.0, 250], [0.4, 1.45, 600]).tolist()
    choices = {"source_radius": radius, "theta_e": theta_e}
    side = max(round(5.2 / camera.pixel_scale), 52)
    mock = power_law(index, seed, galaxies, name, pixels=side, **choices)
    given, true = optics(camera.pixel_scale, *mirror, rng)
    arcs = _photographed(mock, true, side, camera.pixel_scale, rng)
    arcs *= brightness_for(snr, arcs, camera.noise)
    image = arcs + camera.noise(arcs) * rng.normal(size=arcs.shape)
    observation = job_from_arrays(
        image,
        given,
        mass=[{"profile": "SIS", "theta_E": theta_e}],
        pixel_scale=camera.pixel_scale,
        noise_map=camera.noise(image),
        psf_supersampling=FINE,
        psf_error=True,
    ).observation
    job = replace(widened(mock.job).with_observation(observation), multipoles=Multipoles())
    return job, mock.truth.parameters


def rng_of(index, seed):
    return np.random.default_rng([seed, index, 99])


def power_law(index, seed, galaxies, camera, **choices):
    source = str(galaxies[index % len(galaxies)])
    return make_mock(index, seed, galaxies, source=source, lens="EPL", camera=camera, **choices)


def widened(job):
    halves = {name: _HALF_WIDTHS.get(name, 0.2) for name in job.free()}
    priors = {
        k: Free(p.value, p.value - halves[k], p.value + halves[k]) for k, p in job.free().items()
    }
    return job.with_parameters(priors)


def optics(pixel, diameter, obscured, wavelength, rng):
    """The PSF that the job gets and the true one, on fine pixels and with no pixel response."""
    import galsim

    aberrations = [0, 0, 0, 0, *rng.normal(0, 0.03, 5)]
    mirror = galsim.OpticalPSF(
        lam=wavelength, diam=diameter, obscuration=obscured, nstruts=4, aberrations=aberrations
    )
    given = galsim.Convolve(mirror, galsim.Gaussian(sigma=0.35 * pixel))
    stretch = {"g": rng.uniform(0.01, 0.03), "beta": rng.uniform(0, 180) * galsim.degrees}
    true = given.dilate(rng.uniform(1.03, 1.04)).shear(**stretch)
    side = FINE * _PSF_SIDE
    drawn = (
        p.drawImage(nx=side, ny=side, scale=pixel / FINE, method="no_pixel") for p in (given, true)
    )
    return [image.array.astype(float) / image.array.sum() for image in drawn]


def _photographed(mock, psf, side, pixel, rng):
    lens = true_lens(mock.truth.parameters, rng)
    return photographed(lens, mock.truth.source, PixelGrid.square((side, side), pixel), psf)


def true_lens(truth, rng=None):
    """lenstronomy's model and its keywords. With `rng`, it has multipoles of 1% rms."""
    from lenstronomy.LensModel.lens_model import LensModel

    galaxy, shear = (
        {k.partition(".")[2]: v for k, v in truth.items() if k.startswith(label)}
        for label in ("mass0", "mass1")
    )
    centre = {key: galaxy[key] for key in ("center_x", "center_y")}
    multipoles = [
        {"m": m, "a_m": galaxy["theta_E"] * rng.normal(0, 0.01), "phi_m": rng.uniform(0, np.pi)}
        for m in ((3, 4) if rng else ())
    ]
    lens = LensModel(["EPL_NUMBA", "SHEAR", *["MULTIPOLE"] * len(multipoles)])
    return lens, [galaxy, shear, *(m | centre for m in multipoles)]


def photographed(lens, source, grid, psf):
    """The arcs on a square grid, under a PSF whose pixels are `FINE` times smaller."""
    from scipy.signal import fftconvolve

    side, (model, keywords) = grid.shape[0], lens
    x, y = PixelGrid((2 * FINE * side,) * 2, grid.matrix / (2 * FINE), grid.centre).coordinates()
    beta = model.ray_shooting(x.ravel(), y.ravel(), keywords)
    sky = source(*beta).reshape(2 * (FINE * side, 2)).mean(axis=(1, 3))
    return fftconvolve(sky, psf, "same").reshape(2 * (side, FINE)).mean(axis=(1, 3))
