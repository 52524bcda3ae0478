"""A scene: one account of a field, with a role for each object, a lens, and a source of clumps.

A free-form source fits any image under a lens that is too weak to make multiple images. A few
non-negative clumps cannot copy the arcs, so only a lens that makes the right images, and no others,
will fit. Each clump has one shape in all bands, and one colour in all of its images.
"""

import math
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from slit_hpc.fit.damped_descent import descend, without_amplitudes
from slit_hpc.inversion.amplitudes import non_negative_solution
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import Point
from slit_hpc.model.settings.search import SEARCH
from slit_hpc.profiles.lens import Lens
from slit_hpc.search.clumps import (
    CLUMP_SIZE,
    SHAPE_PRECISION,
    WIDTHS,
    DrawnClump,
    clump_bounds,
    longest_steps,
    patches,
)
from slit_hpc.search.field import RIDGE, Field, Window
from slit_hpc.search.masses import MASSLESS_CHI2, MassModel, Tracing, ring_radius
from slit_hpc.search.objects import white_rows

_LIT_RADIUS = 2.0  # in Einstein radii: light beyond this has no second image, and is not drawn
_LONGEST_STEP = 0.1  # of a lens's parameter, times the ring's radius if that is over 1″
_LEAST_SLOPE = 3e-4  # of the steepest: where the source is flatter, moving a ray changes nothing
_TOUCHED = 0.03  # the share of an object's light that the source must cover to change its role
_COVERED = 0.08  # the share from which a new lens takes the object for an image
_LEAST_CLUMP_SHARE = 0.4  # of the price of an object, for a clump that lies on another


def largest_clump(ring: float | Array) -> Array:
    """The largest σ, in arcseconds, that a clump may have behind a ring of that radius.

    Few distant galaxies exceed 0.25″, and one of over a fifth of the ring would stand in for the
    lens galaxy's own light. Behind a group's ring, a large source is not mistaken for other light.
    """
    return np.maximum(np.minimum(ring / 5, 0.25), ring / 15)


