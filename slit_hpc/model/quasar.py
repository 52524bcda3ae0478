"""What a job says of a lensed quasar. Its images are called A, B, C and D, in the job's order."""

import string
from dataclasses import dataclass
from typing import NamedTuple

from slit_hpc.model.arrays import Array
from slit_hpc.model.observation import EffectivePsf

IMAGE_NAMES = string.ascii_uppercase


@dataclass(frozen=True)
class Quasar:
    """The `[quasar]` table."""

    images: tuple[tuple[float, float], ...]  # x and y of each, to about a pixel
    # In arcseconds along each axis: how far clumps of mass, and the camera's distortion, move an
    # image from where the smooth lens puts it.
    astrometric_error: float = 0.005


@dataclass(frozen=True)
class TimeDelays:
    """The `[time_delays]` table: the days by which some images follow the `reference`, if any were
    measured, and the priors on the two sheets of mass that scale every delay."""

    reference: str = IMAGE_NAMES[0]
    images: tuple[str, ...] = ()
    days: tuple[float, ...] = ()
    covariance: tuple[tuple[float, ...], ...] = ()
    # The mean and the sd of Gaussian priors. None leaves that sheet of mass out. The defaults span
    # the seven time-delay lenses of Birrer et al. (2020), as docs/quasars.md explains.
    kappa_ext: tuple[float, float] | None = (0.0, 0.06)
    lambda_int: tuple[float, float] | None = (1.0, 0.09)

    @property
    def sheets(self) -> dict[str, tuple[float, float] | None]:
        """The prior on each sheet of mass, by its key in the job."""
        return {"kappa_ext": self.kappa_ext, "lambda_int": self.lambda_int}


class QuasarFit(NamedTuple):
    """What the pilot fit measures of a quasar in one of a job's images."""

    positions: Array  # x and y of each of its images, before the offset of the pixels is added
    covariance: Array  # of those, in the order x, y, x, y...
    fluxes: Array
    flux_covariance: Array
    psf: Array  # as `EffectivePsf.values`: the one that was given, with its correction
    spreads: Array  # the rms of that correction at each scale, as a share of the PSF
    misfit: Array  # the shares of the images' light, and of their far wings, that count as noise

    def __repr__(self) -> str:
        return f"<QuasarFit: fluxes {', '.join(f'{flux:.4g}' for flux in self.fluxes)}>"

    @property
    def totals(self) -> Array:
        """The fluxes that go with that PSF, once it has a sum of 1."""
        return self.fluxes * EffectivePsf(self.psf).on_pixels().sum()

    @property
    def flux_errors(self) -> Array:
        """Of each flux alone."""
        return self.flux_covariance.diagonal() ** 0.5
