"""The objects of a field: its peaks of light, each fitted as if it were not lensed.

A piece of an arc is an object too. Which objects are images of a source is for the lens to say.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage

from slit_hpc.fit.damped_descent import descend, without_amplitudes
from slit_hpc.fit.light.galaxy_shape import Galaxy
from slit_hpc.inversion.amplitudes import non_negative_solution
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import Point
from slit_hpc.model.settings.search import SEARCH
from slit_hpc.search.arcs import Arcs
from slit_hpc.search.clumps import (
    SHAPE_PRECISION,
    DrawnClump,
    clump_bounds,
    longest_steps,
    new_clump,
    patches,
)
from slit_hpc.search.view import smoothed

_WINDOW = 16  # pixels on each side of an object, to which its shape is fitted
_LARGEST = 6  # pixels: the largest σ of an object's clump
_MOVE = 2  # pixels by which an object may move from its peak
_BACKGROUND = 3.0  # times the PSF's σ: broader light does not place a peak
_STEPS = 5  # of each fit of an object's shape


@dataclass(frozen=True, eq=False)
class FieldObject:
    """One peak of light, with the model that fits it if it is not lensed.

    Attributes:
        clump: Its place, size and shape, as the five numbers of a clump.
        images: Its model on the view of each band.
        galaxies: Its GALAXY profile in each band, if it is bright enough to have one.
        is_star: Whether it is as narrow as the PSF.
        overrule: The role that the user has given it.
        is_settled: Whether it is known to be a galaxy, and is subtracted from the arcs.
    """

    clump: Array
    images: tuple[Array, ...]
    galaxies: tuple[Galaxy, ...] = ()
    is_star: bool = False
    overrule: str | None = None
    is_settled: bool = False

    @property
    def centre(self) -> Point:
        """Its x and y, in arcseconds."""
        x, y = self.galaxies[0].centre if self.galaxies else self.clump[:2].tolist()
        return x, y

    @property
    def size(self) -> float:
        """Its σ without the PSF, in arcseconds."""
        return math.exp(self.clump[2])

    def stretch(self, centre: Point) -> float:
        """Its ellipticity along a circle about `centre`, which is negative if it points there."""
        outwards = np.angle(complex(*self.centre) - complex(*centre))
        return -float((complex(*self.clump[3:]) * np.exp(-2j * outwards)).real)


def find_peaks(bands: Sequence[Arcs], images: Sequence[Array], least: float) -> list[Point]:
    """The places where any band's image peaks above `least` σ, the most prominent first.

    A peak that several bands show comes only once. None lies in the core of a settled galaxy.
    """
    found = []
    for arcs, image in zip(bands, images, strict=True):
        width, mask = max(arcs.blur / arcs.pixel / 2.355, 0.9), arcs.view.mask
        detail = smoothed(image, mask, width) - 0.7 * smoothed(image, mask, _BACKGROUND * width)
        level = arcs.level(image * arcs.weight)
        tops = (detail == ndimage.maximum_filter(detail, 5)) & (level > least) & mask
        for x, y in (galaxy.centre for galaxy in arcs.galaxies):
            tops &= np.hypot(arcs.x - x, arcs.y - y) > arcs.blur
        heights = (detail / arcs.noise)[tops].tolist()
        places = zip(arcs.x[tops].tolist(), arcs.y[tops].tolist(), strict=True)
        found += [(height, place, arcs) for height, place in zip(heights, places, strict=True)]
    kept: dict[Point, Arcs] = {}
    for _, place, arcs in sorted(found, key=lambda entry: -entry[0]):
        reach = max(arcs.blur, 2 * arcs.pixel)
        if all(band is arcs or math.dist(place, other) > reach for other, band in kept.items()):
            kept[place] = arcs
    return list(kept)


def fit_objects(
    bands: Sequence[Arcs], images: Sequence[Array], peaks: Sequence[Point], forced: int = 0
) -> list[FieldObject]:
    """Fit a clump to each peak of the `images` that the brighter ones leave unexplained.

    The first `forced` peaks are kept in any case.
    """
    residuals, objects = [image.copy() for image in images], list[FieldObject]()

    def fitted(start: Array) -> FieldObject:
        new = _fit_clump(bands, residuals, start)
        for residual, image in zip(residuals, new.images, strict=True):
            residual -= image
        return new

    for index, peak in enumerate(peaks):
        if len(objects) < SEARCH.most_objects and (
            index < forced or level_at(bands, residuals, peak) > SEARCH.faintest_object
        ):
            objects.append(fitted(new_clump(peak, bands[0].blur / 2)))
    for index, old in enumerate(objects):  # again, now that its neighbours are known
        for residual, image in zip(residuals, old.images, strict=True):
            residual += image
        objects[index] = fitted(old.clump)
    return objects


def level_at(bands: Sequence[Arcs], images: Sequence[Array], place: Point) -> float:
    """The greatest significance of a knot at that place in any band, in σ."""
    levels = []
    for arcs, image in zip(bands, images, strict=True):
        window, width = arcs.window(place, 6 * arcs.pixel), max(arcs.blur / 2, arcs.pixel)
        squared = (arcs.x[window] - place[0]) ** 2 + (arcs.y[window] - place[1]) ** 2
        knot = np.exp(-0.5 * squared / width**2)
        levels.append((knot * image[window] * arcs.weight[window]).sum() / np.linalg.norm(knot))
    return float(max(levels))


def _fit_clump(bands: Sequence[Arcs], images: Sequence[Array], start: Array) -> FieldObject:
    pixel = bands[0].pixel
    windows = [arcs.window(start, _WINDOW * pixel) for arcs in bands]
    bounds = clump_bounds(pixel, _LARGEST * pixel)
    bounds[:, :2] = start[:2] + _MOVE * pixel * np.array([[-1], [1]])
    trial_at = partial(_Unlensed, bands, images, windows)
    clump, trial = descend(trial_at, start, bounds, longest_steps(start, pixel), _STEPS, 2.0)
    lights = []
    for arcs, fluxes in zip(bands, trial.fluxes, strict=True):
        light, window = np.zeros(arcs.image.shape), arcs.window(start, 2 * _WINDOW * pixel)
        drawn = DrawnClump(clump, patches(arcs.x[window], arcs.y[window]))
        light[window] = arcs.blurred((fluxes @ drawn.rows).reshape(light[window].shape))
        lights.append(light)
    return FieldObject(clump, tuple(lights))


class _Unlensed:
    """One clump in the image plane, with the fluxes that fit a window of each band best."""

    def __init__(
        self,
        bands: Sequence[Arcs],
        images: Sequence[Array],
        windows: Sequence[tuple[slice, slice]],
        clump: Array,
    ) -> None:
        self._clump, self._parts, self.fluxes = clump, [], list[Array]()
        self.chi2 = float(SHAPE_PRECISION @ clump**2)
        for arcs, image, window in zip(bands, images, windows, strict=True):
            drawn = DrawnClump(clump, patches(arcs.x[window], arcs.y[window]))
            whiten = partial(white_rows, arcs, arcs.weight[window])
            white, data = whiten(drawn.rows).astype(float), (image * arcs.weight)[window].ravel()
            self.fluxes.append(non_negative_solution(white @ white.T, white @ data))
            residual = data - self.fluxes[-1] @ white
            self.chi2 += float(residual @ residual)
            self._parts.append((drawn, whiten, white, residual))

    def normal_equations(self) -> tuple[Array, Array]:
        gradient, hessian = SHAPE_PRECISION * self._clump, np.diag(SHAPE_PRECISION)
        for (drawn, whiten, white, residual), fluxes in zip(self._parts, self.fluxes, strict=True):
            slopes = whiten(drawn.slopes(fluxes))
            design = np.concatenate([white[fluxes > 0], slopes])
            terms = without_amplitudes(design @ design.T, slopes @ residual, (fluxes > 0).sum())
            gradient, hessian = gradient + terms[0], hessian + terms[1]
        return gradient, hessian


def white_rows(arcs: Arcs, weight: Array, skies: Array) -> Array:
    """Flat skies on a window of the view, blurred by the PSF and times its `weight`, as rows."""
    blurred = arcs.blurred(skies.reshape(-1, *weight.shape))
    blurred *= weight
    return blurred.reshape(len(skies), -1)
