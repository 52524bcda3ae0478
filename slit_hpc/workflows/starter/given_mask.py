"""Decides whether a user's mask marks the pixels to fit, or the pixels to leave out."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from slit_hpc.data.inputs import Inputs
from slit_hpc.data.lens_options import Pixels
from slit_hpc.data.spelling import spelt, spelt_with
from slit_hpc.errors import InputError
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import Point
from slit_hpc.model.observation import Observation
from slit_hpc.model.picture import Picture
from slit_hpc.model.settings.grading import GRADING
from slit_hpc.search.look import FirstLook
from slit_hpc.search.view import radii
from slit_hpc.workflows.starter.opening import RING_ARCSEC

# A mask that leaves less than this share of the ring's circle may be a few islands on the arcs.
_SEARCHABLE_SHARE = 0.5


def through_mask(
    inputs: Inputs,
    observation: Observation,
    mask: Pixels,
    invert: bool | None,
    centre: Point | None,
    search: Callable[[Observation], FirstLook],
) -> tuple[Observation, Array]:
    """Return the image to search for the lens, and the pixels that the mask allows to be fitted.

    If `invert` is None, the side of the mask that holds the lens is fitted. Where that is not plain
    from the centre's pixels, `search` finds the arcs first. A mask that leaves too little of the
    centre is applied only after the search.
    """
    side = min(observation.grid.shape) * observation.grid.pixel_scale
    central = radii(observation.grid, centre or observation.grid.centre) < min(
        RING_ARCSEC, side / 3
    )
    central &= observation.mask
    sides = {
        is_inverted: _selected(inputs, mask, is_inverted, required=invert is not None)
        & observation.mask
        for is_inverted in ((False, True) if invert is None else (invert,))
    }
    if not any(pixels.any() for pixels in sides.values()):
        _selected(inputs, mask, False, required=True)
    is_inverted = invert or False
    name = mask if isinstance(mask, str) else "the given array"
    # A pipeline's flags have one meaning, which inverting does not change.
    if len(sides) > 1 and np.array_equal(sides[False], sides[True]):
        inputs.sources["mask"] = f"{name}, leaving out the pixels that it flags as bad"
        return replace(observation, mask=sides[False]), sides[False]
    if invert is None and sides[is_inverted][central].sum() <= _SEARCHABLE_SHARE * central.sum():
        is_inverted = _share_of_arcs(search(observation), observation, sides[False]) < 0.5
    meaning = "leaving out" if is_inverted else "fitting only"
    inputs.sources["mask"] = f"{name}, {meaning} the pixels that it marks"
    is_searchable = sides[is_inverted][central].sum() > _SEARCHABLE_SHARE * central.sum()
    return replace(observation, mask=sides[is_inverted]) if is_searchable else observation, sides[
        is_inverted
    ]


def _selected(inputs: Inputs, mask: Pixels, invert: bool, required: bool) -> Array:
    try:
        return inputs.observe(mask=mask, invert_mask=invert)[0].mask
    except InputError:
        if required:
            raise
        return np.array(False)


def _share_of_arcs(look: FirstLook, observation: Observation, pixels: Array) -> float:
    """Return the share of the lensed image's squared brightness that lies on `pixels`."""
    if look.record.score < GRADING.search_score.c and pixels.any():
        raise InputError(
            f"{spelt('mask')} leaves out most of the lens's surroundings, and no arcs show which "
            f"way it is meant. Give {spelt_with('invert_mask', True)} if 1 means excluded, or else "
            f"{spelt_with('invert_mask', False)}"
        )
    signal = np.square(Picture(look.lensed, look.arcs.view.grid)(*observation.grid.coordinates()))
    return float(signal[pixels].sum() / max(signal.sum(), 1e-300))
