"""A user's mask, in which 1 may mean either fitted or excluded."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from slit_hpc.data.inputs import Inputs
from slit_hpc.errors import InputError
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import Point
from slit_hpc.model.observation import Observation
from slit_hpc.model.picture import Picture
from slit_hpc.results.grading.diagnostics import LEAST_SCORE
from slit_hpc.search.cleaning import FirstLook
from slit_hpc.search.view import radii

_CENTRAL = 2.0  # arcseconds, within which a galaxy's ring lies
_SEARCHABLE = 0.5  # of that circle. A mask that leaves less may be a few islands on the arcs


def through_mask(
    inputs: Inputs,
    seen: Observation,
    mask: str,
    invert: bool | None,
    centre: Point | None,
    search: Callable[[Observation], FirstLook],
) -> tuple[Observation, Array]:
    """What is to be searched, and the pixels that may then be fitted.

    Unless `invert` says, the mask's side with the lens is fitted.
    """
    side = min(seen.grid.shape) * seen.grid.pixel_scale
    central = radii(seen.grid, centre or seen.grid.centre) < min(_CENTRAL, side / 3)
    central &= seen.mask
    sides = {
        flag: _selected(inputs, mask, flag, required=invert is not None) & seen.mask
        for flag in ((False, True) if invert is None else (invert,))
    }
    if not any(pixels.any() for pixels in sides.values()):
        _selected(inputs, mask, False, required=True)
    flag = invert or False
    if len(sides) > 1 and np.array_equal(
        sides[False], sides[True]
    ):  # a pipeline's flags have one meaning
        inputs.sources["mask"] = f"{mask}, leaving out the pixels that it flags as bad"
        return replace(seen, mask=sides[False]), sides[False]
    if invert is None and sides[flag][central].sum() <= _SEARCHABLE * central.sum():
        flag = _share_of_arcs(search(seen), seen, sides[False]) < 0.5
    meaning = "leaving out" if flag else "fitting only"
    inputs.sources["mask"] = f"{mask}, {meaning} the pixels that it marks"
    is_searchable = sides[flag][central].sum() > _SEARCHABLE * central.sum()
    return replace(seen, mask=sides[flag]) if is_searchable else seen, sides[flag]


def _selected(inputs: Inputs, mask: str, invert: bool, required: bool) -> Array:
    try:
        return inputs.observe(mask=mask, invert_mask=invert)[0].mask
    except InputError:
        if required:
            raise
        return np.array(False)


def _share_of_arcs(look: FirstLook, seen: Observation, pixels: Array) -> float:
    if look.record.score < LEAST_SCORE and pixels.any():
        raise InputError(
            "--mask leaves out most of the lens's surroundings, and no arcs show which way it is "
            "meant. Give --invert-mask if 1 means excluded, or else --no-invert-mask"
        )
    signal = np.square(Picture(look.lensed, look.arcs.view.grid)(*seen.grid.coordinates()))
    return float(signal[pixels].sum() / max(signal.sum(), 1e-300))