@dataclass(frozen=True, eq=False)
class Scene:
    """A lens and its source in a field. Every object but the `foreground` ones is lensed light.

    Attributes:
        theta: The free parameters of `masses`.
        clumps: The source, with a row for each clump.
        foreground: True for each object whose own light is in the model.
        ring: Roughly the Einstein radius of all the masses together, in arcseconds.
    """

    field: Field
    masses: MassModel
    theta: Array
    clumps: Array
    foreground: Array
    ring: float

    @property
    def lens(self) -> Lens:
        """The masses at θ."""
        return self.masses.lens(self.theta)

    @property
    def centre(self) -> Point:
        """The x and y of the main galaxy, or of the main mass if the image shows no galaxy."""
        main = self.lens.deflectors[0].values
        return self.field.centre if self.field.galaxy else (main["center_x"], main["center_y"])

    @cached_property
    def theta_E(self) -> float:
        """The Einstein radius to quote: the effective one if there are several deflectors."""
        if len(self.masses.components) <= 2:
            return float(self.theta[0])
        return float(np.nan_to_num(self.lens.effective_einstein_radius(), nan=self.ring))

    @property
    def values(self) -> dict[tuple[int | str, str], float]:
        """The free parameters of the masses, by label and key."""
        return dict(zip(self.masses.keys, self.theta.tolist(), strict=True))

    @cached_property
    def _solved(self) -> "_Solved":
        return _Solved(self, np.append(self.theta, self.clumps))

    def fitted(self, steps: int) -> "Scene":
        """The scene after at most `steps` steps of its lens and its clumps, with the same roles."""
        pixel, space, count = self.field.pixel, self.masses.space, self.theta.size
        bounds = np.tile(clump_bounds(pixel, float(largest_clump(self.ring))), len(self.clumps))
        bounds = np.hstack([[space.lower, space.upper], bounds])
        longest = np.minimum(_LONGEST_STEP * max(self.ring, 1), 1.5 * space.prior_sd)
        longest = np.append(longest, [longest_steps(clump, pixel) for clump in self.clumps])
        start = np.append(self.theta, self.clumps)
        p, solved = descend(partial(_Solved, self), start, bounds, longest, steps)
        ring = ring_radius(self.masses.lens(p[:count]), self.field.centre, self.ring)
        scene = replace(self, theta=p[:count], clumps=p[count:].reshape(-1, CLUMP_SIZE), ring=ring)
        vars(scene)["_solved"] = solved
        return scene

    def under(self, masses: MassModel, theta: Array) -> "Scene":
        """The scene under another lens, with the source moved so that its images stay put."""
        arcs, light = max(
            zip(self.field.arcs, self.lensed, strict=True),
            key=lambda pair: float(np.square(pair[0].weight * pair[1]).sum()),
        )
        weights = np.square(light * arcs.weight) + 1e-30
        lit = weights >= 0.05 * weights.max()
        old, new = (
            lens.trace(arcs.x[lit], arcs.y[lit]) for lens in (self.lens, masses.lens(theta))
        )
        clumps = self.clumps.copy()
        clumps[:, :2] += np.average(np.subtract(new, old), axis=1, weights=weights[lit])
        return replace(self, masses=masses, theta=theta, clumps=clumps)

    def with_roles(self, foreground: Array) -> "Scene":
        """The scene with other foreground objects. Deflectors and the user's choices stay."""
        field, foreground = self.field, foreground.copy()
        foreground[self.masses.companions] = True
        foreground = foreground & ~field.must_be_image | field.must_be_foreground
        scene = replace(self, foreground=foreground)
        vars(scene)["_solved"] = self._solved.with_roles(foreground)
        return scene

    def hopeful(self) -> "Scene":
        """The scene in which every object that the source could cover in part is an image."""
        return self.with_roles(self.field.unlensed[0] & (self.bare().cover.sum(axis=0) < _COVERED))

    def recast(self) -> "Scene":
        """The scene after the role of each object on the arcs is flipped, wherever that pays."""
        touched = self.cover.sum(axis=0) > _TOUCHED
        best = self.with_roles(np.where(touched, self.foreground, self.field.unlensed[0]))
        for index in np.flatnonzero(touched):
            other = best.with_roles(best.foreground ^ (np.arange(touched.size) == index))
            best = min(best, other, key=lambda scene: scene.cost)
        return best

    @cached_property
    def cover(self) -> Array:
        """The share of each object's light that each clump supplies, as (clumps, objects)."""
        return sum(band.cover() for band in self._solved.bands) / (self.field.gains + 1e-9)

    @cached_property
    def cost(self) -> float:
        """χ² less that of the bare image, with the priors and the prices of objects and clumps.

        Any lens can make one object an image, which says nothing of lensing. So each clump is
        charged the highest price among the objects whose light it supplies. A clump beside an
        earlier one is charged less, as the parts of a galaxy lie together.
        """
        prices, places = self.field.prices, self.clumps[:, :2] @ [1, 1j]
        earnings = np.clip(self.cover, 0, 1) * prices * ~self.foreground
        dearest = earnings.max(axis=1, initial=0)
        cost, order = (
            self._solved.chi2 + prices[self.foreground].sum(),
            np.argsort(-dearest),
        )
        cost += self._missing_mass / SEARCH.prior_narrowing**2
        for rank, index in enumerate(order):
            gap = np.abs(places[order[:rank]] - places[index]).min(initial=np.inf)
            share = min(_LEAST_CLUMP_SHARE + gap / SEARCH.source_extent, 1)
            cost += SEARCH.clump_price + share * dearest[index]
        return float(cost)

    @property
    def _missing_mass(self) -> float:
        """The priors' χ² for the galaxies that should bend the arcs, and have no mass."""
        massless = self.foreground & self.field.is_galaxy
        massless[self.masses.companions] = False
        bending = self.field.bending(self.ring)[massless]
        return float(MASSLESS_CHI2 * np.clip((bending - 1) / 3, 0, 1).sum())

    @cached_property
    def score(self) -> float:
        """The gain in χ² over a scene with no lens, reduced for each reason to doubt it.

        The reasons are clumps as faint as a galaxy's own structure, and a lens far from the priors.
        Close to a galaxy, a bright object is seldom there by chance, which earns a little.
        """
        field, bands = self.field, self._solved.bands
        brightest = np.max(np.clip(self.cover.sum(axis=0), 0, 1) * field.gains, initial=0)
        credit = SEARCH.close_image_credit / max(self.ring, 1) ** 2
        gain = field.unlensed[1] - self.cost + credit * math.log1p(brightest / 60)
        signal, galaxy = np.sum([band.contrast() for band in bands], axis=0)
        signal = np.maximum(signal, 1e-9)
        trust = 1 / (1 + (SEARCH.galaxy_contrast * galaxy / signal) ** 2)
        doubt = 1 / (np.average(trust, weights=signal) + 1e-9)
        misses = np.square(self.masses.prior_misses(self.theta)).sum() + self._missing_mass
        doubt *= 1 + misses / SEARCH.contorted_chi2
        doubt *= 2 - 1 / (1 + (self.ring / SEARCH.rare_ring) ** 4)
        return float(gain / doubt if gain > 0 else gain)

    @cached_property
    def lensed(self) -> tuple[Array, ...]:
        """The image of the source on the view of each band."""
        return tuple(band.image() for band in self._solved.bands)

    @cached_property
    def arcs(self) -> tuple[Array, ...]:
        """The part of each `lensed` image that no departure of the galaxy could mimic.

        A broad clump can stand in for light that the galaxy's model lacks.
        """
        pairs = zip(self.field.arcs, self.lensed, strict=True)
        return tuple(
            np.where(a.view.mask, a.left(light).clip(0, light), light) for a, light in pairs
        )

    @property
    def amplitudes(self) -> Array:
        """The factor on each object's own image, as (bands, objects). It is 0 for an image."""
        return np.array([band.amplitudes[band.fluxes.size :] for band in self._solved.bands])

    def bare(self) -> "Scene":
        """The scene with no foreground light but that of its deflectors."""
        return self.with_roles(np.zeros_like(self.foreground))

    def foreground_light(self, band: int) -> Array:
        """The image of the foreground objects that are still in the arcs of one band."""
        pairs = zip(self.amplitudes[band] * ~self.field.settled, self.field.objects, strict=True)
        nothing = np.zeros(self.field.arcs[band].image.shape)
        return sum((a * item.images[band] for a, item in pairs if a), nothing)

    def residuals(self) -> list[Array]:
        """What each band holds beyond the galaxy and its departures, the source and the objects."""
        return [
            arcs.left(arcs.image - self.lensed[n] - self.foreground_light(n))
            for n, arcs in enumerate(self.field.arcs)
        ]


