"""Masking what still stands out once a pixelated source has been fitted to the real pixels.

The search sees binned pixels and a limited number of objects, so a cosmic ray on an arc or a faint
neighbour can escape it.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import ndimage

from slit_hpc.errors import SolveError
from slit_hpc.fit.light.fixed import quick_pictures
from slit_hpc.model.observation import Observation, psf_width
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.model.picture import Picture
from slit_hpc.model.settings.search import SEARCH
from slit_hpc.search.footprint import inside
from slit_hpc.search.judge import job_on
from slit_hpc.search.look import FirstLook
from slit_hpc.search.view import significance

_R_PIX = 1.5  # of the quick source
_EDGE = 3.0  # σ down to which a leftover is followed
_MOST_PIXELS = 100_000  # that are fitted: beyond these, one knot cannot pull the lens


def without_leftovers(look: FirstLook, observation: Observation) -> FirstLook:
    """The look with each patch masked that is too bright for noise, and for a flaw of the lens.

    A lens that is a little off moves the arcs' light about, and does not multiply it.
    """
    grid, arcs = observation.grid, look.arcs
    mask = look.usable & inside(look.fitted, grid) & ~inside(look.cores, grid)
    if not 0 < mask.sum() < _MOST_PIXELS:
        return look
    observation = replace(observation, image=observation.image - arcs.sky, mask=mask)
    job, exposures = job_on([observation], [arcs], tuple(look.masses.values()))
    with suppress(SolveError):
        picture = quick_pictures(job, exposures, ParameterSpace(job).start, _R_PIX)[0][0]
        (exposure,) = exposures
        residual = picture.residual * observation.noise
        white = exposure.embed(exposure.whitening.of_noise(residual[exposure.window]))
        blur = psf_width(observation) / grid.pixel_scale / 2.355
        lit = np.maximum(
            picture.lensed_source, Picture(look.lensed, arcs.view.grid)(*grid.coordinates())
        )
        found = np.zeros(grid.shape, bool)
        for width in 0.3, blur, 2.5 * blur:
            level = significance(white, width)
            excess, lensed = (ndimage.gaussian_filter(a, width) for a in (residual, lit))
            free = (level > _EDGE) & (
                excess > SEARCH.leftover_over_arcs * ndimage.maximum_filter(lensed, 3)
            )
            found |= ndimage.binary_propagation(free & (level > SEARCH.leftover), mask=free)
        found = ndimage.binary_dilation(found) & mask
        return replace(look, usable=look.usable & ~found)
    return look
