"""What a raw image of a lens shows: its galaxy, its ring, and what must be left out of the fit."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from slit_hpc.errors import InputError
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import SearchRecord
from slit_hpc.model.observation import Observation
from slit_hpc.model.picture import Picture
from slit_hpc.workflows.starter import priors
from slit_hpc.workflows.starter.arcs import Arcs
from slit_hpc.workflows.starter.compact_fit import CompactFit, LensPrior
from slit_hpc.workflows.starter.cosmic_rays import find_hits, is_riddled, sharp_pixels, true_hits
from slit_hpc.workflows.starter.footprint import Oval, footprint, reach
from slit_hpc.workflows.starter.galaxy import Galaxy, fit_galaxy
from slit_hpc.workflows.starter.lens_finder import FIELD, Found, find_lens
from slit_hpc.workflows.starter.lens_galaxy import find_galaxy
from slit_hpc.workflows.starter.lens_search import search_lenses
from slit_hpc.workflows.starter.neighbours import Neighbour, find_neighbours
from slit_hpc.workflows.starter.rivals import compare, second_ring
from slit_hpc.workflows.starter.view import Point, cut, radii, view_of

_WIDEST = 30.0  # arcseconds on each side: the ring of a galaxy or a group lies well within
_MOST_MODELLED = 2  # neighbours
_OVERLAP = 0.03  # of the arcs' signal under a neighbour, above which a mask would cost too much
_BRIGHT = 0.1  # of the lens galaxy's flux: such a neighbour's wings reach beyond any mask
_PERTURBS = 0.05  # of θ_E: a neighbour's deflection on the ring, beyond what a shear can mimic
# Of the radius of a second source's brightest arc, between which its other images lie.
_SECOND_RING = 0.75, 1.15
_CORE = 2.5, 0.2  # the radius of the core that is left out: in PSF widths, and at most in θ_E


@dataclass(frozen=True, eq=False)
class FirstLook:
    """All that the starter job and its preview are made from."""

    arcs: Arcs  # the cleaned view
    galaxies: list[Galaxy]  # the lens galaxy if there is one, then neighbours on the arcs
    sky: float
    prior: LensPrior
    lens: Array  # by `LENS_KEYS`
    lensed: Array  # its image, on the view
    record: SearchRecord
    usable: Array  # the pixels of the whole image that may be fitted
    fitted: list[Oval]
    core_radius: float
    masked: tuple[int, int]  # how many cosmic rays, and how many neighbours

    @property
    def mask_radius(self) -> float:
        """The furthest that a fitted pixel lies from the centre."""
        return reach(self.fitted, self.centre)

    @property
    def centre(self) -> Point:
        """The lens galaxy's, or else the mass's."""
        return self.prior.centre if self.arcs.galaxy else (float(self.lens[3]), float(self.lens[4]))


def first_look(
    observation: Observation,
    centre: Point | None = None,
    theta_E: float | None = None,
    lens_light: bool | None = None,
) -> FirstLook:
    """Find whatever is not given."""
    pixel, side = observation.grid.pixel_scale, max(observation.grid.shape)
    if theta_E and not pixel <= theta_E <= pixel * side:
        raise InputError(
            f"--theta-e is {theta_E:g}; allowed: from one pixel to the image's side, "
            f"{pixel:.3g} to {pixel * side:.3g} arcsec"
        )
    expected = centre or observation.grid.centre
    seen, window = cut(observation, expected, max(_WIDEST, 3 * (theta_E or 0)))
    peak, sharp = None, sharp_pixels(seen)
    if lens_light is not False:
        rough = replace(seen, mask=seen.mask & (find_hits(seen, sharp, expected) == 0))
        peak = find_galaxy(view_of(rough, expected, FIELD, 0.1), expected)
    if lens_light:
        peak = expected if centre or not peak else peak[0], True
    hits = find_hits(seen, sharp, peak[0] if peak else expected)
    riddled = is_riddled(seen, hits, expected)
    # A few hits cannot mislead the search, and may be knots that it needs.
    clean = replace(seen, mask=seen.mask & (hits == 0)) if riddled else seen
    tries = [find_lens(clean, peak[0], True, theta_E)] if peak else []
    if not (peak and peak[1]):
        tries.append(find_lens(clean, expected, False, theta_E))
    found = max(tries, key=_merit)
    if not (found.candidates or found.galaxy or theta_E):
        raise InputError(
            f"no lensing found: there is no light near ({expected[0]:.2f}, {expected[1]:.2f}) "
            "arcsec. Give the lens's position with --center X Y, or its radius with --theta-e"
        )
    look = _cleaned(found, seen, hits, riddled) if found.candidates else _no_lens(found, seen, hits)
    whole = observation.mask.copy()
    whole[window] = look.usable
    if theta_E and not look.record.score > 0:
        look = replace(look, lens=np.append(theta_E, look.lens[1:]))
    return replace(look, usable=whole)


def _merit(found: Found) -> float:
    """Without a galaxy where there is one, the lens fits that galaxy's light, and does so badly."""
    if not found.candidates:
        return float(found.galaxy is not None)
    fit, data = found.candidates[0].fit, found.arcs.data
    excess = max(float(data @ data) - fit.gain - found.arcs.view.mask.sum(), 0)
    return (
        found.score * max(fit.gain, 0) / (abs(fit.gain) + excess + 1) * (1.5 if found.galaxy else 1)
    )


