"""The final role of each object of a scene, in the words of `ROLES`.

A few clumps miss a source's small knots, whose images the search then calls foreground light. Such
an object is an image after all if it lands near the source, unless the lens would give it other
images that should show and do not.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from slit_hpc.model.arrays import Array
from slit_hpc.model.settings.search import SEARCH
from slit_hpc.search.casting import Casting
from slit_hpc.search.field import Field
from slit_hpc.search.scene import Scene
from slit_hpc.search.scene_search import search_scenes
from slit_hpc.search.view import radii

_OUTLINE = 0.25  # of an object's peak, within which it is tested
_LEAST_CONTRAST = 0.15  # over the galaxies' light: what is fainter is their own structure
# The share of an object's light that the source must supply, or of its counter-image that must
# show, for it to be an image.
_EXPLAINED = 0.35
_MISFIT = 1.0  # times an arc's brightness, by which a few clumps may miss a knot in it
_TESTABLE = 4.0  # the signal-to-noise of a counter-image whose absence would be noticed
# The signal-to-noise that such a counter-image needs if the object lands on the source, and so has
# the benefit of the doubt.
_SURELY_TESTABLE = 10.0
_ON_SOURCE = 0.25  # of θ_E: an object that lands this near a clump lands on the source
_NEAR_SOURCE = 0.6  # of θ_E: an untestable object that lands this near is part of the source
# The range of a second source's θ_E over the first's: a separate ring, at a possible redshift.
_SECOND_RING = 1.25, 2.5
_SECOND_WIDTH = 0.8, 1.2  # the range of radii of a second source's images, over its ring's
_FIRST_ARCS = 1.5  # of θ_E, within which the first source's light is surely its own
_LEAST_ARCS = 3  # objects on such a ring, as two may line up by chance


def roles_in(
    scene: Scene, rival_rings: Sequence[float], struck: Sequence[Array]
) -> tuple[list[str], Scene | None]:
    """The role of each object, and the scene of a second source if one shows.

    The role is empty for a peak that is too faint to need one. `struck` holds the share of each
    pixel of each view that a possible cosmic ray has hit.
    """
    field, second, roles = scene.field, _second_source(scene, rival_rings), []
    residuals = scene.with_roles(scene.foreground & field.is_galaxy).residuals()
    for index, item in enumerate(field.objects):
        pairs = zip(item.images, field.arcs, strict=True)
        band = int(np.argmax([np.square(image * arcs.weight).sum() for image, arcs in pairs]))
        power = np.square(item.images[band])
        is_hit = bool((power * struck[band]).sum() > 0.5 * power.sum())
        role = _clear_role(scene, second, index)
        if role is None:
            is_image = not is_hit and _is_image(scene, index, band, residuals[band])
            role = "image" if is_image else "foreground" if _stands_out(scene, index, band) else ""
        if role == "foreground" and is_hit and item.size < field.arcs[band].blur / 5:
            role = "defect"
        elif role == "foreground" and item.is_star:
            role = "star"
        roles.append(item.overrule or role)
    return roles, second


def _clear_role(scene: Scene, second: Scene | None, index: int) -> str | None:
    """The role that the scenes give an object, or None if it may be a knot that they missed."""
    field, is_foreground = scene.field, scene.foreground[index]
    if index in scene.masses.companions:
        return "deflector"
    if not is_foreground and second and on_second_ring(scene, second, field.distances[index]):
        return "second_source"
    if not is_foreground and scene.cover[:, index].sum() > _EXPLAINED:
        return "image"
    if is_foreground and field.is_galaxy[index]:
        return "foreground"
    if second and second.bare().cover[:, index].sum() > _EXPLAINED:
        return "second_source"
    return None if field.unlensed[0][index] else ""


def _stands_out(scene: Scene, index: int, band: int) -> bool:
    """Whether an object is foreground light that is brighter than the galaxies' own structure."""
    image, light = scene.field.objects[index].images[band], scene.field.arcs[band].light
    return bool(
        scene.foreground[index] and image.max() >= _LEAST_CONTRAST * light.flat[image.argmax()]
    )


