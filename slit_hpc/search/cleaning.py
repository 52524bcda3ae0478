"""From the best scene to the pixels that are fitted: each foreground object is masked or modelled.

A mask is cheaper and safer than a model. An object is modelled only if its wings reach the fitted
pixels, or if a mask would cost the arcs.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from slit_hpc.fit.progress import say
from slit_hpc.model.arrays import Array
from slit_hpc.model.job_tables import Rival
from slit_hpc.model.observation import Observation
from slit_hpc.model.picture import Picture
from slit_hpc.model.settings.search import SEARCH
from slit_hpc.search.arcs import Arcs
from slit_hpc.search.census import arcs_of, refit_beside
from slit_hpc.search.cosmic_rays import Hits, true_hits
from slit_hpc.search.footprint import Oval, footprint, inside, with_whole_arcs
from slit_hpc.search.look import FirstLook
from slit_hpc.search.record import record_of
from slit_hpc.search.roles import on_second_ring, outline, roles_in
from slit_hpc.search.scene import Scene
from slit_hpc.search.view import radii

log = logging.getLogger(__name__)

# The share of the arcs' signal under an object, above which a mask would cost too much.
_MOST_MASKED_SIGNAL = 0.03
_WINGS_CHI2 = 30.0  # of a galaxy's light in the fitted pixels, from which it is modelled
# In σ of a pixel: the light down to which an object is masked if it is not modelled, and if it is.
_MASK_LEVELS = 0.5, 4.0
_ATTACHED = 3.0  # σ of a knot, down to which a spike or a tail is followed from its object
_ON_ARCS = 1.5  # σ of a pixel: lensed light above this is spared by the masks
_STRUCK = 0.25  # the share of a view's pixel that a possible hit must cover to spoil it
_CORE_RADIUS = 2.5, 0.2  # of the galaxy's masked core: in widths of the PSF, and at most in θ_E


def cleaned(
    scene: Scene, rivals: Sequence[Rival], observations: Sequence[Observation], hits: Sequence[Hits]
) -> list[FirstLook]:
    """The look at each band, with the galaxies fitted again beside the scene's arcs."""
    say(log, "masking or modelling the other objects")
    field = scene.field
    struck = [
        Picture(1.0 * (h.labels > 0), band.grid)(arcs.x, arcs.y)
        for h, band, arcs in zip(hits, observations, field.arcs, strict=True)
    ]
    roles, second = roles_in(scene, [rival.theta_E for rival in rivals], struck)
    if second:
        rivals = [r for r in rivals if not on_second_ring(scene, second, np.array(r.theta_E))]
    kept = scene.with_roles(np.array([role not in ("", "image") for role in roles], bool))
    bands = [_Band(kept, roles, n, second) for n in range(len(observations))]
    modelled = [
        n for n in range(len(roles)) if field.galaxy and any(b.needs_model(n) for b in bands)
    ]
    masked = [band.masked(modelled) for band in bands]
    # Possible hits are left out of the refit, so the lens must predict their light unaided.
    unhit = [
        arcs.view.mask & (share < _STRUCK) for arcs, share in zip(field.arcs, struck, strict=True)
    ]
    free = [pixels & ~mask for pixels, mask in zip(unhit, masked, strict=True)]
    galaxies = refit_beside(kept, modelled, unhit if modelled else free)
    record, looks = record_of(scene, rivals, roles), []
    neighbours = sum(
        roles[n] in ("foreground", "star") for n in range(len(roles)) if n not in modelled
    )
    for n, (band, observation) in enumerate(zip(bands, observations, strict=True)):
        arcs = arcs_of(replace(band.arcs.view, mask=free[n]), galaxies[n])
        on_image, cores = partial(_resampled, arcs, observation), _cores(arcs, scene.ring)
        excess = observation.image - on_image(arcs.view.image - arcs.image)
        nuclei = [core.centre for core in cores]
        rays = true_hits(observation, hits[n], excess, on_image(band.lensed), nuclei)
        look = FirstLook(
            arcs=arcs,
            masses=scene.masses.for_job(scene.theta),
            lensed=band.all_images,
            centre=scene.centre,
            record=record,
            usable=observation.mask & ~rays & (on_image(masked[n]) < 0.5),
            fitted=with_whole_arcs(band.fitted, arcs, band.ring, band.lensed, observation),
            cores=cores,
            masked=(ndimage.label(rays)[1], neighbours),
        )
        looks.append(look)
    return looks


