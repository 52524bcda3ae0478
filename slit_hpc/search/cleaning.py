"""Deciding, from the best lens of a search, what must be left out of the fit in each band.

Cosmic rays, neighbours and the ring of a second source are masked. A neighbour that overlaps the
arcs gets a light profile instead. The galaxy and the lens are then fitted again.
"""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from slit_hpc.fit.light.galaxy_shape import Galaxy, fit_galaxy, in_another_band
from slit_hpc.fit.progress import say
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import Point
from slit_hpc.model.job_tables import SearchRecord
from slit_hpc.model.observation import Observation
from slit_hpc.model.picture import Picture
from slit_hpc.model.settings.search import SEARCH
from slit_hpc.search import priors
from slit_hpc.search.arcs import AllArcs, Arcs
from slit_hpc.search.compact_fit import CompactFit, LensPrior
from slit_hpc.search.cosmic_rays import true_hits
from slit_hpc.search.footprint import Oval, footprint, reach, with_whole_arcs
from slit_hpc.search.lens_finder import SearchResult
from slit_hpc.search.lens_search import search_lenses
from slit_hpc.search.neighbour_warnings import NeighbourWarning, neighbour_warnings, without_repeats
from slit_hpc.search.neighbours import Neighbour, find_neighbours
from slit_hpc.search.rivals import compare, second_ring
from slit_hpc.search.view import radii

log = logging.getLogger(__name__)

# The share of the arcs' signal under a neighbour, above which a mask would cost too much.
_MOST_MASKED_SIGNAL = 0.03
_BRIGHT_NEIGHBOUR = 0.1  # of the lens galaxy's flux: such a neighbour's wings pass any mask
# The range of radii of a second source's other images, over that of its brightest arc.
_SECOND_RING = 0.75, 1.15
_CORE_RADIUS = 2.5, 0.2  # of the galaxy's masked core: in widths of the PSF, and at most in θ_E


@dataclass(frozen=True, eq=False)
class FirstLook:
    """All that the starter job and its preview are made from, in one band."""

    # The cleaned view. Its galaxies are the lens galaxy, and then any neighbours on the arcs.
    arcs: Arcs
    prior: LensPrior
    lens_vector: Array  # the best lens: seven numbers in the order of `LENS_KEYS`
    lensed: Array  # the model image of the lensed source, on the view
    record: SearchRecord
    usable: Array  # the pixels of the whole image that may be fitted
    fitted: list[Oval]  # the regions whose usable pixels are fitted
    core_radius: float  # arcseconds around the galaxy's centre that are left out
    masked: tuple[int, int]  # the numbers of cosmic rays and of neighbours that are masked
    points: tuple[Point, ...] = ()  # the images of a quasar

    @property
    def theta_E(self) -> float:
        """The Einstein radius of the whole lens, in arcseconds."""
        return float(self.lens_vector[0])

    @property
    def mask_radius(self) -> float:
        """The furthest that a fitted pixel lies from the centre, in arcseconds."""
        return reach(self.fitted, self.centre)

    @property
    def centre(self) -> Point:
        """The x and y of the lens galaxy's centre, or of the mass's if no galaxy shows."""
        x, y = self.lens_vector[3:5].tolist()
        return self.prior.centre if self.arcs.galaxy else (x, y)


# Fits the lens again, to cleaned arcs and from an earlier fit.
LensRefit = Callable[[AllArcs, LensPrior, CompactFit], CompactFit]


def no_lens(
    result: SearchResult, observations: Sequence[Observation], hits: Sequence[Array]
) -> list[FirstLook]:
    """The look at each band when the search found no peak to try: the prior's lens, of score 0."""
    prior, radius = result.prior, float(result.prior.mean[0])
    return [
        FirstLook(
            arcs,
            prior,
            prior.mean,
            np.zeros(arcs.image.shape),
            SearchRecord(radius, 0.0),
            observation.mask & (struck == 0),
            [Oval.circle(prior.centre, 2 * radius)],
            _core_radius(arcs, radius),
            (ndimage.label(struck)[1], 0),
        )
        for arcs, observation, struck in zip(result.arcs.each, observations, hits, strict=True)
    ]


def _searched_again(arcs: AllArcs, prior: LensPrior, fit: CompactFit) -> CompactFit:
    return next((c.fit for c in search_lenses(arcs, prior, [fit], effort=0)), fit)