def on_second_ring(scene: Scene, second: Scene, radius: Array) -> Array:
    """Whether each `radius`, in arcseconds, lies on the ring of a `second` source."""
    inner = max(_SECOND_WIDTH[0] * second.ring, (scene.ring + second.ring) / 2)
    return (inner < radius) & (radius < _SECOND_WIDTH[1] * second.ring)


def outline(image: Array) -> Array:
    """The pixels of the bright part of an object's model image."""
    return image > _OUTLINE * image.max()


def _is_image(scene: Scene, index: int, band: int, residual: Array) -> bool:
    """Whether a foreground object may be the image of a knot that the clumps have missed."""
    item = scene.field.objects[index]
    arcs, image = scene.field.arcs[band], item.images[band]
    nearby = ndimage.maximum_filter(scene.arcs[band], 5).flat[image.argmax()]
    if scene.amplitudes[band, index] * image.max() < _MISFIT * nearby:
        return True
    pixels, beta = outline(image), np.stack(scene.lens.trace(arcs.x, arcs.y), axis=-1)
    if not pixels.any():
        return False
    landing = np.average(beta[pixels], axis=0, weights=image[pixels] ** 2)
    offset = np.linalg.norm(scene.clumps[:, :2] - landing, axis=1).min() / min(scene.ring, 2)
    if offset > _NEAR_SOURCE:
        return False
    if offset < _ON_SOURCE and item.stretch(scene.field.centre) > SEARCH.arc_stretch:
        return True
    # Lensing keeps surface brightness, so pixels that see the same source must be as bright.
    distance, nearest = KDTree(beta[pixels]).query(beta, distance_upper_bound=0.7 * arcs.pixel)
    elsewhere = np.isfinite(distance) & ~ndimage.binary_dilation(pixels, iterations=3)
    excess = np.append(np.maximum(residual[pixels], 0), 0)
    others = arcs.blurred(excess[nearest] * elsewhere)
    # The lens is rough, and may misplace them by a pixel.
    shifts = [(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)]
    pulls = arcs.pull(np.array([np.roll(others, shift, (0, 1)) for shift in shifts]))
    expected = float(np.linalg.norm(pulls[0]))
    if expected < (_SURELY_TESTABLE if offset < _ON_SOURCE else _TESTABLE):
        return True
    return bool((pulls * residual * arcs.weight).sum(axis=(1, 2)).max() > _EXPLAINED * expected**2)


def _second_source(scene: Scene, rival_rings: Sequence[float]) -> Scene | None:
    """The scene of a ring outside the first, if arcs are left there and a lens explains them.

    The radii of the first search's rivals are tried most closely, as one of them may be that ring.
    """
    field, (low, high) = scene.field, np.multiply(_SECOND_RING, scene.ring)
    stretches = np.array([item.stretch(field.centre) for item in field.objects])
    is_outside = scene.foreground & (low < field.distances) & (field.distances < 1.2 * high)
    if np.count_nonzero(is_outside & (stretches > SEARCH.arc_stretch)) < 2 or not field.galaxy:
        return None
    # A far clump of the first source may have taken one of those arcs, so it is given back.
    reach = _FIRST_ARCS * scene.ring
    bands = [
        arcs.less(light * (radii(arcs.view.grid, field.centre) < reach))
        for arcs, light in zip(field.arcs, scene.lensed, strict=True)
    ]
    is_open = scene.foreground | (field.distances > reach)
    objects = [
        item if kept else replace(item, images=tuple(0 * image for image in item.images))
        for item, kept in zip(field.objects, is_open, strict=True)
    ]
    ranges = [(low, high), *[(r / 1.05, r * 1.05) for r in rival_rings if low < r < high][:1]]
    rest = Field(bands, objects, field.centre)
    scenes = (s for bounds in ranges for s in search_scenes(Casting(rest, bounds), effort=0.35))
    rings = (
        other
        for other in scenes
        if other.score > SEARCH.clear_score
        and np.sum(is_outside & (other.bare().cover.sum(axis=0) > _EXPLAINED)) >= _LEAST_ARCS
    )
    return max(rings, key=lambda other: other.score, default=None)
