"""The GALAXY that lies under pixelated lens light, where the job states none.

Where the source is imaged only once, two free-form images can trade any amount of broad light. So a
smooth galaxy carries the bulk of the lens light, and its pixels hold only what departs from it. The
pilot fit finds that galaxy, and freezes its shape with its fluxes.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from slit_hpc.inversion.blocks import LENS_LIGHT_BLOCKS
from slit_hpc.inversion.exposure import Exposure, FixedLight
from slit_hpc.likelihood.galaxy_light import (
    GalaxyPainter,
    Values,
    centre_of,
    galaxies_of,
    without_galaxies,
)
from slit_hpc.model.arrays import Array
from slit_hpc.model.components import OFFSET_KEYS, Component
from slit_hpc.model.job import Job
from slit_hpc.model.settings.galaxy_base import GALAXY_BASE
from slit_hpc.profiles.galaxy import GALAXY, PER_SET, SETS

# The key, in a mapping of fluxes, of the base's parameters in the order of `GALAXY.defaults`.
BASE = "base"


def needs_base(job: Job, image: str) -> bool:
    """Whether the band `image` has pixelated lens light, and no GALAXY of the job's under it."""
    shown = [light for light in job.lens_light if job.bands[image].shows(light)]
    return any(map(_lies_on_base, shown)) and all(light.profile != GALAXY.name for light in shown)


def with_base(job: Job, image: str, base: Values) -> Job:
    """The job with a GALAXY of the parameters `base` in place of its pixelated lens light.

    Like those pixels, the galaxy is tied to the band `image`, whose offset therefore becomes 0.
    """
    lights = (
        Component(GALAXY.name, base, bands=light.bands) if _lies_on_base(light) else light
        for light in job.lens_light
    )
    still = {f"{image}.{key}": 0.0 for key in OFFSET_KEYS}
    return replace(job, lens_light=tuple(lights)).with_parameters(still)


def without_smooth_light(job: Job, exposure: Exposure, fluxes: Mapping[str, Array]) -> Exposure:
    """The exposure less the job's galaxies, or else less the base that `fluxes` holds, if any.

    Besides a GALAXY's departures, broad changes of the base's profile are marginalised.
    """
    if BASE not in fluxes:
        return without_galaxies(job, exposure, fluxes)
    base = dict(zip(GALAXY.defaults, fluxes[BASE].tolist(), strict=True))
    job = with_base(job, exposure.name, base)
    (label,), bare = galaxies_of(job, exposure.name), without_galaxies(job, exposure, fluxes)
    changes = GALAXY_BASE.flux_sd * size_ranges(base, GALAXY_BASE.smoothness) * fluxes[label]
    patterns = np.tensordot(changes, gaussian_images(exposure, base), 1)
    fixed = bare.fixed_light
    assert fixed
    return bare.without(fixed._replace(departures=np.concatenate([fixed.departures, patterns])))


def gaussian_images(exposure: Exposure, base: Values) -> Array:
    """A stack with the blurred image of each of the base's Gaussians, at unit flux."""
    return GalaxyPainter(exposure.grid, exposure.observation, [centre_of(base)]).gaussians(base)


def log_sizes(base: Values) -> Array:
    """The ln σ of each of a GALAXY's Gaussians, less that of the narrowest."""
    places = np.concatenate([np.linspace(*ends, PER_SET) for ends in SETS.values()])
    return places * np.log(base["sigma_max"] / base["sigma_min"])


def size_ranges(base: Values, spacing: float) -> Array:
    """Smooth bells in ln σ that lie `spacing` apart, as (bells, Gaussians)."""
    sizes, width = log_sizes(base), GALAXY_BASE.smoothness
    middles = np.arange(-width, sizes.max() + 2 * width, spacing)
    return np.exp(-0.5 * ((sizes - middles[:, None]) / width) ** 2)


def base_in(exposure: Exposure) -> Array:
    """The image of the base that has been taken out of an exposure, which is blank if none has."""
    fixed = exposure.fixed_light
    return fixed.image if fixed and BASE in fixed.fluxes else np.zeros(exposure.shape)


def with_base_put_back(exposure: Exposure) -> Exposure:
    """The exposure for a solver whose pixelated lens light holds the whole galaxy."""
    if not base_in(exposure).any():
        return exposure
    return exposure.without(
        FixedLight(np.zeros(exposure.shape), np.empty((0, *exposure.shape)), {})
    )


def _lies_on_base(light: Component) -> bool:
    return light.profile in LENS_LIGHT_BLOCKS and LENS_LIGHT_BLOCKS[light.profile].on_galaxy_base