def cleaned(
    result: SearchResult,
    observations: Sequence[Observation],
    hits: Sequence[Array],
    riddled: Sequence[bool],
    refit: LensRefit = _searched_again,
    is_spared: Callable[[Neighbour], bool] = lambda _: False,
) -> list[FirstLook]:
    """The look at each band, once the objects that the best lens does not explain are left out.

    The galaxy and the lens are fitted again without them. For each band, `hits` labels the pixels
    of possible cosmic rays, and `riddled` says whether they are many. An object for which
    `is_spared` is true stays in the fit, though the lens does not explain it.
    """
    (best, rivals), centre, warnings = compare(result), result.prior.centre, []
    bands = [
        _Band(*band, centre)
        for band in zip(result.arcs.each, observations, hits, riddled, strict=True)
    ]
    fit = best.fit
    if second := second_ring(result, best):
        radius = round(second.fit.theta_E, 3)
        rivals = tuple(rival for rival in rivals if rival.theta_E != radius)
        for band, image in zip(bands, second.fit.images, strict=True):
            band.leave_out(image)
        fit = refit(AllArcs([band.arcs for band in bands]), result.prior, fit)
        warnings.append(
            f"A ring of {radius:.2f} arcsec is masked. It may be a second source at another "
            "redshift: see that the mask covers all its images."
        )
    say(log, "masking neighbours and cosmic rays, and fitting the lens again")
    for index, band in enumerate(bands):
        band.sort_objects(fit.in_band(index), bands[0].arcs.galaxy if index else None, is_spared)
    arcs = AllArcs([band.arcs for band in bands])
    bounds = float(result.prior.lower[0]), float(result.prior.upper[0])
    prior = priors.for_search(arcs.galaxy, centre, fit.theta_E, bounds)
    fit = refit(arcs, prior, fit)
    warnings += [w.text for w in without_repeats([band.warnings(fit.theta_E) for band in bands])]
    if fit.theta_E > 0.99 * result.prior.upper[0]:
        warnings.append("The ring is at the search's limit. Use a larger cut-out, or --theta-e.")
    # A galaxy's own structure shows in every band too, so more bands must gain more.
    signals = [float(part @ part) for part in arcs.parts(fit.white)]
    share = math.sqrt(max(signals) / sum(signals)) if any(signals) else 1.0
    rivals = tuple(replace(rival, score=round(share * rival.score, 1)) for rival in rivals)
    record = SearchRecord(round(fit.theta_E, 3), round(share * best.score, 1), rivals, (*warnings,))
    return [band.look(prior, fit.in_band(index), record) for index, band in enumerate(bands)]


class _Band:
    """One band's view, while the objects that are not lensed are masked or modelled."""

    def __init__(
        self, arcs: Arcs, observation: Observation, hits: Array, riddled: bool, centre: Point
    ) -> None:
        self.arcs, self._observation, self._hits, self._riddled = arcs, observation, hits, riddled
        self._first, self._centre, self._masked = arcs, centre, np.zeros(arcs.image.shape, bool)

    def leave_out(self, light: Array) -> None:
        """Mask the pixels of the view where the model image `light` stands above the noise."""
        arcs = self.arcs
        self._masked = ndimage.binary_dilation(light > arcs.noise, iterations=2)
        view = replace(arcs.view, mask=arcs.view.mask & ~self._masked)
        self.arcs = Arcs(view, arcs.galaxies, arcs.sky)

    def sort_objects(
        self, fit: CompactFit, leader: Galaxy | None, is_spared: Callable[[Neighbour], bool]
    ) -> None:
        """Mask or model each neighbour, and fit the galaxies again.

        `leader` is the lens galaxy as fitted in the first band, or None if this is that band.
        """
        arcs, view, centre = self.arcs, self.arcs.view, self._centre
        neighbours, lensed = find_neighbours(arcs, fit)
        self._neighbours = [n for n in neighbours if not is_spared(n)]
        self._fitted = footprint(arcs, fit, lensed)
        modelled = _to_model(
            self._first, centre, fit, self._neighbours, reach(self._fitted, centre)
        )
        spared = lensed | (fit.image > 2 * arcs.noise)
        for neighbour in self._neighbours:
            if neighbour not in modelled:
                self._masked |= neighbour.pixels & ~spared
        self._masked |= _beside_arcs(view, centre, self._neighbours) & (fit.image < 2 * arcs.noise)
        # Possible hits are left out of the refit, so the lens must predict their light unaided.
        struck = (
            Picture(1.0 * (self._hits > 0), self._observation.grid)(*view.grid.coordinates()) > 0.25
        )
        view = replace(view, mask=view.mask & ~self._masked & ~struck)
        galaxies = _refit_galaxies(arcs.galaxy, view, fit, modelled, leader) if arcs.galaxy else []
        self.arcs = Arcs(view, galaxies, galaxies[0].sky if galaxies else arcs.sky)
        self._left_out = len(self._neighbours) - len(modelled)

    def look(self, prior: LensPrior, fit: CompactFit, record: SearchRecord) -> FirstLook:
        """This band's `FirstLook` under the final lens, which tells cosmic rays from knots."""
        arcs, observation = self.arcs, self._observation

        def on_image(picture: Array) -> Array:
            return Picture(picture * 1.0, arcs.view.grid)(*observation.grid.coordinates())

        excess = observation.image - on_image(arcs.view.image - arcs.image)
        rays = true_hits(
            observation, self._hits, excess, on_image(fit.image), self._centre, self._riddled
        )
        usable = observation.mask & ~rays & (on_image(self._masked) < 0.5)
        counts, core = (ndimage.label(rays)[1], self._left_out), _core_radius(arcs, fit.theta_E)
        fitted = with_whole_arcs(self._fitted, arcs, fit, observation)
        return FirstLook(
            arcs, prior, fit.lens_vector, fit.image, record, usable, fitted, core, counts
        )

    def warnings(self, theta_E: float) -> list[NeighbourWarning]:
        """The warnings about this band's neighbours, for a lens of that Einstein radius."""
        flux, radius = self._first.light.sum(), reach(self._fitted, self._centre)
        return neighbour_warnings(self._neighbours, self._centre, flux, theta_E, radius)


