"""The global search: which lenses explain the arcs, and how well.

A bright neighbour fits as one image of some lens, and says nothing of lensing. So a lens is ranked
by the light that it explains beyond its one best-fitting lump.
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
    SPREAD,
    CompactFit,
    LensPrior,
    fit_compact,
    isothermal_lens,
    new_clump,
)
from slit_hpc.search.random_lenses import Start, scan

T = TypeVar("T")

_DISTINCT = 0.1  # in ln θ_E, between rival modes
_PEAKS, _FAINTEST = 10, 3.0  # how many are tried, and their least significance
_SINGLES, _PAIRS, _DOUBLES = 12, 4, 4  # starts of each kind that `scan` gives
_FINALISTS = 5
_QUICK, _FULL = 5, 12  # steps
_CLOSE = 0.5  # of the best score: such a rival may yet win with a second clump
_CHANCE = 60.0  # in χ²: the credit for a lump by a lens of 1″, where chance neighbours are rare
_CLUMP_COST = 40.0  # in χ², for the eight numbers of a second clump
_STRUCTURE = 0.04  # the contrast of a galaxy's own arms, shells and dust lanes
# So simple a source misfits by far more than the noise, and a contorted lens can make up for some
# of that. So the priors are narrowed by this factor, and so much χ² from them halves a score.
_NARROWED, _CONTORTED = 0.6, 100.0


class Candidate(NamedTuple):
    """A fitted lens."""

    fit: CompactFit
    score: float


def search_lenses(
    arcs: AllArcs, prior: LensPrior, known: Sequence[CompactFit] = (), effort: float = 1.0
) -> list[Candidate]:
    """The best lens of each mode in θ_E, best first. Empty if the image has no peak.

    `known` lenses are refitted beside the new ones, and `effort` scales the number of those.
    """
    core = arcs.blur if arcs.galaxy else 0
    peaks = [p for p in arcs.peaks(arcs.data, _FAINTEST) if math.dist(p, prior.centre) > core]
    if not (peaks := peaks[:_PEAKS]):
        return []
    if arcs.galaxy:
        prior = replace(prior, sd=_NARROWED * prior.sd)
    search = _Search(arcs, prior, peaks)
    tried = [search.fitted(s.lens, s.clumps, _QUICK) for s in search.starts(effort)]
    fits = [
        *(c.fit for c in _best_of_each(tried, _same_lens)[: math.ceil(effort * _FINALISTS)]),
        *known,
    ]
    finalists = sorted(
        (search.fitted(f.lens, f.clumps, _FULL) for f in fits), key=lambda c: -c.score
    )
    close = [c for c in finalists[:3] if c.score > _CLOSE * finalists[0].score]
    return _best_of_each([*finalists, *map(search.enriched, close)], _same_mode)


class _Search:
    """One view, with the unlensed ellipse that fits each of its peaks."""

    def __init__(self, arcs: AllArcs, prior: LensPrior, peaks: Sequence[Point]) -> None:
        self._arcs, self._prior, self._peaks = arcs, prior, peaks
        starts = (new_clump(peak, arcs.blur) for peak in peaks)
        self._lumps = [fit_compact(arcs, None, np.empty(0), start, _QUICK + 1) for start in starts]

    def starts(self, effort: float) -> list[Start]:
        """Distinct ones. Each peak gets its best, lest a bright neighbour take them all."""
        found = scan(self._arcs, self._prior, self._peaks) if effort else []
        firsts: dict[object, Start] = {
            start.peaks: start for start in reversed(found) if len(start.peaks) == 1
        }

        def rank(start: Start) -> tuple[bool, float]:
            lump = max(self._lumps[peak].gain for peak in start.peaks)
            return start is not firsts.get(start.peaks), lump / 2 - start.gain

        singles = [s for s in found if len(s.peaks) == 1]
        pairs = [s for s in found if len(s.clumps) == 2]
        doubles = [s for s in found if len(s.peaks) > len(s.clumps)]
        doubles.sort(key=lambda s: -min(self._lumps[peak].gain for peak in s.peaks))
        kinds = (
            (sorted(singles, key=rank), _SINGLES),
            (sorted(pairs, key=rank), _PAIRS),
            (doubles, _DOUBLES),
        )
        return [s for starts, most in kinds for s in _distinct(starts)[: round(effort * most)]]

    def fitted(self, lens: Array, clumps: Array, steps: int) -> Candidate:
        """After at most so many steps."""
        prior = self._prior
        if lens[0] < prior.lower[0]:  # a known lens may be smaller than any that is tried
            prior = replace(prior, lower=np.append(lens[0] / 2, prior.lower[1:]))
        fit = fit_compact(self._arcs, prior, lens, clumps, steps)
        return Candidate(fit, self._score(fit))

    def enriched(self, old: Candidate) -> Candidate:
        """With a second clump, if the residuals have a peak that lands near the first."""
        fit = old.fit
        for peak in self._arcs.peaks(self._arcs.data - fit.white, _FAINTEST + 1)[:_PEAKS]:
            x, y = map(float, isothermal_lens(fit.lens).trace(*peak))
            if len(fit.clumps) == 1 and math.dist((x, y), fit.clumps[0, :2]) < SPREAD * fit.theta_E:
                clumps = np.vstack([fit.clumps, new_clump((x, y), 0.07 * fit.theta_E)])
                return self.fitted(fit.lens, clumps, _FULL // 2)
        return old

    def _score(self, fit: CompactFit) -> float:
        arcs, prior = self._arcs, self._prior
        gain = fit.gain - _CLUMP_COST * (len(fit.clumps) - 1)
        # A second clump can fit a second lump with no lensing either, though not every lump is one.
        shares = sorted(_gain_along(lump.white, fit.white, arcs.data) for lump in self._lumps)
        single = min(max(shares[-1], 0), max(gain, 0))
        if len(fit.clumps) > 1 and len(shares) > 1:
            gain -= min(max(shares[-2], 0), gain - single) / 2
        credit = _CHANCE / max(fit.theta_E, 1) ** 2
        contrast = (fit.white @ fit.white) / (np.abs(fit.white) @ arcs.white_light + 1e-9)
        doubt = 1 + (_STRUCTURE / max(contrast, 1e-9)) ** 2
        doubt *= 1 + np.square((fit.lens - prior.mean) / prior.sd).sum() / _CONTORTED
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
    return abs(math.log(a.theta_E / b.theta_E)) < _DISTINCT


def _same_lens(a: CompactFit, b: CompactFit) -> bool:
    """Whether they make much the same image."""
    overlap = a.white @ b.white / (np.linalg.norm(a.white) * np.linalg.norm(b.white) + 1e-30)
    return _same_mode(a, b) and bool(overlap > 0.85)


def _distinct(starts: Sequence[Start]) -> list[Start]:
    def same(a: Start, b: Start) -> bool:
        near = math.dist(a.clumps[0, :2], b.clumps[0, :2]) < 0.25 * a.lens[0]
        return near and abs(math.log(a.lens[0] / b.lens[0])) < _DISTINCT / 2

    return _first_of_each(starts, same)


def _gain_along(axis: Array, model: Array, data: Array) -> float:
    """What a model gains along one image, which is that image's own gain if it fits it whole."""
    fitted, seen = model @ axis, data @ axis
    return float(fitted * (2 * seen - fitted) / max(axis @ axis, 1e-30))
