"""From the images of a lens to the lenses that may explain them, on every scale that they hold.

The first image leads: its galaxy gives the priors, and its edge ends the search.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from slit_hpc.fit.light.galaxy_shape import Galaxy, fit_galaxy, in_another_band
from slit_hpc.model.grid import Point
from slit_hpc.model.observation import Observation
from slit_hpc.search import priors
from slit_hpc.search.arcs import AllArcs, Arcs
from slit_hpc.search.compact_fit import LensPrior
from slit_hpc.search.lens_search import Candidate, search_lenses
from slit_hpc.search.view import smoothed, view_of

SMALLEST = 0.3  # θ_E, in arcseconds
FIELD = 4.0  # arcseconds on each side of the centre, which hold nearly every galaxy's ring

_PIXELS = 40  # from the centre to the edge of a view
_LARGEST = 0.72  # θ_E over that distance, where a wider view exists
_AT_THE_EDGE = 0.9  # and where the image ends there
_WIDER = 2.7  # from one view to the next
_GIVEN = 1.3  # the factor by which a user's θ_E may be off
_DECISIVE, _LEAST = 2.0, 150.0  # a large ring's score over a small one's, and by itself


@dataclass(frozen=True, eq=False)
class Found:
    """The search of one view of each band."""

    arcs: AllArcs
    prior: LensPrior
    candidates: list[Candidate]

    @property
    def galaxy(self) -> Galaxy | None:
        """In the first band."""
        return self.arcs.galaxy

    @property
    def score(self) -> float:
        """Of the best lens."""
        return self.candidates[0].score if self.candidates else 0.0


def find_lens(
    seen: Sequence[Observation], centre: Point, has_galaxy: bool, theta_E: float | None
) -> Found:
    """Search around `centre`: near `theta_E`, or else from `SMALLEST` to the image's edge."""
    if theta_E:
        radii = theta_E / _GIVEN, theta_E * _GIVEN
        return _search(seen, centre, has_galaxy, max(FIELD, 2 * radii[1]), radii)
    room, reach = _room(seen[0], centre), FIELD
    top = _LARGEST * reach if room > reach else _AT_THE_EDGE * room
    best = _search(seen, centre, has_galaxy, reach, (SMALLEST, max(top, 2 * SMALLEST)))
    while room > reach:
        bottom, reach = 0.9 * top, min(_WIDER * reach, room)
        top = _LARGEST * reach if room > reach else _AT_THE_EDGE * room
        wide = _search(seen, centre, has_galaxy, reach, (bottom, top), best)
        large = [c for c in wide.candidates if c.fit.theta_E > bottom]
        small = max((c.score for c in wide.candidates if c.fit.theta_E <= bottom), default=0)
        if large and large[0].score > max(_DECISIVE * small, _LEAST):
            radius = large[0].fit.theta_E
            radii = radius / 2, min(radius * _GIVEN, top)
            closer = _search(seen, centre, has_galaxy, min(2 * radius, room), radii)
            is_cramped = any(c.fit.theta_E > bottom for c in best.candidates[:1])
            if closer.score > (1 if is_cramped else _DECISIVE) * best.score:
                best = closer
    return best


def _room(seen: Observation, centre: Point) -> float:
    """Arcseconds from the centre to the nearest edge."""
    column, row = seen.grid.to_pixel(*centre)
    rows, columns = seen.grid.shape
    return (
        float(min(column + 0.5, columns - column - 0.5, row + 0.5, rows - row - 0.5))
        * seen.grid.pixel_scale
    )


def _search(
    seen: Sequence[Observation],
    centre: Point,
    has_galaxy: bool,
    reach: float,
    radii: tuple[float, float],
    nearer: Found | None = None,
) -> Found:
    """A view beyond a `nearer` one gets a glance, in which that one's best lens competes."""
    pixel = reach / (_PIXELS / 1.5 if nearer else _PIXELS)
    start = nearer.galaxy if nearer and nearer.galaxy else centre
    arcs = arcs_in(
        [view_of(own, centre, reach, pixel) for own in seen], start if has_galaxy else None, reach
    )
    typical = min(max(1.0, radii[0]), radii[1])
    prior = priors.for_search(arcs.galaxy, centre, typical, radii)
    known = [c.fit for c in nearer.candidates[:1]] if nearer else []
    return Found(arcs, prior, search_lenses(arcs, prior, known, 0.3 if nearer else 1))


def arcs_in(views: Sequence[Observation], start: Point | Galaxy | None, reach: float) -> AllArcs:
    """Without the sky, and without the galaxy whose fit has that `start`, if there is one."""
    if not start:
        levels = (smoothed(view.image, view.mask, 2)[view.mask] for view in views)
        skies = [float(np.percentile(level, 25)) for level in levels]
        return AllArcs([Arcs(view, [], sky) for view, sky in zip(views, skies, strict=True)])
    first = fit_galaxy(views[0], start, reach)
    galaxies = [first, *(in_another_band(view, first) for view in views[1:])]
    return AllArcs([Arcs(view, [g], g.sky) for view, g in zip(views, galaxies, strict=True)])