class _Solved:
    """A scene's linear amplitudes at the parameters `p`: the masses', and then the clumps'."""

    def __init__(self, scene: Scene, p: Array) -> None:
        self._masses, count = scene.masses, scene.theta.size
        self._theta, self._clumps = p[:count], p[count:].reshape(-1, CLUMP_SIZE)
        windows = scene.field.windows(_LIT_RADIUS * scene.ring + scene.field.blur)
        self.bands = [_SolvedBand(w, self._masses, self._theta, self._clumps) for w in windows]
        self._priors = float(np.square(self._masses.misses(self._theta)).sum())
        self._priors += float((self._clumps**2 @ SHAPE_PRECISION).sum())
        self.chi2 = self._priors + sum(band.solve(scene.foreground) for band in self.bands)

    def with_roles(self, foreground: Array) -> "_Solved":
        other = copy(self)
        other.bands = [copy(band) for band in self.bands]
        other.chi2 = self._priors + sum(band.solve(foreground) for band in other.bands)
        return other

    def normal_equations(self) -> tuple[Array, Array]:
        count, precision = self._theta.size, np.tile(SHAPE_PRECISION, len(self._clumps))
        gradient, hessian = self._masses.normal_equations(self._theta)
        gradient = np.append(gradient, precision * self._clumps.ravel())
        whole = np.diag(np.append(np.zeros(count), precision))
        whole[:count, :count] = hessian
        for of_band in (band.normal_equations() for band in self.bands):
            gradient, whole = gradient + of_band[0], whole + of_band[1]
        return gradient, whole


