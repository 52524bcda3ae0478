"""One image of a job, for the programs that take one at a time."""

from dataclasses import replace

from slit_hpc.likelihood.quasar_light import with_psf
from slit_hpc.model.job import Job
from slit_hpc.model.observation import Observation
from slit_hpc.model.reconstruction import BandFit


def as_fitted(
    observation: Observation, shift: tuple[float, float], fit: BandFit | None
) -> Observation:
    """Return the observation at its fitted offset, with the PSF that a quasar's images gave."""
    observation = replace(observation, grid=observation.grid.shifted(shift))
    return with_psf(observation, fit.quasar.psf) if fit and fit.quasar else observation


def left_out(job: Job, observation: Observation) -> list[str]:
    """The parts of the fit of one image that neither lenstronomy nor COOLEST can hold."""
    parts = {
        "the correlation of the noise": observation.correlation is not None,
        "the PSF between the centres of its pixels": observation.effective_psf is not None,
        "the fitted error of the PSF": observation.psf_error is not None,
        "the noise that stands for the misfit of the quasar's images": job.quasar is not None,
    }
    return [part for part, is_fitted in parts.items() if is_fitted]
