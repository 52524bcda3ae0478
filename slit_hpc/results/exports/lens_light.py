"""The fitted light of the lens before the PSF blurs it, for programs that apply their own.

A GALAXY is sets of Gaussians over a level of sky. Its departures from them, and pixelated lens
light, were fitted with the PSF applied, so they are deconvolved.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal
from scipy.sparse.linalg import LinearOperator, lsqr

from slit_hpc.likelihood.galaxy_light import SKY, centre_of, cusp_sides
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.observation import Observation
from slit_hpc.model.parameters import ComponentValues, ModelValues
from slit_hpc.model.picture import Picture
from slit_hpc.model.reconstruction import BandFit
from slit_hpc.operators.psf import Convolution
from slit_hpc.operators.rays import Rays
from slit_hpc.profiles import galaxy
from slit_hpc.profiles.registry import lookup

_BILINEAR = np.array([1, 6, 1]) / 8  # a pixel's mean of a `Picture`, along each axis
_DAMPING, _ITERATIONS = 0.01, 200  # of the deconvolution, whose operator has a norm of 1


class LightPart(NamedTuple):
    """An analytic profile with its linear amplitudes, or None where no fit has given them."""

    setting: ComponentValues
    amplitudes: Array | None


def analytic_parts(values: ModelValues, fit: BandFit | None) -> Iterator[LightPart]:
    """Yield the lens light that has a formula. A GALAXY gives a profile per set of Gaussians."""
    amplitudes = fit.amplitudes if fit else {}
    for setting in values.lens_light:
        fitted = amplitudes.get(setting.label)
        if setting.profile == galaxy.GALAXY.name:
            first = 0
            for gaussians in _sets(setting.values):
                last = first + int(gaussians["n_gaussians"])
                part = ComponentValues(setting.label, "MULTI_GAUSSIAN_ELLIPSE", gaussians)
                yield LightPart(part, None if fitted is None else fitted[first:last])
                first = last
        elif lookup("lens_light", setting.profile).function:
            yield LightPart(setting, fitted)
    if SKY in amplitudes:
        yield LightPart(ComponentValues(SKY, "UNIFORM", {}), amplitudes[SKY])


def _sets(values: Mapping[str, float]) -> Iterator[dict[str, float]]:
    """Yield the parameters of each of a GALAXY's sets of Gaussians."""
    low, span = values["sigma_min"], values["sigma_max"] / values["sigma_min"]
    for ending, (first, last) in galaxy.SETS.items():
        yield {
            "n_gaussians": galaxy.PER_SET,
            "sigma_min": low * span**first,
            "sigma_max": low * span**last,
            **{key: values[key + ending] for key in ("e1", "e2")},
            **{key: values[key] for key in ("center_x", "center_y")},
        }


def drawn(parts: list[LightPart], grid: PixelGrid, rays_per_side: int = 2) -> Array:
    """Return the parts' mean brightness over each pixel of a grid, in flux per image pixel."""
    centres = {centre_of(s.values) for s, _ in parts if "center_x" in s.values}
    rays = Rays.regular(grid, np.maximum(cusp_sides(grid, list(centres)), rays_per_side))
    total = np.zeros(rays.x.size)
    for (_, profile, values), amplitudes in parts:
        total += amplitudes @ lookup("lens_light", profile).function(rays.x, rays.y, **values)
    return rays.average(total)


def free_form_part(values: ModelValues, fit: BandFit, observation: Observation) -> Picture | None:
    """Return the fitted lens light that the analytic parts leave, deconvolved from the PSF.

    The PSF blurs the result back to what was fitted, within the mask. The result is None if the
    lens light is all analytic.
    """
    if fit.lens_light is None or all(
        lookup("lens_light", setting.profile).function for setting in values.lens_light
    ):
        return None
    shape, mask, psf = observation.grid.shape, observation.mask, observation.psf
    analytic = drawn(list(analytic_parts(values, fit)), observation.grid)
    rest = fit.lens_light - Convolution(psf, shape, float).forward(analytic)
    blur = Convolution(signal.convolve2d(psf, np.outer(_BILINEAR, _BILINEAR)), shape, float)
    # Only fitted pixels count. Elsewhere the light is that of the nearest, which keeps it smooth.
    nearest = ndimage.distance_transform_edt(~mask, return_distances=False, return_indices=True)
    start = rest[tuple(nearest)]
    operator = LinearOperator(
        (mask.size, mask.size),
        lambda sky: (mask * blur.forward(sky.reshape(shape))).ravel(),
        lambda image: blur.adjoint(mask * image.reshape(shape)).ravel(),
        dtype=float,
    )
    left = (mask * (rest - blur.forward(start))).ravel()
    change = lsqr(operator, left, _DAMPING, iter_lim=_ITERATIONS)[0]
    return Picture(start + change.reshape(shape), observation.grid)
