"""From the images of a lens to the lenses that may explain them, on every scale that they hold.

The first view is of the field that holds a galaxy's ring. Wider views, on larger pixels, then look
for a group's. The first band leads: its galaxy gives the priors, and its edge ends the search.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from slit_hpc.fit.light.galaxy_shape import Galaxy, fit_galaxy, in_another_band
from slit_hpc.fit.progress import say
from slit_hpc.model.grid import Point
from slit_hpc.model.observation import Observation
from slit_hpc.model.settings.search import SEARCH
from slit_hpc.search import priors
from slit_hpc.search.arcs import AllArcs, Arcs
from slit_hpc.search.compact_fit import LensPrior
from slit_hpc.search.lens_search import Candidate, search_lenses
from slit_hpc.search.view import smoothed, view_of

log = logging.getLogger(__name__)


_VIEW_PIXELS = 40  # from the centre to the edge of a view
_LARGEST_RING = 0.72  # the largest θ_E over a view's half-side, where a wider view exists
_LARGEST_RING_AT_EDGE = 0.9  # the largest θ_E over the half-side, where the image ends there
_WIDENING = 2.7  # the factor by which each view is wider than the last
_LARGE_RING_LEAD = 2.0  # the factor by which a large ring must outscore a small one
_LARGE_RING_SCORE = 150.0  # the least score of a large ring


@dataclass(frozen=True, eq=False)
class SearchResult:
    """The outcome of searching one view of each band. Its candidates come best first."""

    arcs: AllArcs
    prior: LensPrior
    candidates: list[Candidate]

    @property
    def galaxy(self) -> Galaxy | None:
        """The lens galaxy as fitted in the first band, or None if there is none."""
        return self.arcs.galaxy

    @property
    def score(self) -> float:
        """The score of the best lens, or 0 if there is no candidate."""
        return self.candidates[0].score if self.candidates else 0.0


def search_all_scales(
    observations: Sequence[Observation], centre: Point, has_galaxy: bool, theta_E: float | None
) -> SearchResult:
    """Search around `centre` for a ring near `theta_E`, or else of any size that fits."""
    say(log, "searching for the lens, %s a galaxy's light", "under" if has_galaxy else "without")
    if theta_E:
        radii = theta_E / SEARCH.theta_E_hint_factor, theta_E * SEARCH.theta_E_hint_factor
        return _search(
            observations, centre, has_galaxy, max(SEARCH.field_radius, 2 * radii[1]), radii
        )
    room, reach = _room(observations[0], centre), SEARCH.field_radius
    top = _LARGEST_RING * reach if room > reach else _LARGEST_RING_AT_EDGE * room
    best = _search(
        observations,
        centre,
        has_galaxy,
        reach,
        (SEARCH.smallest_theta_E, max(top, 2 * SEARCH.smallest_theta_E)),
    )
    if room > reach:
        say(log, "looking for a larger ring, out to %.1f arcsec", _LARGEST_RING_AT_EDGE * room)
    while room > reach:
        bottom, reach = 0.9 * top, min(_WIDENING * reach, room)
        top = _LARGEST_RING * reach if room > reach else _LARGEST_RING_AT_EDGE * room
        wide = _search(observations, centre, has_galaxy, reach, (bottom, top), best)
        large = [c for c in wide.candidates if c.fit.theta_E > bottom]
        small = max((c.score for c in wide.candidates if c.fit.theta_E <= bottom), default=0)
        if large and large[0].score > max(_LARGE_RING_LEAD * small, _LARGE_RING_SCORE):
            radius = large[0].fit.theta_E
            radii = radius / 2, min(radius * SEARCH.theta_E_hint_factor, top)
            closer = _search(observations, centre, has_galaxy, min(2 * radius, room), radii)
            is_cramped = any(c.fit.theta_E > bottom for c in best.candidates[:1])
            if closer.score > (1 if is_cramped else _LARGE_RING_LEAD) * best.score:
                best = closer
    return best


def _room(observation: Observation, centre: Point) -> float:
    """Arcseconds from the centre to the nearest edge."""
    column, row = observation.grid.to_pixel(*centre)
    rows, columns = observation.grid.shape
    return (
        float(min(column + 0.5, columns - column - 0.5, row + 0.5, rows - row - 0.5))
        * observation.grid.pixel_scale
    )


def _search(
    observations: Sequence[Observation],
    centre: Point,
    has_galaxy: bool,
    reach: float,
    radii: tuple[float, float],
    nearer: SearchResult | None = None,
) -> SearchResult:
    """Search a view of `reach` arcseconds on each side, for a θ_E within `radii`.

    If a `nearer` view was searched before, this one gets less effort, and that view's best lens
    competes in it.
    """
    pixel = reach / (_VIEW_PIXELS / 1.5 if nearer else _VIEW_PIXELS)
    start = nearer.galaxy if nearer and nearer.galaxy else centre
    arcs = arcs_in(
        [view_of(band, centre, reach, pixel) for band in observations],
        start if has_galaxy else None,
        reach,
    )
    typical = min(max(1.0, radii[0]), radii[1])
    prior = priors.for_search(arcs.galaxy, centre, typical, radii)
    known = [c.fit for c in nearer.candidates[:1]] if nearer else []
    return SearchResult(arcs, prior, search_lenses(arcs, prior, known, 0.3 if nearer else 1))


def arcs_in(views: Sequence[Observation], start: Point | Galaxy | None, reach: float) -> AllArcs:
    """The views less the sky, and less the galaxy whose fit begins at `start`, if that is given.

    `reach` is the σ of the galaxy's widest Gaussian, in arcseconds.
    """
    if not start:
        levels = (smoothed(view.image, view.mask, 2)[view.mask] for view in views)
        skies = [float(np.percentile(level, 25)) for level in levels]
        return AllArcs([Arcs(view, [], sky) for view, sky in zip(views, skies, strict=True)])
    first = fit_galaxy(views[0], start, reach)
    galaxies = [first, *(in_another_band(view, [first])[0] for view in views[1:])]
    return AllArcs([Arcs(view, [g], g.sky) for view, g in zip(views, galaxies, strict=True)])
