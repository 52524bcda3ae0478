"""What a job says of a lensed quasar. Its images are called A, B, C and D, in the job's order."""

import string
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from slit_hpc.model.arrays import Array
from slit_hpc.model.observation import EffectivePsf
from slit_hpc.model.settings.fit import FIT

IMAGE_NAMES = string.ascii_uppercase


@dataclass(frozen=True)
class Quasar:
    """The job's `[quasar]` table.

    Attributes:
        images: The x and y of each of the quasar's images in arcseconds, to about a pixel.
        astrometric_error: How far clumps of mass and the camera's distortion move an image from
            where the smooth lens puts it, as an rms in arcseconds along each axis.
    """

    images: tuple[tuple[float, float], ...]
    astrometric_error: float = 0.005


@dataclass(frozen=True)
class TimeDelays:
    """The job's `[time_delays]` table: any measured delays, and the mass sheets that scale them.

    A sheet's prior is the mean and the sd of a Gaussian, and None leaves that sheet out. The
    defaults span the seven time-delay lenses of Birrer et al. (2020).

    Attributes:
        reference: The name of the image from which the delays are counted.
        images: The names of the images whose delays were measured.
        days: The time by which each of those follows the reference, in days.
        covariance: The covariance of the delays, in square days.
        kappa_ext: The prior on the convergence along the line of sight.
        lambda_int: The prior on the lens's own mass-sheet parameter.
    """

    reference: str = IMAGE_NAMES[0]
    images: tuple[str, ...] = ()
    days: tuple[float, ...] = ()
    covariance: tuple[tuple[float, ...], ...] = ()
    kappa_ext: tuple[float, float] | None = (0.0, 0.06)
    lambda_int: tuple[float, float] | None = (1.0, 0.09)

    @property
    def sheets(self) -> dict[str, tuple[float, float] | None]:
        """The prior on each sheet of mass, by its key in the job."""
        return {"kappa_ext": self.kappa_ext, "lambda_int": self.lambda_int}


class QuasarFit(NamedTuple):
    """What the pilot fit measures of a quasar in one band.

    Attributes:
        positions: The x and y of each of the quasar's images in arcseconds, before the band's
            offset is added.
        covariance: The covariance of the positions, in the order x, y, x, y and so on.
        fluxes: The factor on `psf` for each of the quasar's images, in the band's unit.
        flux_covariance: The covariance of the fluxes.
        psf: The PSF with its fitted correction, sampled like `EffectivePsf.values`.
        spreads: The rms of that correction at each scale, as a share of the PSF.
        misfit: The shares of the images' light, and of their far wings, that count as noise.
        patterns: How many combinations of the PSF's modes the likelihood marginalises.
    """

    positions: Array
    covariance: Array
    fluxes: Array
    flux_covariance: Array
    psf: Array
    spreads: Array
    misfit: Array
    patterns: Array = np.array(FIT.quasar_psf_patterns)

    def __repr__(self) -> str:
        return f"<QuasarFit: fluxes {', '.join(f'{flux:.4g}' for flux in self.fluxes)}>"

    @property
    def totals(self) -> Array:
        """The total flux of each image, which allows for a corrected PSF whose sum is not 1."""
        return self.fluxes * EffectivePsf(self.psf).on_pixels().sum()

    @property
    def flux_errors(self) -> Array:
        """The standard deviation of each of `fluxes`."""
        return self.flux_covariance.diagonal() ** 0.5
