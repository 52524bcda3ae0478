"""The points of light around a lens, and which two or four of them are one quasar's images."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from slit_hpc.fit.light.galaxy_shape import Galaxy
from slit_hpc.fit.light.rough_points import PointFit, RoughPoints
from slit_hpc.inversion.exposure import FIRST_EXPOSURE
from slit_hpc.likelihood.astrometry import Astrometry
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import Point
from slit_hpc.model.job import Band, Job
from slit_hpc.model.observation import Observation, psf_width
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.model.quasar import Quasar, QuasarFit
from slit_hpc.search import priors
from slit_hpc.search.compact_fit import LensPrior, isothermal_lens
from slit_hpc.search.position_fit import fit_positions
from slit_hpc.search.view import cut, radii

_FIELD = 4.5  # arcseconds on each side of the centre
_TRIES, _STEPS = 9, 3  # peaks, and steps of the fit after each
_FAINTEST = 5.0  # σ of a point
_BRIGHTEST = 25.0  # σ that the brightest image needs. Fainter knots are common in any arc
_APART = 0.75  # widths of the PSF, within which two points are one that the PSF misfits
_CONTRAST = 60.0  # the most between two images
_SHARP, _LEAST_SHARP, _SHARPEST = 0.4, 0.25, 2.0  # of the images together, and of any one
_CROWD = 2  # other points of half an image's flux. Among more, cosmic rays line up by chance
_OFF_CENTRE = 1.0  # arcseconds, by which the expected centre may lie outside the ring
_MISS = 0.015  # of θ_E: how far real images lie from those of so plain a lens
_ANOMALY = 0.6  # the same for the logarithms of their fluxes
_UNLIKELY = 20.0  # in χ² of positions, fluxes and priors: four points that no lens makes
_BETWEEN = 0.25  # of a pair's separation: how far its galaxy may lie from the line that joins them
_WITH_GALAXY = 30.0  # the factor in flux by which such a pair is preferred


class PointLens(NamedTuple):
    """An isothermal lens with shear that makes some images."""

    lens: Array  # by `LENS_KEYS`
    prior: LensPrior
    source: Array
    chi2: float


def near_lens(seen: Observation, centre: Point, theta_E: float | None) -> Observation:
    """The part that can hold its images, with the finest PSF."""
    part = cut(seen, centre, max(_FIELD, 2.5 * (theta_E or 0)))[0]
    return replace(part, effective_psf=seen.effective_psf)


def find_points(seen: Observation, tries: int = _TRIES) -> RoughPoints:
    """Its most prominent peaks, sharp or not, in the order of their cores' fluxes."""
    fit, apart = PointFit(seen), _APART * psf_width(seen)
    points = RoughPoints(np.empty((0, 2)), *np.empty((3, 0)))
    allowed, (x, y) = seen.mask.copy(), seen.grid.coordinates()
    for _ in range(tries):
        height, level = fit.peaks()
        tops = allowed & (height == ndimage.maximum_filter(height, 3)) & (level > _FAINTEST)
        if not tops.any():
            break
        best = np.argmax(np.where(tops, height, -np.inf))
        peak = float(x.flat[best]), float(y.flat[best])
        allowed &= radii(seen.grid, peak) > apart
        more = fit.fitted(np.vstack([points.positions, peak]), _STEPS)
        if all(math.dist(*pair) > apart for pair in itertools.combinations(more.positions, 2)):
            points = more
        else:
            fit.fitted(points.positions, 0)
    points = fit.fitted(points.positions, _STEPS) if points.cores.size else points
    return points.only(np.argsort(-points.cores))


def brightest_first(points: RoughPoints, chosen: list[int]) -> list[int]:
    """Those indices in the order of the points' whole fluxes.

    The cores alone mislead: a bright image saturates, which leaves more of its light to its halo.
    """
    return sorted(chosen, key=lambda i: -(points.cores[i] + points.halos[i]))


