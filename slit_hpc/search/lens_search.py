"""The global search: which lenses explain the arcs, and how well.

A free-form source fits any image under a lens that is too weak to make multiple images. So the
search uses an isothermal lens with shear, and a source of one or two compact clumps. Each peak of
the image is taken in turn as an image of the source, under many random lenses, and the best starts
are fitted by least squares.

A bright neighbour fits as one image of some lens, and says nothing of lensing. So a lens's score is
its gain in χ² beyond what the best single unlensed lump would gain.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import Point
from slit_hpc.search.arcs import AllArcs
from slit_hpc.search.compact_fit import (
    CLUMP_SEPARATION,
    CompactFit,
    LensPrior,
    fit_compact,
    isothermal_lens,
    new_clump,
)
from slit_hpc.search.random_lenses import Start, random_starts

T = TypeVar("T")

_DISTINCT_MODE = 0.1  # the least difference in ln θ_E between rival modes
_MOST_PEAKS = 10  # that are tried as images of the source
_FAINTEST_PEAK = 3.0  # σ of the noise
# How many starts are fitted that have a clump under one peak, a clump under each of two, and one
# clump under two.
_SINGLES, _PAIRS, _DOUBLES = 12, 4, 4
_FINALISTS = 5  # that get a full fit
_QUICK_STEPS = 5  # of the fit of each start
_FULL_STEPS = 12  # of the fit of a finalist
_CLOSE_SCORE = 0.5  # of the best score: such a rival may yet win with a second clump
# In χ²: the scale of the credit for a single lump by a lens of 1″, where chance neighbours are
# rare.
_LUMP_CREDIT = 60.0
_CLUMP_COST = 40.0  # in χ², for the eight numbers of a second clump
_GALAXY_CONTRAST = 0.04  # of a galaxy's own arms, shells and dust lanes against its light
# The factor on the priors' widths. A few clumps misfit the arcs by far more than the noise, and a
# contorted lens could make up for some of that.
_PRIOR_NARROWING = 0.6
_CONTORTED_CHI2 = 100.0  # so much χ² from the priors halves a lens's score


class Candidate(NamedTuple):
    """A fitted lens and its score, which is a gain in χ². Higher is better."""

    fit: CompactFit
    score: float


def search_lenses(
    arcs: AllArcs, prior: LensPrior, known: Sequence[CompactFit] = (), effort: float = 1.0
) -> list[Candidate]:
    """The best lens of each mode in θ_E, best first. Empty if the image has no peak.

    `known` lenses are refitted beside the new ones, and `effort` scales the number of those.
    """
    core = arcs.blur if arcs.galaxy else 0
    peaks = [p for p in arcs.peaks(arcs.data, _FAINTEST_PEAK) if math.dist(p, prior.centre) > core]
    if not (peaks := peaks[:_MOST_PEAKS]):
        return []
    if arcs.galaxy:
        prior = replace(prior, sd=_PRIOR_NARROWING * prior.sd)
    search = _Search(arcs, prior, peaks)
    tried = [search.fitted(s.lens_vector, s.clumps, _QUICK_STEPS) for s in search.starts(effort)]
    fits = [
        *(c.fit for c in _best_of_each(tried, _same_lens)[: math.ceil(effort * _FINALISTS)]),
        *known,
    ]
    finalists = sorted(
        (search.fitted(f.lens_vector, f.clumps, _FULL_STEPS) for f in fits), key=lambda c: -c.score
    )
    close = [c for c in finalists[:3] if c.score > _CLOSE_SCORE * finalists[0].score]
    return _best_of_each([*finalists, *map(search.enriched, close)], _same_mode)


class _Search:
    """The search of one view, with the unlensed lump that fits each of its peaks."""

    def __init__(self, arcs: AllArcs, prior: LensPrior, peaks: Sequence[Point]) -> None:
        self._arcs, self._prior, self._peaks = arcs, prior, peaks
        starts = (new_clump(peak, arcs.blur) for peak in peaks)
        self._lumps = [
            fit_compact(arcs, None, np.empty(0), start, _QUICK_STEPS + 1) for start in starts
        ]

    def starts(self, effort: float) -> list[Start]:
        """Distinct starts to fit. Each peak gets its best, or a bright neighbour would get all."""
        every_start = random_starts(self._arcs, self._prior, self._peaks) if effort else []
        firsts: dict[object, Start] = {
            start.peaks: start for start in reversed(every_start) if len(start.peaks) == 1
        }

        def rank(start: Start) -> tuple[bool, float]:
            lump = max(self._lumps[peak].gain for peak in start.peaks)
            return start is not firsts.get(start.peaks), lump / 2 - start.gain

        singles = [s for s in every_start if len(s.peaks) == 1]
        pairs = [s for s in every_start if len(s.clumps) == 2]
        doubles = [s for s in every_start if len(s.peaks) > len(s.clumps)]
        doubles.sort(key=lambda s: -min(self._lumps[peak].gain for peak in s.peaks))
        kinds = (
            (sorted(singles, key=rank), _SINGLES),
            (sorted(pairs, key=rank), _PAIRS),
            (doubles, _DOUBLES),
        )
        return [s for starts, most in kinds for s in _distinct(starts)[: round(effort * most)]]

    def fitted(self, lens_vector: Array, clumps: Array, steps: int) -> Candidate:
        """The candidate that at most `steps` steps reach from a lens vector and its clumps."""
        prior = self._prior
        if lens_vector[0] < prior.lower[0]:  # a known lens may be smaller than any that is tried
            prior = replace(prior, lower=np.append(lens_vector[0] / 2, prior.lower[1:]))
        fit = fit_compact(self._arcs, prior, lens_vector, clumps, steps)
        return Candidate(fit, self._score(fit))

    def enriched(self, old: Candidate) -> Candidate:
        """The candidate with a second clump, if a peak of its residuals lands near the first."""
        fit = old.fit
        for peak in self._arcs.peaks(self._arcs.data - fit.white, _FAINTEST_PEAK + 1)[:_MOST_PEAKS]:
            x, y = map(float, isothermal_lens(fit.lens_vector).trace(*peak))
            if (
                len(fit.clumps) == 1
                and math.dist((x, y), fit.clumps[0, :2]) < CLUMP_SEPARATION * fit.theta_E
            ):
                clumps = np.vstack([fit.clumps, new_clump((x, y), 0.07 * fit.theta_E)])
                return self.fitted(fit.lens_vector, clumps, _FULL_STEPS // 2)
        return old

    def _score(self, fit: CompactFit) -> float:
        """A fit's gain in χ² beyond its best single lump, reduced for each reason to doubt it.

        The reasons are arcs as faint as a galaxy's own structure, and a lens far from the priors.
        """
        arcs, prior = self._arcs, self._prior
        gain = fit.gain - _CLUMP_COST * (len(fit.clumps) - 1)
        # A second clump can fit a second lump with no lensing either, though not every lump is one.
        shares = sorted(_gain_along(lump.white, fit.white, arcs.data) for lump in self._lumps)
        single = min(max(shares[-1], 0), max(gain, 0))
        if len(fit.clumps) > 1 and len(shares) > 1:
            gain -= min(max(shares[-2], 0), gain - single) / 2
        credit = _LUMP_CREDIT / max(fit.theta_E, 1) ** 2
        contrast = (fit.white @ fit.white) / (np.abs(fit.white) @ arcs.white_light + 1e-9)
        doubt = 1 + (_GALAXY_CONTRAST / max(contrast, 1e-9)) ** 2
        doubt *= 1 + np.square((fit.lens_vector - prior.mean) / prior.sd).sum() / _CONTORTED_CHI2
        return float((gain - single + credit * math.log1p(single / credit)) / doubt)


def _best_of_each(
    candidates: Sequence[Candidate], same: Callable[[CompactFit, CompactFit], bool]
) -> list[Candidate]:
    return _first_of_each(
        sorted(candidates, key=lambda c: -c.score), lambda a, b: same(a.fit, b.fit)
    )


def _first_of_each(items: Sequence[T], same: Callable[[T, T], bool]) -> list[T]:
    kept: list[T] = []
    for item in items:
        if not any(same(item, other) for other in kept):
            kept.append(item)
    return kept


def _same_mode(a: CompactFit, b: CompactFit) -> bool:
    return abs(math.log(a.theta_E / b.theta_E)) < _DISTINCT_MODE


def _same_lens(a: CompactFit, b: CompactFit) -> bool:
    """Whether two fits have much the same θ_E and make much the same image."""
    overlap = a.white @ b.white / (np.linalg.norm(a.white) * np.linalg.norm(b.white) + 1e-30)
    return _same_mode(a, b) and bool(overlap > 0.85)


def _distinct(starts: Sequence[Start]) -> list[Start]:
    def same(a: Start, b: Start) -> bool:
        near = math.dist(a.clumps[0, :2], b.clumps[0, :2]) < 0.25 * a.lens_vector[0]
        return near and abs(math.log(a.lens_vector[0] / b.lens_vector[0])) < _DISTINCT_MODE / 2

    return _first_of_each(starts, same)


def _gain_along(axis: Array, model: Array, data: Array) -> float:
    """The gain in χ² of a model along the whitened image `axis`.

    It is that image's own gain if the model fits all of it.
    """
    fitted, observed = model @ axis, data @ axis
    return float(fitted * (2 * observed - fitted) / max(axis @ axis, 1e-30))