def _no_lens(found: Found, seen: Observation, hits: Array) -> FirstLook:
    radius, galaxies = float(found.prior.mean[0]), [found.galaxy] if found.galaxy else []
    return FirstLook(
        found.arcs,
        galaxies,
        found.sky,
        found.prior,
        found.prior.mean,
        np.zeros(found.arcs.image.shape),
        SearchRecord(radius, 0.0),
        seen.mask & (hits == 0),
        [Oval.circle(found.prior.centre, 2 * radius)],
        _core_radius(found, radius),
        (ndimage.label(hits)[1], 0),
    )


def _cleaned(found: Found, seen: Observation, hits: Array, riddled: bool) -> FirstLook:
    """Sort the objects by the best lens, and fit the galaxy and the lens again without them."""
    arcs, (best, rivals) = found.arcs, compare(found)
    view, centre, warnings = arcs.view, found.prior.centre, []
    masked = np.zeros(view.grid.shape, bool)
    if second := second_ring(found, best):
        radius = round(second.fit.theta_E, 3)
        masked = ndimage.binary_dilation(second.fit.image > arcs.noise, iterations=2)
        view, rivals = (
            replace(view, mask=view.mask & ~masked),
            tuple(r for r in rivals if r.theta_E != radius),
        )
        arcs = Arcs(view, [found.galaxy] if found.galaxy else [], found.sky)
        best = best._replace(fit=_refitted(arcs, found.prior, best.fit))
        warnings.append(
            f"A ring of {radius:.2f} arcsec is masked. It may be a second source at another "
            "redshift: see that the mask covers all its images."
        )
    neighbours, lensed = find_neighbours(arcs, best.fit)
    fitted = footprint(arcs, best.fit, lensed)
    radius = reach(fitted, centre)
    modelled = _to_model(found, best.fit, neighbours, radius)
    spared = lensed | (best.fit.image > 2 * arcs.noise)
    for neighbour in neighbours:
        if neighbour not in modelled:
            masked |= neighbour.pixels & ~spared
    masked |= _beside_arcs(found, neighbours) & (best.fit.image < 2 * arcs.noise)
    # The lens must predict the light of any hit unaided.
    struck = Picture(1.0 * (hits > 0), seen.grid)(*view.grid.coordinates()) > 0.25
    view = replace(view, mask=view.mask & ~masked & ~struck)
    galaxies, sky = _refit_galaxies(found, view, best.fit, modelled)
    arcs = Arcs(view, galaxies, sky)
    bounds = float(found.prior.lower[0]), float(found.prior.upper[0])
    prior = priors.for_search(arcs.galaxy, centre, best.fit.theta_E, bounds)
    fit = _refitted(arcs, prior, best.fit)

    def on_image(picture: Array) -> Array:
        return Picture(picture * 1.0, view.grid)(*seen.grid.coordinates())

    excess = seen.image - on_image(view.image - arcs.image)
    rays = true_hits(seen, hits, excess, on_image(fit.image), centre, riddled)
    warnings += _warnings(found, fit, neighbours, radius)
    record = SearchRecord(round(fit.theta_E, 3), round(best.score, 1), rivals, tuple(warnings))
    usable = seen.mask & ~rays & (on_image(masked) < 0.5)
    counts = ndimage.label(rays)[1], len(neighbours) - len(modelled)
    core = _core_radius(found, fit.theta_E)
    return FirstLook(
        arcs, galaxies, sky, prior, fit.lens, fit.image, record, usable, fitted, core, counts
    )


