"""From the images of a lens to the scenes that may explain them, on every scale that they hold.

The first view holds the ring of a galaxy or a small group. Wider views, on larger pixels, then look
for a larger one. The first band leads: its galaxy gives the priors, and its edge ends the search.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from slit_hpc.fit.light.galaxy_shape import Galaxy
from slit_hpc.fit.progress import say
from slit_hpc.model.grid import Point
from slit_hpc.model.observation import Observation
from slit_hpc.model.settings.grading import GRADING
from slit_hpc.model.settings.search import SEARCH
from slit_hpc.search.casting import Casting
from slit_hpc.search.census import Overrules, hidden_objects, second_census, take_census
from slit_hpc.search.scene import Scene
from slit_hpc.search.scene_search import search_scenes
from slit_hpc.search.view import view_of

log = logging.getLogger(__name__)

VIEW_PIXELS = 60  # from the centre to the edge of a view
_LARGEST_RING = 0.85  # the largest θ_E, over the half-side of a view or of the image
_WIDENING = 2.7  # the factor by which each view is wider than the last
_GALAXY_SIZE = 2 / 3  # the σ of the main galaxy's widest Gaussian, over a view's half-side
_LARGE_RING_LEAD = 2.0  # the factor by which a ring in a wider view must outscore one in a closer
_CLOSE_SCORE = 0.7  # of the best score: the roles of such a scene stay open in a second look


@dataclass(frozen=True, eq=False)
class LensFinder:
    """The search of the `observations` around `centre`, where a galaxy lies if `has_galaxy`."""

    observations: Sequence[Observation]
    centre: Point
    has_galaxy: bool
    overrules: Overrules = ()

    def scenes(self, theta_E: float | None) -> list[Scene]:
        """The best scene of each mode, best first. Its ring is near `theta_E`, if that is given."""
        say(
            log,
            "searching for the lens, %s a galaxy's light",
            "under" if self.has_galaxy else "without",
        )
        reach = VIEW_PIXELS * SEARCH.view_pixel
        if theta_E:
            radii = theta_E / SEARCH.theta_E_hint_factor, theta_E * SEARCH.theta_E_hint_factor
            return self.looked_again(*self._search(max(reach, 2 * radii[1]), radii))
        grid = self.observations[0].grid
        room, low = grid.pixel_scale * min(grid.shape) / 2, SEARCH.smallest_theta_E
        high = max(_LARGEST_RING * min(reach, room), 2 * low)
        casting, scenes = self._search(reach, (low, high))
        while room > 1.3 * reach:
            low, reach = 0.9 * high, min(_WIDENING * reach, room)
            high = _LARGEST_RING * reach
            say(log, "looking for a larger ring, out to %.1f arcsec", high)
            wide = self._search(reach, (low, high), 0.3)
            is_cramped = scenes[0].ring > low
            least = max(
                (1 if is_cramped else _LARGE_RING_LEAD) * scenes[0].score, SEARCH.clear_score
            )
            if wide[1][0].score > least:
                casting, scenes = wide
        return self.looked_again(casting, scenes)

    def casting(self, reach: float, radii: tuple[float, float]) -> Casting:
        """The field that reaches `reach` arcseconds on each side, for a ring within `radii`."""
        views = [
            view_of(band, self.centre, reach, reach / VIEW_PIXELS) for band in self.observations
        ]
        main = Galaxy.at(self.centre, _GALAXY_SIZE * reach) if self.has_galaxy else None
        return Casting(
            take_census(self.observations, views, self.centre, main, self.overrules), radii
        )

    def looked_again(self, casting: Casting, scenes: list[Scene]) -> list[Scene]:
        """The scenes after a second search, if the first left room for doubt.

        The galaxies are fitted again beside the best scene's arcs. Those on which all close scenes
        agree are subtracted, so a faint ring shows that their light or its error had hidden. An
        object that the arcs had hidden gets a role.
        """
        field, best = casting.field, scenes[0]
        close = [scene for scene in scenes if scene.score >= _CLOSE_SCORE * best.score] or [best]
        settled = field.is_galaxy & np.all([scene.foreground for scene in close], axis=0)
        is_crowded = (settled & (field.distances < 2 * best.ring)).any()
        is_clear = best.score > SEARCH.clear_score and len(close) == 1
        hidden = hidden_objects(best) if field.galaxy else []
        if not field.galaxy or (is_clear and not is_crowded and not hidden):
            return scenes
        say(log, "looking again, with the galaxies fitted beside the arcs")
        again = replace(
            casting, field=second_census(self.observations, best, settled, hidden, self.overrules)
        )
        known = [_carried_over(scene, again) for scene in scenes[:4]]
        best, *others = search_scenes(again, known, 0.5 * is_crowded if is_clear else 1) or scenes
        if best.score < GRADING.search_score.c and best.field is again.field:
            best = again.with_masses(best, (), False)  # with no lensing, no mass can be told
        return [best, *others]

    def _search(
        self, reach: float, radii: tuple[float, float], effort: float = 1.0
    ) -> tuple[Casting, list[Scene]]:
        casting = self.casting(reach, radii)
        return casting, search_scenes(casting, effort=effort) or [casting.unlit()]


def _carried_over(scene: Scene, casting: Casting) -> Scene:
    """A scene in another census of its field. A mass whose object is gone there is left out."""
    old, field, indices = scene.field.objects, casting.field, {}
    for index in scene.masses.companions:
        gaps = [math.dist(old[index].centre, item.centre) for item in field.objects]
        if min(gaps, default=np.inf) < 2 * field.blur:
            indices[index] = int(np.argmin(gaps))
    masses = casting.masses(scene.ring, set(indices.values()), scene.masses.has_halo)
    values = {
        (indices.get(label, -1) if isinstance(label, int) else label, key): value
        for (label, key), value in scene.values.items()
    }
    moved = scene.under(masses, masses.carried_over(values))
    return replace(moved, field=field, foreground=field.unlensed[0]).hopeful()
