"""A first source for a large image, from the same image on larger pixels."""

import math
from dataclasses import replace

import numpy as np

from slit_hpc.inversion.blocks import LensedSource
from slit_hpc.inversion.exposure import Exposure
from slit_hpc.inversion.reweighting import back_projected, reweighted_fit
from slit_hpc.inversion.starlet_prior import default_scales
from slit_hpc.inversion.system import LinearSystem, Rows
from slit_hpc.likelihood.forward import ForwardModel
from slit_hpc.model.arrays import Array
from slit_hpc.model.binning import binned, can_bin
from slit_hpc.model.grid import PixelGrid
from slit_hpc.operators.lensing import Lensing
from slit_hpc.operators.mesh import Mesh
from slit_hpc.operators.rays import Rays
from slit_hpc.operators.starlet import smooth
from slit_hpc.profiles.lens import Lens

_FEWEST_PIXELS = 16  # along a side of the coarse source grid
_LOOPS = 3  # of reweighting


def coarse_source(model: ForwardModel, arcs: Array, r_pix: float, pixels: int) -> Array | None:
    """A source on the first exposure's grid, solved from `arcs` binned to about `pixels` pixels.

    `arcs` is that exposure's lensed light. The result is None if the mask is too ragged to bin, or
    the coarse source grid would be too small.
    """
    exposure = model.exposures[0]
    layout = model.layouts[exposure.name]
    grid, values = layout.grid, model.space.values(layout.theta, exposure.name)
    factor = math.ceil(math.sqrt(exposure.mask.sum() / pixels))
    shape = math.ceil(grid.shape[0] / factor), math.ceil(grid.shape[1] / factor)
    if not can_bin(exposure.observation.mask, factor) or min(shape) < _FEWEST_PIXELS:
        return None
    observation = binned(replace(exposure.observation, image=exposure.embed(arcs)), factor)
    exposure, coarse = Exposure(observation), PixelGrid(shape, factor * grid.matrix, grid.centre)
    rays = Rays.regular(exposure.grid, exposure.support)
    beta = Lens(values.mass).trace(*rays.shifted(values.shift))
    column, row = Mesh.regular(shape).locate(coarse, *beta, exposure.dtype)
    lensing = {exposure.name: Lensing(rays, column, row, shape)}
    block = LensedSource(lensing, default_scales(shape))
    system = LinearSystem([Rows(exposure)], [block])
    guess = {block.name: back_projected(system, [exposure.image], r_pix)}
    source = reweighted_fit(system, guess, _LOOPS).unknowns[block.name]
    for axis, length in enumerate(grid.shape):
        first = (factor * shape[axis] - length) // 2
        source = source.take((first + np.arange(length)) // factor, axis)
    for level in range(factor.bit_length() - 1):
        source = smooth(source, level)
    return source
