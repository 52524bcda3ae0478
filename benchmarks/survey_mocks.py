"""Raw images of lenses whose slopes come from a known population."""

import numpy as np
from astropy.io import fits

from benchmarks.error_mocks import (
    FINE,
    TELESCOPES,
    optics,
    photographed,
    power_law,
    rng_of,
    true_lens,
)
from slit_hpc.model.grid import PixelGrid
from slit_hpc.simulation.camera import CAMERAS
from slit_hpc.simulation.scene import brightness_for

MEAN, SCATTER = 2.1, 0.15  # of the slope
_SIDE, _PIXEL = 100, 0.1


def write_mock(index, seed, galaxies, folder, exposure=None, clump=None, slope=None):
    """Under a 1.2 m mirror whose PSF is a little wrong, with multipoles. Returns its row.

    Each `exposure` of one lens has other noise. A `clump` has the values of a PJAFFE. A `slope`
    replaces the drawn one.
    """
    from lenstronomy.LensModel.lens_model import LensModel
    from lenstronomy.LightModel.light_model import LightModel

    rng, (camera, *mirror) = rng_of(index, seed), TELESCOPES[0]
    radius, theta_e, snr = rng.uniform([0.15, 1.0, 150], [0.35, 1.6, 600]).tolist()
    mock = power_law(index, seed, galaxies, camera, source_radius=radius, theta_e=theta_e)
    truth = {**mock.truth.parameters, "mass0.gamma": rng.normal(MEAN, SCATTER)}
    truth["mass0.gamma"] = slope or truth["mass0.gamma"]
    given, true = optics(_PIXEL, *mirror, rng)
    grid, noise = PixelGrid.square((_SIDE, _SIDE), _PIXEL), CAMERAS[camera].noise
    lens, keywords = true_lens(truth, rng)
    if clump:
        lens, keywords = LensModel([*lens.lens_model_list, "PJAFFE"]), [*keywords, clump]
    arcs = photographed((lens, keywords), mock.truth.source, grid, true)
    light = {key: truth[f"mass0.{key}"] for key in ("center_x", "center_y")}
    light |= {key: truth[f"mass0.{key}"] + rng.normal(0, 0.05) for key in ("e1", "e2")}
    light |= {"amp": 1, "R_sersic": rng.uniform(0.6, 1.5), "n_sersic": rng.uniform(3, 5)}

    def sersic(x, y):
        return LightModel(["SERSIC_ELLIPSE"]).surface_brightness(x, y, [light])

    galaxy = photographed((LensModel([]), []), sersic, grid, true)
    arcs *= brightness_for(snr, arcs, noise)
    image = arcs + galaxy * rng.uniform(2, 6) * arcs.sum() / galaxy.sum()
    rng = rng if exposure is None else np.random.default_rng([seed, index, exposure])
    image += noise(image) * rng.normal(size=image.shape)
    row = {"name": f"mock{index}", "pixel_scale": _PIXEL, "psf_supersampling": FINE}
    for key, pixels in ("image", image), ("psf", given), ("noise_map", noise(image)):
        row[key] = f"{index}_{key}.fits"
        fits.writeto(folder / row[key], pixels.astype(np.float32), overwrite=True)
    return row, truth