def _to_model(
    arcs: Arcs, centre: Point, fit: CompactFit, neighbours: list[Neighbour], radius: float
) -> list[Neighbour]:
    """The neighbours to model and not to mask: those on the arcs, or whose wings reach them."""
    if not arcs.galaxy:
        return []
    signal, flux = np.square(fit.image * arcs.weight), arcs.light.sum()
    return [
        n
        for n in neighbours
        if not n.is_arc
        and (
            signal[n.pixels].sum() > _MOST_MASKED_SIGNAL * signal.sum()
            or (n.flux > _BRIGHT_NEIGHBOUR * flux and math.dist(n.centre, centre) < 2 * radius)
        )
    ][: SEARCH.most_modelled_neighbours]


def _refit_galaxies(
    main: Galaxy,
    view: Observation,
    fit: CompactFit,
    modelled: list[Neighbour],
    leader: Galaxy | None,
) -> list[Galaxy]:
    """The lens galaxy and then each modelled neighbour, fitted to the view less its arcs."""
    others = [n.centre for n in modelled]
    lights = [np.zeros(view.grid.shape) for _ in modelled]
    rest = view.image - fit.image
    for _ in range(2 if modelled else 1):  # each galaxy's wings bias the first fit of the other
        fitted = []
        for i, (neighbour, start) in enumerate(zip(modelled, others, strict=True)):
            around = ndimage.binary_dilation(neighbour.pixels, iterations=3) & view.mask
            alone = rest - main.light(view) - sum(lights) + lights[i]
            fitted.append(
                fit_galaxy(replace(view, image=alone, mask=around), start, 3 * neighbour.size)
            )
            lights[i] = fitted[i].light(view)
        main_alone, largest = replace(view, image=rest - sum(lights)), main.values["sigma_max"]
        main = (
            in_another_band(main_alone, [leader])[0]
            if leader
            else fit_galaxy(main_alone, main, largest)
        )
        others = [galaxy.centre for galaxy in fitted]
    return [main, *fitted]


def _beside_arcs(view: Observation, centre: Point, neighbours: list[Neighbour]) -> Array:
    """A mask of the rings through a second source's arcs, whose other images may be too faint."""
    radius = radii(view.grid, centre)
    rings = np.zeros(radius.shape, bool)
    for arc in (n for n in neighbours if n.is_arc):
        inner, outer = np.multiply(_SECOND_RING, math.dist(arc.centre, centre))
        rings |= (inner < radius) & (radius < outer)
    return rings


def _core_radius(arcs: Arcs, theta_E: float) -> float:
    """The arcseconds to leave out around a galaxy's nucleus, for which no PSF is good enough."""
    return min(_CORE_RADIUS[0] * arcs.blur, _CORE_RADIUS[1] * theta_E, 0.2) if arcs.galaxy else 0.0
