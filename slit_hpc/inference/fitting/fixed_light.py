"""Taking from each image the light that is fitted once, and then frozen."""

from dataclasses import replace

from slit_hpc.inference.fitting.galaxy_fluxes import fit_fluxes
from slit_hpc.inference.likelihood.galaxy_light import without_galaxies
from slit_hpc.inversion.exposure import Exposure
from slit_hpc.model.arrays import Array
from slit_hpc.model.binning import binned
from slit_hpc.model.job import Job


def without_fixed_light(job: Job, raw: Exposure, lensed: Array | None = None) -> Exposure:
    """`lensed` is a model of the other light. Without one, the arcs count as outliers."""
    return without_galaxies(job, raw, fit_fluxes(job, raw, lensed))


def coarser(job: Job, exposure: Exposure, factor: int, noise_gain: float = 1.0) -> Exposure:
    """On larger pixels, less the same light."""
    seen = binned(exposure.observation, factor)
    larger = Exposure(replace(seen, noise=seen.noise * noise_gain), name=exposure.name)
    fluxes = exposure.fixed_light.fluxes if exposure.fixed_light else {}
    return without_galaxies(job, larger, fluxes)
