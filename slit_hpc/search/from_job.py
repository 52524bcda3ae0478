"""From a hand-written job's rough values to the right mode, by the scene search.

The job says what its image holds. So its field has no objects: within the mask, all that its lens
light leaves belongs to the source, and a point source is one more clump.
"""

import logging
import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from slit_hpc.errors import InputError, SolveError
from slit_hpc.fit.light.foreground import foreground
from slit_hpc.fit.light.galaxy_shape import Galaxy
from slit_hpc.fit.parallel_map import ParallelMap, serial_map
from slit_hpc.fit.progress import say
from slit_hpc.inversion.exposure import Exposure, Exposures
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import Point
from slit_hpc.model.job import Job
from slit_hpc.model.observation import Observation
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.model.settings.search import SEARCH
from slit_hpc.profiles.galaxy import GALAXY
from slit_hpc.profiles.lens import Lens
from slit_hpc.search.alignment import aligned
from slit_hpc.search.arcs import Arcs
from slit_hpc.search.clumps import new_clump
from slit_hpc.search.descents import (
    SHAPE_KEYS,
    best_mode,
    bin_factors,
    distinct,
    with_lens_light_fitted,
)
from slit_hpc.search.field import Field
from slit_hpc.search.job_casting import JobCasting, main_ring
from slit_hpc.search.objects import find_peaks
from slit_hpc.search.scene import Scene, largest_clump
from slit_hpc.search.scene_search import search_scenes
from slit_hpc.search.view import view_of

log = logging.getLogger(__name__)

_EFFORT = 0.5  # of the search of a field of which nothing is known
_VIEW_RADIUS = 3.0  # in the job's own Einstein radii
_FEWEST_PIXELS = 150  # that binning must leave of a small mask
_CLOSE_SCORE = 0.8  # of the best score: such a scene is fitted with a pixelated source
_CLOSE_SIMPLE_SCORE = 0.97  # the same if one clump is a true account of the source
_MOST_RIVALS = 3  # that are so fitted
_STEPS = 8  # of the fit of a scene with another shape


def search(job: Job, exposures: Exposures, parallel_map: ParallelMap = serial_map) -> Array:
    """A θ in the basin of the best fit, searched for around the job's own values.

    Free offsets and free shapes of the lens light are fitted first. A pixelated source then judges
    the scenes that score alike, and the job's own values. A simple source with no rival needs none.
    """
    space = ParameterSpace(job)
    job = replace(job, source=replace(job.source, rays=None, n_scales=None))
    theta = aligned(space, exposures)
    if space.select(["lens_light"]).any():
        theta = with_lens_light_fitted(job, exposures, theta)
    say(log, "trying lenses around the job's values, on large pixels")
    scenes = []
    with suppress(SolveError):  # NaN from a plugin, which the refit names if it fails there too
        scenes = _scenes(job, exposures, theta)
    is_simple = bool(scenes) and not job.source_light and _is_simple(scenes[0])
    share = _CLOSE_SIMPLE_SCORE if is_simple else _CLOSE_SCORE
    close = (scene for scene in scenes if scene.score >= share * scenes[0].score)
    starts = distinct(space, [_as_theta(space, theta, scene) for scene in close])[:_MOST_RIVALS]
    if not is_simple:
        starts.append(theta)
    elif len(starts) == 1:
        return starts[0]
    say(log, "fitting the best with a pixelated source")
    return best_mode(job, exposures, starts, parallel_map)