class _SolvedBand:
    """One band's linear problem. Its unknowns are the clumps' Gaussians, and then the objects."""

    def __init__(self, window: Window, masses: MassModel, theta: Array, clumps: Array) -> None:
        self._window, self._tracing = window, Tracing(masses, theta, window.x, window.y)
        landings = patches(*self._tracing.beta.reshape(2, *window.weight.shape))
        self._drawn = [DrawnClump(clump, landings) for clump in clumps]
        skies = np.concatenate([drawn.rows for drawn in self._drawn])
        self._white, self._patterns, others = self._products(skies)
        white = self._white.astype(float)
        own = white @ white.T - self._patterns @ self._patterns.T
        self._gram = np.block([[own, others], [others.T, window.band.gram]])

    def _products(self, skies: Array) -> tuple[Array, Array, Array]:
        """Whitened images, and their products with the departures and with the objects and data."""
        window = self._window
        white = white_rows(window.arcs, window.weight, skies)
        products = (white @ window.rows.T).astype(float)
        return white, products[:, : window.patterns], products[:, window.patterns :]

    def solve(self, foreground: Array) -> float:
        """Find the amplitudes, with only the `foreground` objects, and return the change in χ²."""
        count = len(self._white)
        used = np.append(np.arange(count), count + np.flatnonzero(foreground))
        self.amplitudes, target = np.zeros(len(self._gram) - 1), self._gram[used, -1]
        self.amplitudes[used] = non_negative_solution(self._gram[used][:, used], target, RIDGE)
        self.fluxes = self.amplitudes[:count].reshape(-1, WIDTHS.size)
        return -float(self.amplitudes[used] @ target)

    def image(self) -> Array:
        """The lensed light on the whole view."""
        window, image = self._window, np.zeros(self._window.arcs.image.shape)
        sky = sum(f @ drawn.rows for f, drawn in zip(self.fluxes, self._drawn, strict=True))
        blurred = window.arcs.blurred(np.reshape(sky, window.weight.shape))
        image[window.slices] = np.maximum(blurred, 0) * window.inside
        return image

    def cover(self) -> Array:
        """The product of each clump's image with each object's."""
        products = self._gram[: self.fluxes.size, self.fluxes.size : -1]
        return np.einsum("cg,cgk->ck", self.fluxes, products.reshape(*self.fluxes.shape, -1))

    def contrast(self) -> Array:
        """Two rows with an entry for each clump, whose ratio is its contrast against the galaxy.

        They hold its χ² beyond what the galaxy's departures could mimic, and its product with the
        galaxy's light.
        """
        window, (count, size) = self._window, self.fluxes.shape
        white = np.einsum("cg,cgn->cn", self.fluxes, self._white.reshape(count, size, -1))
        patterns = np.einsum("cg,cgk->ck", self.fluxes, self._patterns.reshape(count, size, -1))
        light = (window.arcs.light[window.slices] * window.weight).ravel()
        return np.array([(white**2).sum(axis=1) - (patterns**2).sum(axis=1), white @ light])

    def normal_equations(self) -> tuple[Array, Array]:
        of_clumps = np.array([d.slopes(p) for d, p in zip(self._drawn, self.fluxes, strict=True)])
        gradient = -of_clumps[:, :2].sum(axis=0)  # of the source's brightness
        steepness = np.abs(gradient).sum(axis=0)
        lit = np.flatnonzero(steepness > _LEAST_SLOPE * steepness.max())
        shifts = self._tracing.slopes(lit)
        of_lens = np.zeros((len(shifts), steepness.size), np.float32)
        of_lens[:, lit] = (shifts * gradient[:, lit]).sum(axis=1)
        white, patterns, others = self._products(
            np.concatenate([of_lens, *of_clumps], dtype=np.float32)
        )
        mixed = np.hstack([white @ self._white.T - patterns @ self._patterns.T, others[:, :-1]])
        used = np.flatnonzero(self.amplitudes)
        own = white @ white.T - patterns @ patterns.T
        gram = np.block([[self._gram[used][:, used], mixed[:, used].T], [mixed[:, used], own]])
        return without_amplitudes(gram, others[:, -1] - mixed @ self.amplitudes, used.size)
