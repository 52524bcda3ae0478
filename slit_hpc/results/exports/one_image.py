"""One image of a job, for the programs that take one at a time."""

from dataclasses import replace

from slit_hpc.likelihood.quasar_light import with_psf
from slit_hpc.model.job import Job
from slit_hpc.model.observation import Observation
from slit_hpc.model.reconstruction import BandFit


def as_fitted(seen: Observation, shift: tuple[float, float], fit: BandFit | None) -> Observation:
    """At its offset, and with the PSF that a quasar has shown."""
    seen = replace(seen, grid=seen.grid.shifted(shift))
    return with_psf(seen, fit.quasar.psf) if fit and fit.quasar else seen


def left_out(job: Job, seen: Observation) -> list[str]:
    """The parts of the fit of one image that neither lenstronomy nor COOLEST can hold."""
    parts = {
        "the correlation of the noise": seen.correlation is not None,
        "the PSF between the centres of its pixels": seen.effective_psf is not None,
        "the fitted error of the PSF": seen.psf_error is not None,
        "the noise that stands for the misfit of the quasar's images": job.quasar is not None,
    }
    return [part for part, is_fitted in parts.items() if is_fitted]