def _scenes(job: Job, exposures: Exposures, theta: Array) -> list[Scene]:
    """The scenes that fit better than no lens, best first. They differ in ring or in shape."""
    space = ParameterSpace(job)
    lens, bands = Lens.at(space, theta), []
    ring, centre = main_ring(lens, grid := exposures[0].grid)
    if not (ring > grid.pixel_scale and space.select(["mass", "point_source"]).any()):
        return []
    for exposure, factor in zip(exposures, bin_factors(exposures, space, theta), strict=True):
        with suppress(InputError):  # too few of this band's pixels lie around the ring
            bands.append(_arcs(job, exposure, theta, centre, ring, factor))
    if not bands:
        return []
    casting = JobCasting(field := Field(bands, (), centre), job, theta, ring)
    clumps = new_clump(np.array(lens.trace(*_brightest(field))), float(largest_clump(ring)) / 2)
    start = theta[space.select(["mass"])]
    own = Scene(field, casting.masses, start, clumps[None], field.unlensed[0], ring)
    scenes = search_scenes(casting, [own], _EFFORT)
    scenes += _reshaped(scenes[0]) if scenes else []
    scenes.sort(key=lambda scene: -scene.score)
    return [scene for scene in scenes if scene.score > 0]


def _is_simple(scene: Scene) -> bool:
    """Whether one clump explains all the arcs, so that large source pixels can only fit worse."""
    leftovers = find_peaks(scene.field.arcs, scene.residuals(), SEARCH.faintest_object)
    return len(scene.clumps) == 1 and not leftovers


def _reshaped(scene: Scene) -> list[Scene]:
    """The scene fitted again from the job's own shape, and from its shape turned by 90°.

    The source can make up for much of a wrong shape, so false valleys lie beside the true one.
    """
    space, others = scene.masses.space, []
    shape = space.select(["mass"], SHAPE_KEYS)
    for start in (space.start, -scene.theta) if shape.any() else ():
        theta = np.clip(np.where(shape, start, scene.theta), space.lower, space.upper)
        others.append(scene.under(scene.masses, theta).fitted(_STEPS))
    return others


def _as_theta(space: ParameterSpace, theta: Array, scene: Scene) -> Array:
    """θ with the scene's masses, and with the first point source on the clump of the arcs' peak."""
    theta = theta.copy()
    theta[space.select(["mass"])] = scene.theta
    gaps = scene.clumps[:, :2] - scene.lens.trace(*_brightest(scene.field))
    nearest = scene.clumps[np.linalg.norm(gaps, axis=1).argmin()]
    for key, at in zip(("ra_source", "dec_source"), nearest, strict=False):
        theta[np.flatnonzero(space.select(["point_source"], [key]))[:1]] = at
    return np.clip(theta, space.lower, space.upper)


def _brightest(field: Field) -> Point:
    """The place where the arcs stand out most from the noise, in any band."""
    levels = [(a.level(a.left(a.image) / a.noise), a) for a in field.arcs]
    level, arcs = max(levels, key=lambda pair: pair[0].max())
    return float(arcs.x.flat[level.argmax()]), float(arcs.y.flat[level.argmax()])


@dataclass(frozen=True, eq=False)
class _LensLight(Galaxy):
    """All of a job's lens light as one galaxy, whose `image` is already drawn on the view."""

    image: Array

    def light(self, observation: Observation) -> Array:
        return self.image


def _arcs(
    job: Job, exposure: Exposure, theta: Array, centre: Point, ring: float, factor: int
) -> Arcs:
    """An exposure less the job's lens light, in the lens's coordinates and binned by `factor`."""
    whole, fixed = exposure.observation, exposure.fixed_light.image if exposure.fixed_light else 0
    grid = whole.grid.shifted(ParameterSpace(job).values(theta, exposure.name).shift)
    pixel = grid.pixel_scale * min(factor, math.isqrt(exposure.mask.sum() // _FEWEST_PIXELS))

    def view(image: Array) -> Observation:
        part = replace(whole, grid=grid, image=exposure.embed(image))
        return view_of(part, centre, _VIEW_RADIUS * ring, pixel)

    seen, light = view(exposure.image + fixed), foreground(job, exposure, theta).lens_light + fixed
    if not light.any():
        return Arcs(seen, [], 0.0)
    values = {**GALAXY.defaults, "center_x": centre[0], "center_y": centre[1]}
    return Arcs(seen, [_LensLight(values, np.empty(0), 0.0, centre, view(light).image)], 0.0)
