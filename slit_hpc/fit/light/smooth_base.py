"""Finding and fitting the GALAXY under pixelated lens light, where the job states none."""

import math
from dataclasses import replace

import numpy as np
import scipy  # which loads ndimage on first use

from slit_hpc.fit.light.galaxy_fluxes import FLAT, fit_fluxes, non_negative_fit
from slit_hpc.fit.light.galaxy_shape import Galaxy, fit_galaxies
from slit_hpc.inversion.exposure import Exposure
from slit_hpc.likelihood.galaxy_base import (
    BASE,
    gaussian_images,
    log_sizes,
    needs_base,
    size_ranges,
    with_base,
)
from slit_hpc.likelihood.galaxy_light import SKY, centre_of, galaxies_of
from slit_hpc.model.arrays import Array
from slit_hpc.model.binning import binned, can_bin
from slit_hpc.model.grid import Point
from slit_hpc.model.job import Job
from slit_hpc.model.observation import Observation, psf_width
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.model.settings.galaxy_base import GALAXY_BASE
from slit_hpc.profiles.galaxy import GALAXY, PER_SET, SETS

_MOST_PIXELS = 40_000  # on which the shape is fitted; a larger image is binned
_MIDDLE = 1 / 6  # of the image's shorter side: how far from its middle the galaxy's peak may lie
_RING = 1 / 10  # of that side: a radius that the galaxy's light reaches, and an image's does not
_OVERLAP = 0.3  # in ln σ: Gaussians that are closer in size look nearly the same
_MOST_FITS = 4  # each of which can move the centre by a few pixels


def fit_smooth_light(job: Job, exposure: Exposure, lensed: Array | None = None) -> dict[str, Array]:
    """What `fit_fluxes` gives for the job's galaxies, or for the base if the band needs one.

    The base's parameters are then under `BASE`. None is fitted to a galaxy that has a profile in
    the job. `lensed` is a model image of the other light, without which the arcs count as outliers.
    """
    if not needs_base(job, exposure.name):
        return fit_fluxes(job, exposure, lensed)
    image = exposure.image if lensed is None else exposure.image - lensed
    whole = replace(
        exposure.observation,
        grid=exposure.grid,
        image=image,
        noise=exposure.noise,
        mask=exposure.mask,
    )
    factor = math.ceil(math.sqrt(image.size / _MOST_PIXELS))
    while factor > 1 and not can_bin(exposure.mask, factor):
        factor -= 1
    view = binned(whole, factor) if factor > 1 else whole
    pixel, centre = view.grid.pixel_scale, _peak(view)
    if _has_profile(job, exposure.name, centre, 2 * psf_width(view)):
        return {}
    for _ in range(_MOST_FITS):
        start = centre
        (galaxy,) = fit_galaxies(view, [Galaxy.at(start, pixel * max(view.grid.shape) / 2)])
        if math.dist(centre := galaxy.centre, start) < 2 * pixel:
            break
    base = {key: galaxy.values[key] for key in GALAXY.defaults} | {"rms_m0": GALAXY_BASE.ripple}
    (label,) = galaxies_of(with_base(job, exposure.name, base), exposure.name)
    fluxes, sky = _smoothed(galaxy, exposure)
    return {label: fluxes, SKY: np.array(sky), BASE: np.array(list(base.values()))}


def _smoothed(galaxy: Galaxy, exposure: Exposure) -> tuple[Array, float]:
    """The fluxes and the sky that are most like a fitted galaxy's, in a profile with no shoulder.

    Only a flat galaxy keeps its disc, as that of a round one may have been drawn by the arcs.
    """
    values, stack = galaxy.values, gaussian_images(exposure, galaxy.values)
    sizes, is_disc = log_sizes(values), np.repeat([end == "_disc" for end in SETS], PER_SET)
    # Where two sets overlap, their Gaussians share the flux.
    crowding = np.exp(-0.5 * ((sizes[:, None] - sizes[~is_disc]) / _OVERLAP) ** 2).sum(axis=1)
    profiles = size_ranges(values, GALAXY_BASE.smoothness / 2) * ~is_disc / crowding
    if math.hypot(values["e1"], values["e2"]) > FLAT:
        profiles = np.vstack([profiles, np.eye(sizes.size)[is_disc]])
    light = np.tensordot(galaxy.fluxes, stack, 1)
    weight = exposure.mask / np.hypot(exposure.noise, GALAXY_BASE.smoothing_error * light)
    shares, sky = non_negative_fit(np.tensordot(profiles, stack, 1), light + galaxy.sky, weight)
    return shares @ profiles, sky


def _peak(view: Observation) -> Point:
    """The place near the middle with most light all round it, which a lensed image has not."""
    (x, y), side = view.grid.coordinates(), min(view.grid.shape)
    smooth = scipy.ndimage.gaussian_filter(view.image, 1.0)
    radius = math.ceil(_RING * side)
    ring = np.abs(np.hypot(*np.indices(2 * [2 * radius + 1]) - radius) - radius) < 0.5
    around = scipy.ndimage.percentile_filter(smooth, 25, footprint=ring)
    middle = np.hypot(x - x.mean(), y - y.mean()) <= max(_MIDDLE * side, 1) * view.grid.pixel_scale
    best = np.argmax(np.where(middle, around, -np.inf))
    return float(x.flat[best]), float(y.flat[best])


def _has_profile(job: Job, image: str, place: Point, reach: float) -> bool:
    """Whether one of the job's analytic profiles starts within `reach` arcseconds of a place."""
    space = ParameterSpace(job)
    values = space.values(space.start, image)
    centres = (centre_of(light.values) for light in values.lens_light if "center_x" in light.values)
    return any(math.dist(centre, np.add(place, values.shift)) < reach for centre in centres)