def _resampled(arcs: Arcs, observation: Observation, picture: Array) -> Array:
    """A picture on the view of `arcs`, taken to the pixels of an observation."""
    return Picture(picture * 1.0, arcs.view.grid)(*observation.grid.coordinates())


class _Band:
    """One band of the best scene, with the pixels around its arcs."""

    def __init__(self, scene: Scene, roles: Sequence[str], band: int, second: Scene | None) -> None:
        self._scene, self._roles, self._band, self._second = scene, roles, band, second
        self.arcs, self.lensed = scene.field.arcs[band], scene.arcs[band]
        self._images = [item.images[band] for item in scene.field.objects]
        self._arcs = np.zeros(self.lensed.shape, bool)
        self.all_images = self.lensed
        for image, role in zip(self._images, roles, strict=True):
            if role == "image":
                self.all_images = np.maximum(self.all_images, image)
                self._arcs |= outline(image) & (image > self.arcs.noise / 2)
        curve = scene.lens.tangential_curve() if scene.masses.shares else None
        x, y = scene.centre if curve is None else (curve.min(axis=0) + curve.max(axis=0)) / 2
        self.ring = Oval.circle((float(x), float(y)), scene.theta_E)
        self.fitted = footprint(self.arcs, self.ring, self.lensed, self._arcs)

    def needs_model(self, index: int) -> bool:
        """Whether an object's light must be modelled, as no mask will do."""
        arcs, image, role = self.arcs, self._images[index], self._roles[index]
        if role not in ("deflector", "foreground", "star"):
            return False
        if role == "deflector" or self._scene.field.objects[index].galaxies:
            pixels = inside(self.fitted, arcs.view.grid) & arcs.view.mask
            return bool(np.square(image / arcs.noise)[pixels].sum() > _WINGS_CHI2)
        signal = np.square(self.lensed / arcs.noise)
        return bool(signal[image > arcs.noise].sum() > _MOST_MASKED_SIGNAL * signal.sum())

    def masked(self, modelled: Sequence[int]) -> Array:
        """The pixels of the view to leave out: each object that is no image, but not the arcs."""
        arcs, scene = self.arcs, self._scene
        spared = self._arcs | (self.lensed > _ON_ARCS * arcs.noise)
        masked, unlensed, bright = np.zeros((3, *spared.shape), bool)
        for index, (image, role) in enumerate(zip(self._images, self._roles, strict=True)):
            item = scene.field.objects[index]
            if role in ("", "image") or (role == "deflector" and index in modelled):
                continue
            level = np.minimum(_MASK_LEVELS[index in modelled] * arcs.noise, 0.3 * image.max())
            own = ndimage.binary_dilation(image > level)
            masked |= own
            bright |= own & (role == "star" or bool(item.galaxies))
            # No model is good enough for the heart of a star, or of what the user has ruled out.
            if role == "star" or (item.overrule and index not in modelled):
                unlensed |= own & (image > 5 * self.lensed)
        level = arcs.level(scene.residuals()[self._band] * arcs.weight)
        free = (level > _ATTACHED) & ~ndimage.binary_dilation(spared, iterations=2)
        attached = ndimage.binary_propagation(bright, mask=bright | free) & ~bright
        masked |= ndimage.binary_dilation(attached)
        if second := self._second:
            radius = radii(arcs.view.grid, scene.field.centre)
            masked |= ndimage.binary_dilation(second.lensed[self._band] > arcs.noise, iterations=2)
            unlensed |= on_second_ring(scene, second, radius)
        return masked & ~spared | unlensed


def _cores(arcs: Arcs, ring: float) -> list[Oval]:
    """The circles to leave out around the galaxies' nuclei, for which no PSF is good enough."""
    radius = min(_CORE_RADIUS[0] * arcs.blur, _CORE_RADIUS[1] * ring, 0.2)
    cores = [Oval.circle(galaxy.centre, radius) for galaxy in arcs.galaxies]
    bright = (light > SEARCH.bright_nucleus * arcs.view.noise for light in arcs.lights[1:])
    return cores[:1] + [
        core for core, pixels in zip(cores[1:], bright, strict=True) if pixels.any()
    ]
