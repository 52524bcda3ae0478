"""The flux of the lens galaxy, and magnitudes."""

import math

import numpy as np

from slit_hpc.inference.likelihood.galaxy_light import SKY, centre_of
from slit_hpc.inversion.blocks import LENS_LIGHT_BLOCKS
from slit_hpc.model.arrays import Array
from slit_hpc.model.observation import Observation
from slit_hpc.model.parameters import ModelValues
from slit_hpc.model.reconstruction import BandFit
from slit_hpc.profiles import galaxy
from slit_hpc.profiles.registry import lookup

_SAME = 0.3  # arcseconds from the main mass, within which light is that galaxy's
_RADII, _ANGLES = np.geomspace(1e-4, 60, 240), 48  # arcseconds
_INSIDE, _OUTSIDE = 0.03, 0.5  # the errors of its light among the fitted pixels, and beyond them


def magnitude(flux: Array, zero_point: float) -> Array:
    """NaN where there is no flux."""
    return zero_point - 2.5 * np.log10(np.where(flux > 0, flux, np.nan))


def lens_flux(seen: Observation, values: ModelValues, fit: BandFit) -> tuple[float, float]:
    """The whole light of the galaxy at the first mass, and its error as a share of that.

    The noise hardly matters beside the profile's doubt, most of which lies beyond the mask.
    """
    if any(s.profile in LENS_LIGHT_BLOCKS for s in values.lens_light):
        assert fit.lens_light is not None
        return float(fit.lens_light.sum()), _INSIDE
    x0, y0 = (values.mass[0].values.get(key, 0.0) for key in ("center_x", "center_y"))
    x, y = (c[seen.mask] for c in seen.grid.shifted(values.shift).coordinates())
    ring = np.outer(_RADII, np.exp(2j * np.pi * np.arange(_ANGLES) / _ANGLES)).ravel()
    means = np.zeros(_RADII.size)
    for label, name, own in values.lens_light:
        if "center_x" in own and math.dist(centre := centre_of(own), (x0, y0)) < _SAME:
            draw = lookup("lens_light", name).function or galaxy.gaussians
            basis = draw(centre[0] + ring.real, centre[1] + ring.imag, **own)
            means += (fit.amplitudes[label] @ basis).reshape(-1, _ANGLES).mean(axis=1)
    # A wide Gaussian over a negative sky is no part of the galaxy.
    means = np.maximum(means + min(float(np.sum(fit.amplitudes.get(SKY, 0))), 0), 0)
    rings = (
        2 * np.pi * means * (_RADII / seen.grid.pixel_scale) ** 2 * np.log(_RADII[1] / _RADII[0])
    )
    beyond, total = rings[np.hypot(x - x0, y - y0).max() < _RADII].sum(), float(rings.sum())
    return total, math.hypot(_INSIDE, _OUTSIDE * beyond / total) if total > 0 else 0.0