def _refitted(arcs: Arcs, prior: LensPrior, fit: CompactFit) -> CompactFit:
    return next((c.fit for c in search_lenses(arcs, prior, [fit], effort=0)), fit)


def _to_model(
    found: Found, fit: CompactFit, neighbours: list[Neighbour], radius: float
) -> list[Neighbour]:
    """The neighbours that lie on the arcs, or whose wings reach them."""
    if not found.galaxy:
        return []
    signal, flux = np.square(fit.image * found.arcs.weight), found.arcs.light.sum()
    return [
        n
        for n in neighbours
        if not n.is_arc
        and (
            signal[n.pixels].sum() > _OVERLAP * signal.sum()
            or (n.flux > _BRIGHT * flux and math.dist(n.centre, found.prior.centre) < 2 * radius)
        )
    ][:_MOST_MODELLED]


def _refit_galaxies(
    found: Found, view: Observation, fit: CompactFit, modelled: list[Neighbour]
) -> tuple[list[Galaxy], float]:
    if not found.galaxy:
        return [], found.sky
    main, others = found.galaxy, [n.centre for n in modelled]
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
        main = fit_galaxy(replace(view, image=rest - sum(lights)), main, main.values["sigma_max"])
        others = [galaxy.centre for galaxy in fitted]
    return [main, *fitted], main.sky


def _beside_arcs(found: Found, neighbours: list[Neighbour]) -> Array:
    """The rings of a second source's arcs, whose other images may be too faint to find."""
    radius = radii(found.arcs.view.grid, found.prior.centre)
    rings = np.zeros(radius.shape, bool)
    for arc in (n for n in neighbours if n.is_arc):
        inner, outer = np.multiply(_SECOND_RING, math.dist(arc.centre, found.prior.centre))
        rings |= (inner < radius) & (radius < outer)
    return rings


def _core_radius(found: Found, theta_E: float) -> float:
    """No PSF model is good enough for a galaxy's nucleus."""
    return min(_CORE[0] * found.arcs.blur, _CORE[1] * theta_E, 0.2) if found.galaxy else 0.0


def _warnings(
    found: Found, fit: CompactFit, neighbours: list[Neighbour], radius: float
) -> list[str]:
    warnings, centre, flux = [], found.prior.centre, found.arcs.light.sum()
    for n in neighbours:
        place, distance = f"({n.centre[0]:.2f}, {n.centre[1]:.2f})", math.dist(n.centre, centre)
        # An isothermal galaxy's θ_E goes as the root of its light (Faber & Jackson 1976).
        share = math.sqrt(max(n.flux, 0) / flux) if flux > 0 else 0.0
        if n.is_arc and distance < 1.5 * radius:
            warnings.append(
                f"An arc at {place} is no image of this source, and is masked. It may be a second "
                "source at another redshift, so the rest of its ring is masked too."
            )
        elif share * min(fit.theta_E / distance, 1) ** 2 > _PERTURBS and share**2 > 0.03:
            warnings.append(
                f"A second galaxy at {place}, with {share**2:.0%} of the lens's light, may bend "
                f"the arcs too. Add an SIS there, with a theta_E near {share * fit.theta_E:.2f}."
            )
    if fit.theta_E > 0.99 * found.prior.upper[0]:
        warnings.append("The ring is at the search's limit. Use a larger cut-out, or --theta-e.")
    return warnings