def pointlike(points: RoughPoints) -> Array:
    """True for each that may be a star or a quasar."""
    sharpness = points.sharpness
    is_sharp = (sharpness > _LEAST_SHARP) & (sharpness < _SHARPEST)
    return is_sharp & (points.cores > _FAINTEST * points.errors)


def quasar_among(seen: Observation, points: RoughPoints, expected: Point) -> list[int]:
    """The indices of four images, or else of two, or else none."""
    quads = (
        own
        for own in _sets(points, 4, expected)
        if lens_of(seen, points.only(own), None).chi2 < _UNLIKELY
    )

    def merit(pair: list[int]) -> float:
        a, b = (complex(*place) for place in points.positions[pair])
        along = (np.delete(points.positions, pair, axis=0) @ [1, 1j] - a) / (b - a)
        has_galaxy = np.any((np.abs(along.real - 0.5) < 0.45) & (np.abs(along.imag) < _BETWEEN))
        return float(points.cores[pair].min() * (_WITH_GALAXY if has_galaxy else 1))

    return next(quads, None) or max(_sets(points, 2, expected), key=merit, default=[])


def _sets(points: RoughPoints, size: int, expected: Point) -> Iterator[list[int]]:
    """The brightest come first."""
    sharp = points.cores[points.sharpness > _SHARP]
    for own in map(list, itertools.combinations(np.flatnonzero(pointlike(points)).tolist(), size)):
        chosen, centre = points.only(own), points.positions[own].mean(axis=0)
        reach = np.linalg.norm(chosen.positions - centre, axis=1).max() + _OFF_CENTRE
        if (
            chosen.cores.sum() > _SHARP * (chosen.cores + chosen.halos).sum()
            and chosen.cores.max() < _CONTRAST * chosen.cores.min()
            and np.max(chosen.cores / chosen.errors) > _BRIGHTEST
            and np.count_nonzero(sharp > chosen.cores.min() / 2) <= size + _CROWD
            and math.dist(centre, expected) < reach
        ):
            yield own


def lens_of(seen: Observation, images: RoughPoints, galaxy: Galaxy | None) -> PointLens:
    """The likeliest one. With no galaxy to centre it on, the images' places and fluxes do."""
    places, count = images.positions, len(images.positions)
    if galaxy:
        centre = np.array(galaxy.centre)
    elif count == 2:  # the images of an isothermal sphere are as bright as they are far from it
        centre = np.average(places, axis=0, weights=images.fluxes[::-1])
    else:  # that of the nearest circle
        middle = places.mean(axis=0)
        design = np.c_[2 * (places - middle), np.ones(count)]
        centre = middle + np.linalg.lstsq(design, np.square(places - middle).sum(axis=1))[0][:2]
    radius = float(np.linalg.norm(places - centre, axis=1).mean())
    prior = priors.for_search(
        galaxy, (centre[0], centre[1]), radius, (radius / 2, 2 * radius), True
    )
    quasar = Quasar(tuple(map(tuple, places.tolist())), _MISS * radius)
    job = Job((Band(seen),), priors.as_mass(prior, prior.mean), quasar=quasar)
    errors = np.repeat(psf_width(seen) * images.errors / images.cores, 2)
    measured = QuasarFit(places, np.diag(errors**2), images.fluxes, *np.empty((4, 0)))
    astrometry, space = Astrometry(job, {FIRST_EXPOSURE: measured}), ParameterSpace(job)
    lens = fit_positions(astrometry, space, space.start)
    placed, mu = astrometry.placed(lens), isothermal_lens(lens).magnification(*places.T)
    chi2 = placed.misses @ placed.misses + np.square((lens - prior.mean) / prior.sd).sum()
    chi2 += count * np.var(np.log(images.fluxes / np.abs(mu))) / _ANOMALY**2
    has_parities = np.count_nonzero(mu < 0) == count // 2  # as many saddles as minima
    return PointLens(lens, prior, placed.source, float(chi2) if has_parities else math.inf)
