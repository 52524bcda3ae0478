"""The search of one field: scenes are proposed, fitted, changed and compared on one score.

Many starts get a few steps each. The best of them get more, and further clumps. The finalists then
try each mass in and out.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np

from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import Point
from slit_hpc.model.settings.search import SEARCH
from slit_hpc.search.clumps import new_clump
from slit_hpc.search.field import Field
from slit_hpc.search.masses import MassModel
from slit_hpc.search.objects import find_peaks
from slit_hpc.search.random_lenses import Family, Start, random_starts
from slit_hpc.search.scene import Scene, largest_clump

_FAMILIES = 80  # of random lenses
_MOST_PEAKS = 14  # that are tried as images of the source
_FAINTEST_PEAK = 3.0  # σ of the noise
_SINGLES, _DOUBLES = 36, 8  # starts that are fitted, from one peak and from a pair
_ROUNDS = (3, 14), (4, 6)  # the steps that each scene gets, and the number of scenes that go on
_STEPS = 5  # of a fit after a change
_MOST_CLUMPS = 5
_CLUMP_GAP = 0.7  # of θ_E or the source's extent: the furthest that a clump lies from the first
_MOST_FLIPS = 2  # objects that are tried as further images, one at a time
_NEAR_SOURCE = 0.35  # of θ_E: a better lens may bring an object that lands so near onto the source
_DISTINCT_RING = 0.1  # the least difference in ln θ_E between rival modes
# The shares of the best score from which a scene may yet win with more clumps, or other masses.
_CLOSE_SCORES = 0.3, 0.5


class AnyCasting(Protocol):
    """The mass models that may be tried in a `field`, for a ring within `radii` arcseconds."""

    @property
    def field(self) -> Field: ...

    @property
    def radii(self) -> tuple[float, float]: ...

    def families(
        self, count: int
    ) -> Iterator[tuple[Family, Callable[[int], tuple[MassModel, Array]]]]:
        """Yield random families, each with a function from a lens's index to its model."""

    def flips(self, scene: Scene) -> list[Callable[[Scene], tuple[Scene, float] | None]]:
        """Functions that each give a scene with other masses, and the gain in χ² that it needs."""


def search_scenes(
    casting: AnyCasting, known: Sequence[Scene] = (), effort: float = 1.0
) -> list[Scene]:
    """The best scene of each mode in θ_E, best first. There is none if the field has no peak.

    `known` scenes compete with the new ones, and `effort` scales the number of those.
    """
    scenes = _proposed(casting, effort) if effort else []
    for round_, (steps, count) in enumerate(_ROUNDS):
        scenes = [(s.hopeful() if round_ else s).fitted(steps).recast() for s in scenes]
        scenes = [enriched(s) for s in scenes] if round_ else scenes
        scenes = _best_of_each(_in_range(casting, scenes), _same_scene)[: math.ceil(effort * count)]
    scenes += [scene.fitted(_STEPS).recast() for scene in known]
    scenes = _best_of_each(scenes, _same_scene)
    changes: list[Callable[[Scene], Scene]] = [_completed, partial(_with_best_masses, casting)]
    for change, share in zip(changes, _CLOSE_SCORES, strict=True):
        best = max((scene.score for scene in scenes), default=0)
        scenes = [change(s) if s.score >= min(share * best, best) else s for s in scenes]
        scenes = _best_of_each(_in_range(casting, scenes), _same_scene)
    return _best_of_each(scenes, same_ring)


def same_ring(a: Scene, b: Scene) -> bool:
    """Whether two scenes have much the same Einstein radius."""
    return abs(math.log(a.ring / b.ring)) < _DISTINCT_RING


def enriched(scene: Scene) -> Scene:
    """The scene with one more clump if that pays, under a peak that lands near the source."""
    if len(scene.clumps) >= _MOST_CLUMPS:
        return scene
    field, tried = scene.field, 0
    reach = _CLUMP_GAP * min(SEARCH.source_extent, scene.ring)
    for peak in find_peaks(field.arcs, scene.bare().residuals(), _FAINTEST_PEAK + 1):
        x, y = map(float, scene.lens.trace(*peak))
        if math.dist((x, y), scene.clumps[0, :2]) < reach:
            clump = new_clump((x, y), float(largest_clump(scene.ring)) / 3)
            richer = replace(scene, clumps=np.vstack([scene.clumps, clump]))
            richer = richer.hopeful().fitted(_STEPS - 1).recast()
            if richer.score > scene.score and math.dist(*richer.clumps[[0, -1], :2]) < reach:
                return richer
            if (tried := tried + 1) > 1:
                break
    return scene


def _completed(scene: Scene) -> Scene:
    """The scene with all the clumps that pay, and fitted to the end."""
    scene = _with_more_images(scene)
    while (richer := enriched(scene)) is not scene:
        scene = richer
    return scene.fitted(_STEPS).recast()


