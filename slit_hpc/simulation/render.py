"""Noise-free images by fine ray tracing, with none of the operators that the fits use."""

import math

import numpy as np

from slit_hpc.errors import InputError
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.observation import EFFECTIVE_SAMPLING, EffectivePsf
from slit_hpc.model.picture import Brightness, Picture
from slit_hpc.profiles.lens import Lens
from slit_hpc.simulation.camera import Psf, blurred, boxed
from slit_hpc.simulation.picture import pixel_means

_RAYS = 8  # the number of rays along each side of a pixel


def photograph(brightness: Brightness, grid: PixelGrid, psf: Psf, rays: int = _RAYS) -> Array:
    """The image of a sky's `brightness` on `grid`, blurred by the telescope and then binned."""
    sky, step = fine_grid(grid, psf), _step(psf)
    return recorded(pixel_means(brightness, sky, math.ceil(rays / step)), psf)


def recorded(sky: Array, psf: Psf) -> Array:
    """Blur a sky that is drawn on `fine_grid`, and bin it into the image's pixels."""
    return _at_pixels(blurred(sky, _kernel(psf)), _step(psf))


def lensed_image(lens: Lens, source: Picture, grid: PixelGrid, psf: Psf) -> Array:
    """The noise-free image on `grid` of a source that is lensed, blurred and binned."""
    return photograph(lambda x, y: source(*lens.trace(x, y)), grid, psf)


def fine_grid(grid: PixelGrid, psf: Psf) -> PixelGrid:
    """The grid on which the sky is blurred. One of its cells lies in the middle of each pixel."""
    if (step := _step(psf)) == 1:
        return grid
    rows, columns = (step * n + 1 for n in grid.shape)
    return PixelGrid((rows, columns), grid.matrix / step, grid.centre)


def _step(psf: Psf) -> int:
    """The number of cells of `fine_grid` across one pixel."""
    return EFFECTIVE_SAMPLING if isinstance(psf, EffectivePsf) else 1


def _kernel(psf: Psf) -> Array:
    """The PSF on the cells of `fine_grid`."""
    if not isinstance(psf, EffectivePsf):
        return psf
    kernel = boxed(psf.values, 1, -1).clip(0)  # cells are boxes already
    return kernel / kernel.sum()


def _at_pixels(image: Array, step: int) -> Array:
    return image[step // 2 :: step, step // 2 :: step].copy()


def lenstronomy_image(lens: Lens, source: Picture, grid: PixelGrid, psf: Psf) -> Array:
    """Render what `lensed_image` does, with lenstronomy's profiles, interpolation and blurring."""
    try:
        from lenstronomy.Data.pixel_grid import PixelGrid as TheirGrid
        from lenstronomy.Data.psf import PSF
        from lenstronomy.ImSim.image_model import ImageModel
        from lenstronomy.LensModel.lens_model import LensModel
        from lenstronomy.LightModel.light_model import LightModel
    except ImportError as error:
        raise InputError(f"this renderer needs lenstronomy to be installed: {error}") from error

    grid, kernel, step = fine_grid(grid, psf), _kernel(psf), _step(psf)
    model = ImageModel(
        TheirGrid(grid.shape[1], grid.shape[0], grid.matrix, *map(float, grid.to_sky(0, 0))),
        PSF(psf_type="PIXEL", kernel_point_source=kernel),
        LensModel([m.profile for m in lens.deflectors]),
        LightModel(["INTERPOL"]),
        kwargs_numerics={"supersampling_factor": _RAYS // step, "supersampling_convolution": False},
    )
    # lenstronomy wants a square stamp, so the picture is padded at its far sides.
    side = max(source.grid.shape)
    stamp = np.pad(source.values, [(0, side - n) for n in source.grid.shape])
    center_x, center_y = source.grid.to_sky((side - 1) / 2, (side - 1) / 2)
    light = {
        "image": stamp,
        "amp": grid.pixel_scale**-2,
        "center_x": center_x,
        "center_y": center_y,
        "phi_G": math.atan2(source.grid.matrix[1, 0], source.grid.matrix[0, 0]),
        "scale": source.grid.pixel_scale,
    }
    return _at_pixels(model.image([dict(m.values) for m in lens.deflectors], [light]), step)
