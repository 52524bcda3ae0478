"""Mocks in several bands, traced by lenstronomy under GalSim's optics."""

from dataclasses import replace

import numpy as np

from benchmarks.error_mocks import FINE, optics, photographed, power_law, rng_of, true_lens, widened
from slit_hpc import job_from_arrays
from slit_hpc.model.grid import PixelGrid
from slit_hpc.simulation.camera import CAMERAS
from slit_hpc.simulation.scene import brightness_for

# The pixel in arcseconds, the wavelength in nm, and the power of the galaxy's picture, by which
# its knots stand out more in the blue.
_BANDS = {"blue": (0.04, 555, 1.2), "green": (0.05, 675, 1.0), "red": (0.065, 814, 0.8)}
_FIELD, _SHIFT = 5.2, 0.08  # arcseconds: the side, and the rms by which a band is misplaced


def three_bands(index, seed, galaxies, depths=(1, 1, 1)):
    """Each is turned, shifted unknown to the fit, and has that share of one signal-to-noise.

    Returns the job, its true parameters, and the true source in each band.
    """
    rng, noise = rng_of(index, seed), CAMERAS["acs"].noise
    radius, theta_e, snr = rng.uniform([0.15, 0.9, 80], [0.35, 1.45, 300]).tolist()
    mock = power_law(index, seed, galaxies, "acs", source_radius=radius, theta_e=theta_e)
    truth, tables, sources = dict(mock.truth.parameters), [], []
    for number, (name, depth) in enumerate(zip(_BANDS, depths, strict=False)):
        pixel, wavelength, power = _BANDS[name]
        side, turn = round(_FIELD / pixel), rng.uniform(0, 2 * np.pi)
        matrix = pixel * np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
        shift = tuple(rng.normal(0, _SHIFT, 2) * bool(number))
        truth |= {f"data{number}.offset_x": shift[0], f"data{number}.offset_y": shift[1]}
        psf = optics(pixel, 2.4, 0.33, wavelength, rng)[0]

        def source(x, y, power=power):
            return mock.truth.source(x, y).clip(0) ** power

        arcs = photographed(true_lens(truth), source, PixelGrid((side, side), matrix, shift), psf)
        arcs *= (factor := brightness_for(depth * snr, arcs, noise))
        sources.append(lambda x, y, source=source, factor=factor: factor * source(x, y))
        image = arcs + noise(arcs) * rng.normal(size=arcs.shape)
        data = {"name": name, "image": image, "psf": psf, "noise_map": noise(image)}
        region = [{"shape": "circle", "radius": _FIELD / 2}]
        tables.append(data | {"pixel_matrix": matrix, "psf_supersampling": FINE, "region": region})
    mass = [{"profile": "SIS", "theta_E": theta_e}]
    images = job_from_arrays(**tables[0], mass=mass, further_images=tables[1:])
    return replace(images, mass=widened(mock.job).mass), truth, sources


def alone(job, label, values):
    """The job of one of its images, at the offset that `values` hold."""
    band = job.bands[label]
    offsets = {key: values.get(f"{label}.{key}", 0.0) for key in ("offset_x", "offset_y")}
    light = tuple(replace(c, bands=()) for c in job.lens_light if band.shows(c))
    moved = replace(band, settings=replace(band.settings, **offsets))
    return replace(job, lens_light=light).with_bands([moved])