def _with_more_images(scene: Scene) -> Scene:
    """The scene after the foreground objects that land near the source are tried as its images.

    The lens is fitted again from a larger source, whose images reach them.
    """
    field, places = scene.field, np.transpose([item.centre for item in scene.field.objects])
    if not places.size:
        return scene
    landings = [1, 1j] @ np.array(scene.lens.trace(*places))
    gaps = np.abs(landings[:, None] - scene.clumps[:, :2] @ [1, 1j]).min(axis=1)
    near = scene.foreground & ~field.must_be_foreground & (gaps < _NEAR_SOURCE * scene.ring)
    near[scene.masses.companions] = False
    dearest = [n for n in np.argsort(-field.prices) if near[n]][:_MOST_FLIPS]
    for flipped in [near] * bool(near.sum() > 1) + [np.arange(near.size) == n for n in dearest]:
        if (scene.foreground & flipped).any():
            clumps = scene.clumps + [0, 0, math.log(2), 0, 0]
            other = replace(scene, clumps=clumps, foreground=scene.foreground & ~flipped)
            other = other.fitted(_STEPS + 2).recast()
            scene = other if other.score > scene.score else scene
    return scene


def _with_best_masses(casting: AnyCasting, scene: Scene) -> Scene:
    """The scene after each of its masses has been tried in and out."""
    first = scene
    for flip in casting.flips(scene):
        if change := flip(scene):
            other = change[0].fitted(_STEPS + 2).recast()
            scene = other if other.cost < scene.cost - change[1] else scene
    return scene if scene is first else _completed(scene)


def _proposed(casting: AnyCasting, effort: float) -> list[Scene]:
    """Scenes to start from. Each peak gets its turn, or a bright neighbour would get them all."""
    field = casting.field
    images = [arcs.left(arcs.image) for arcs in field.arcs]
    peaks = _seeds(casting, find_peaks(field.arcs, images, _FAINTEST_PEAK))
    if not peaks:
        return []
    crowding = 1 + min((field.is_galaxy & (field.bending(casting.radii[1] / 2) > 1)).sum(), 2) / 2
    effort *= crowding if field.galaxy else 2
    families, members = zip(*casting.families(round(effort * _FAMILIES)), strict=True)
    starts, turns = random_starts(field, peaks, families), Counter[tuple[int, ...]]()

    def turn(start: Start) -> int:
        turns[start.peaks] += 1
        return turns[start.peaks]

    singles = sorted((start for start in starts if len(start.peaks) == 1), key=turn)
    doubles = sorted((start for start in starts if start.peaks[1:]), key=lambda s: max(s.peaks))
    scenes = []
    for start in singles[: round(effort * _SINGLES)] + doubles[: round(effort * _DOUBLES)]:
        masses, theta = members[start.family](start.lens)
        landings = masses.lens(theta).trace(*np.transpose([peaks[n] for n in start.peaks]))
        clumps = new_clump(np.mean(landings, axis=1), start.size)[None]
        ring = float(families[start.family].lenses[start.lens, 3])
        scenes.append(Scene(field, masses, theta, clumps, field.unlensed[0], ring).hopeful())
    return scenes


def _seeds(casting: AnyCasting, peaks: Sequence[Point]) -> list[Point]:
    """The likeliest images among the peaks: bright, near the lens, and stretched around it."""
    field = casting.field

    def rank(index: int) -> float:
        place, penalty = peaks[index], index + 2.0
        for item in field.objects:
            if math.dist(item.centre, place) < field.blur:
                if item.overrule:
                    return -1.0 if item.overrule == "image" else math.inf
                penalty *= math.exp(-3 * item.stretch(field.centre))
        return penalty * (1 + (2 * math.dist(place, field.centre) / casting.radii[1]) ** 2)

    order = sorted(range(len(peaks)), key=rank)[:_MOST_PEAKS]
    return [peaks[index] for index in order if rank(index) < math.inf]


def _in_range(casting: AnyCasting, scenes: Sequence[Scene]) -> list[Scene]:
    low, high = casting.radii
    return [scene for scene in scenes if 0.9 * low < scene.ring < 1.1 * high]


def _best_of_each(scenes: Sequence[Scene], same: Callable[[Scene, Scene], bool]) -> list[Scene]:
    kept: list[Scene] = []
    for scene in sorted(scenes, key=lambda scene: -scene.score):
        if not any(same(scene, other) for other in kept):
            kept.append(scene)
    return kept


def _same_scene(a: Scene, b: Scene) -> bool:
    """Whether two scenes have much the same ring and masses, and make much the same image."""
    if not same_ring(a, b) or a.masses.components.keys() != b.masses.components.keys():
        return False
    first, second = (
        np.concatenate(
            [(m * arcs.weight).ravel() for m, arcs in zip(s.lensed, s.field.arcs, strict=True)]
        )
        for s in (a, b)
    )
    return bool(first @ second > 0.85 * np.linalg.norm(first) * np.linalg.norm(second))
