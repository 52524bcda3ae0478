"""From the best lens of a search to what must be left out of the fit, in each band."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from slit_hpc.fit.light.galaxy_shape import Galaxy, fit_galaxy, in_another_band
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import Point
from slit_hpc.model.job import SearchRecord
from slit_hpc.model.observation import Observation
from slit_hpc.model.picture import Picture
from slit_hpc.search import priors
from slit_hpc.search.arcs import AllArcs, Arcs
from slit_hpc.search.compact_fit import CompactFit, LensPrior
from slit_hpc.search.cosmic_rays import true_hits
from slit_hpc.search.footprint import Oval, footprint, reach, with_whole_arcs
from slit_hpc.search.lens_finder import Found
from slit_hpc.search.lens_search import search_lenses
from slit_hpc.search.neighbours import Neighbour, find_neighbours
from slit_hpc.search.rivals import compare, second_ring
from slit_hpc.search.view import radii

_MOST_MODELLED = 2  # neighbours
_OVERLAP = 0.03  # of the arcs' signal under a neighbour, above which a mask would cost too much
_BRIGHT = 0.1  # of the lens galaxy's flux: such a neighbour's wings reach beyond any mask
_PERTURBS = 0.05  # of θ_E: a neighbour's deflection on the ring, beyond what a shear can mimic
# Of the radius of a second source's brightest arc, between which its other images lie.
_SECOND_RING = 0.75, 1.15
_CORE = 2.5, 0.2  # the radius of the core that is left out: in PSF widths, and at most in θ_E


@dataclass(frozen=True, eq=False)
class FirstLook:
    """All that the starter job and its preview are made from, in one band."""

    arcs: Arcs  # the cleaned view. Its galaxies are the lens's, then neighbours on the arcs
    prior: LensPrior
    lens: Array  # by `LENS_KEYS`
    lensed: Array  # its image, on the view
    record: SearchRecord
    usable: Array  # the pixels of the whole image that may be fitted
    fitted: list[Oval]
    core_radius: float
    masked: tuple[int, int]  # how many cosmic rays, and how many neighbours
    points: tuple[Point, ...] = ()  # the images of a quasar

    @property
    def mask_radius(self) -> float:
        """The furthest that a fitted pixel lies from the centre."""
        return reach(self.fitted, self.centre)

    @property
    def centre(self) -> Point:
        """The lens galaxy's, or else the mass's."""
        return self.prior.centre if self.arcs.galaxy else (float(self.lens[3]), float(self.lens[4]))


Refit = Callable[[AllArcs, LensPrior, CompactFit], CompactFit]


def no_lens(found: Found, seen: Sequence[Observation], hits: Sequence[Array]) -> list[FirstLook]:
    """For a search that had nothing to try."""
    prior, radius = found.prior, float(found.prior.mean[0])
    return [
        FirstLook(
            arcs,
            prior,
            prior.mean,
            np.zeros(arcs.image.shape),
            SearchRecord(radius, 0.0),
            own.mask & (struck == 0),
            [Oval.circle(prior.centre, 2 * radius)],
            _core_radius(arcs, radius),
            (ndimage.label(struck)[1], 0),
        )
        for arcs, own, struck in zip(found.arcs.each, seen, hits, strict=True)
    ]


def _searched_again(arcs: AllArcs, prior: LensPrior, fit: CompactFit) -> CompactFit:
    return next((c.fit for c in search_lenses(arcs, prior, [fit], effort=0)), fit)


def cleaned(
    found: Found,
    seen: Sequence[Observation],
    hits: Sequence[Array],
    riddled: Sequence[bool],
    refit: Refit = _searched_again,
    is_spared: Callable[[Neighbour], bool] = lambda _: False,
) -> list[FirstLook]:
    """Sort the objects by the best lens, and fit the galaxy and the lens again without them.

    One that `is_spared` stays in the fit, though that lens does not explain it.
    """
    (best, rivals), centre, warnings = compare(found), found.prior.centre, []
    bands = [_Band(*own, centre) for own in zip(found.arcs.each, seen, hits, riddled, strict=True)]
    fit = best.fit
    if second := second_ring(found, best):
        radius = round(second.fit.theta_E, 3)
        rivals = tuple(rival for rival in rivals if rival.theta_E != radius)
        for band, image in zip(bands, second.fit.images, strict=True):
            band.leave_out(image)
        fit = refit(AllArcs([band.arcs for band in bands]), found.prior, fit)
        warnings.append(
            f"A ring of {radius:.2f} arcsec is masked. It may be a second source at another "
            "redshift: see that the mask covers all its images."
        )
    for index, band in enumerate(bands):
        band.sort_objects(fit.in_band(index), bands[0].arcs.galaxy if index else None, is_spared)
    arcs = AllArcs([band.arcs for band in bands])
    bounds = float(found.prior.lower[0]), float(found.prior.upper[0])
    prior = priors.for_search(arcs.galaxy, centre, fit.theta_E, bounds)
    fit = refit(arcs, prior, fit)
    warnings += _once([band.warnings(fit) for band in bands])
    if fit.theta_E > 0.99 * found.prior.upper[0]:
        warnings.append("The ring is at the search's limit. Use a larger cut-out, or --theta-e.")
    # A galaxy's own structure shows in every band too, so more bands must gain more.
    signals = [float(part @ part) for part in arcs.parts(fit.white)]
    share = math.sqrt(max(signals) / sum(signals)) if any(signals) else 1.0
    rivals = tuple(replace(rival, score=round(share * rival.score, 1)) for rival in rivals)
    record = SearchRecord(round(fit.theta_E, 3), round(share * best.score, 1), rivals, (*warnings,))
    return [band.look(prior, fit.in_band(index), record) for index, band in enumerate(bands)]


def _once(warnings: list[list[str]]) -> list[str]:
    """Those of each band, unless an earlier band has one that differs in its numbers alone."""
    kept: list[str] = []
    for own in warnings:
        said = {re.sub(r"[-.\d]", "", text) for text in kept}
        kept += [text for text in own if re.sub(r"[-.\d]", "", text) not in said]
    return kept


class _Band:
    """One image, while its mask grows."""

    def __init__(
        self, arcs: Arcs, seen: Observation, hits: Array, riddled: bool, centre: Point
    ) -> None:
        self.arcs, self._seen, self._hits, self._riddled = arcs, seen, hits, riddled
        self._first, self._centre, self._masked = arcs, centre, np.zeros(arcs.image.shape, bool)

    def leave_out(self, light: Array) -> None:
        """Mask where that image stands above the noise."""
        arcs = self.arcs
        self._masked = ndimage.binary_dilation(light > arcs.noise, iterations=2)
        view = replace(arcs.view, mask=arcs.view.mask & ~self._masked)
        self.arcs = Arcs(view, arcs.galaxies, arcs.sky)

    def sort_objects(
        self, fit: CompactFit, leader: Galaxy | None, is_spared: Callable[[Neighbour], bool]
    ) -> None:
        """Mask or model each neighbour. `leader` is the galaxy in the first band."""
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
        # The lens must predict the light of any hit unaided.
        struck = Picture(1.0 * (self._hits > 0), self._seen.grid)(*view.grid.coordinates()) > 0.25
        view = replace(view, mask=view.mask & ~self._masked & ~struck)
        galaxies = _refit_galaxies(arcs.galaxy, view, fit, modelled, leader) if arcs.galaxy else []
        self.arcs = Arcs(view, galaxies, galaxies[0].sky if galaxies else arcs.sky)
        self._left_out = len(self._neighbours) - len(modelled)

    def look(self, prior: LensPrior, fit: CompactFit, record: SearchRecord) -> FirstLook:
        """Under the last lens."""
        arcs, seen = self.arcs, self._seen

        def on_image(picture: Array) -> Array:
            return Picture(picture * 1.0, arcs.view.grid)(*seen.grid.coordinates())

        excess = seen.image - on_image(arcs.view.image - arcs.image)
        rays = true_hits(seen, self._hits, excess, on_image(fit.image), self._centre, self._riddled)
        usable = seen.mask & ~rays & (on_image(self._masked) < 0.5)
        counts, core = (ndimage.label(rays)[1], self._left_out), _core_radius(arcs, fit.theta_E)
        fitted = with_whole_arcs(self._fitted, arcs, fit, seen)
        return FirstLook(arcs, prior, fit.lens, fit.image, record, usable, fitted, core, counts)

    def warnings(self, fit: CompactFit) -> list[str]:
        """Of the neighbours that may matter."""
        warnings, centre, flux = [], self._centre, self._first.light.sum()
        for n in self._neighbours:
            place, distance = f"({n.centre[0]:.2f}, {n.centre[1]:.2f})", math.dist(n.centre, centre)
            # An isothermal galaxy's θ_E goes as the root of its light (Faber & Jackson 1976).
            share = math.sqrt(max(n.flux, 0) / flux) if flux > 0 else 0.0
            if n.is_arc and distance < 1.5 * reach(self._fitted, centre):
                warnings.append(
                    f"An arc at {place} is no image of this source, and is masked. It may be a "
                    "second source at another redshift, so the rest of its ring is masked too."
                )
            elif share * min(fit.theta_E / distance, 1) ** 2 > _PERTURBS and share**2 > 0.03:
                warnings.append(
                    f"A second galaxy at {place}, with {share**2:.0%} of the lens's light, may "
                    "bend the arcs too. Add an SIS there, with a theta_E near "
                    f"{share * fit.theta_E:.2f}."
                )
        return warnings


def _to_model(
    arcs: Arcs, centre: Point, fit: CompactFit, neighbours: list[Neighbour], radius: float
) -> list[Neighbour]:
    """The neighbours that lie on the arcs, or whose wings reach them."""
    if not arcs.galaxy:
        return []
    signal, flux = np.square(fit.image * arcs.weight), arcs.light.sum()
    return [
        n
        for n in neighbours
        if not n.is_arc
        and (
            signal[n.pixels].sum() > _OVERLAP * signal.sum()
            or (n.flux > _BRIGHT * flux and math.dist(n.centre, centre) < 2 * radius)
        )
    ][:_MOST_MODELLED]


def _refit_galaxies(
    main: Galaxy,
    view: Observation,
    fit: CompactFit,
    modelled: list[Neighbour],
    leader: Galaxy | None,
) -> list[Galaxy]:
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
        own, largest = replace(view, image=rest - sum(lights)), main.values["sigma_max"]
        main = in_another_band(own, leader) if leader else fit_galaxy(own, main, largest)
        others = [galaxy.centre for galaxy in fitted]
    return [main, *fitted]


def _beside_arcs(view: Observation, centre: Point, neighbours: list[Neighbour]) -> Array:
    """The rings of a second source's arcs, whose other images may be too faint to find."""
    radius = radii(view.grid, centre)
    rings = np.zeros(radius.shape, bool)
    for arc in (n for n in neighbours if n.is_arc):
        inner, outer = np.multiply(_SECOND_RING, math.dist(arc.centre, centre))
        rings |= (inner < radius) & (radius < outer)
    return rings


def _core_radius(arcs: Arcs, theta_E: float) -> float:
    """No PSF model is good enough for a galaxy's nucleus."""
    return min(_CORE[0] * arcs.blur, _CORE[1] * theta_E, 0.2) if arcs.galaxy else 0.0
