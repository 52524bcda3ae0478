"""One image with its PSF, noise and mask: the part of the linear problem that no lens changes."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Job
from slit_hpc.model.observation import Observation
from slit_hpc.model.quasar import QuasarFit
from slit_hpc.model.settings.solver import SOLVER
from slit_hpc.operators.base import Operator
from slit_hpc.operators.optics import Optics
from slit_hpc.operators.psf import Convolution
from slit_hpc.operators.whitening import Whitening

FIRST_EXPOSURE = "data0"
# The key, among an exposure's systematics, of a stack of one image about which the others vary.
MEAN = "mean"


class FixedLight(NamedTuple):
    """Lens light that the pilot fit has frozen, on an exposure's cut-down pixels.

    Attributes:
        image: The light in each pixel.
        departures: A stack of the patterns by which it may be wrong, with unit Gaussian priors.
        fluxes: The fluxes that made the image, by component.
        motion: The image's offset at which it was drawn, and its derivatives with respect to that
            offset's x and y, per arcsecond. It is None if the light never moves.
    """

    image: Array
    departures: Array
    fluxes: Mapping[str, Array]
    motion: tuple[Array, Array] | None = None

    def change_at(self, offset: tuple[float, float]) -> Array | None:
        """What the light gains in each pixel at another offset of the image, if it moves."""
        return self.motion and np.tensordot(offset - self.motion[0], self.motion[1], 1)


class PointLight(NamedTuple):
    """The light of a quasar's images that the pilot fit has frozen, on an exposure's pixels.

    Attributes:
        image: The light in each pixel.
        departures: A stack of the patterns by which it may be wrong, with unit Gaussian priors.
        fit: The positions, the fluxes and the PSF that made the image.
    """

    image: Array
    departures: Array
    fit: QuasarFit


class SharedPatterns(NamedTuple):
    """What small changes of the mass, such as multipoles, add to an image.

    Each pattern has one amplitude, which is the same in all of a job's images.

    Attributes:
        images: A stack with the image of each pattern.
        mean: The mean of each amplitude's Gaussian prior, whose sd is 1.
    """

    images: Array
    mean: Array


class Exposure(Operator):
    """An observation that is cut down to the modelled pixels, as the operator W H.

    Attributes:
        name: The image's label in the job, such as "data0".
        window: The rows and the columns of the observation that are kept.
        support: True for the modelled pixels: the fitted ones, and those whose light reaches them.
        image: The data within the window, less any frozen light.
        white_data: That image after whitening.
        optics: The operator H.
        whitening: The operator W, which marginalises the frozen light's departures and the
            systematics.
        systematics: Stacks of patterns by which the lensed light may be wrong, by their cause.
        shared: The patterns whose amplitudes all the job's exposures share.
    """

    def __init__(
        self,
        observation: Observation,
        dtype: DTypeLike = np.float32,
        name: str = FIRST_EXPOSURE,
        prefix: str = "",
    ) -> None:
        """`prefix` goes before the names of its blocks, to tell them from another exposure's."""
        self.name, self.prefix, self.dtype = name, prefix, np.dtype(dtype)
        self.window, self.support = _modelled_pixels(observation)
        rows, columns = self.window
        x, y = observation.grid.to_sky(
            (columns.start + columns.stop - 1) / 2, (rows.start + rows.stop - 1) / 2
        )
        self.shape: tuple[int, int] = self.support.shape
        self.grid = replace(observation.grid, shape=self.shape, centre=(float(x), float(y)))
        self.image = observation.image[self.window]
        self.mask = observation.mask[self.window]
        self._observe(observation)
        self.white_data = self.whitening.forward(self.image)
        self.fixed_light: FixedLight | None = None
        self.point_light: PointLight | None = None
        self.systematics: Mapping[str, Array] = {}
        self.shared: SharedPatterns | None = None
        self.white_shared = np.empty((0, self.mask.size), dtype)

    def _observe(self, observation: Observation) -> None:
        self.observation, self.noise = observation, observation.noise[self.window]
        self.psf = Convolution(observation.psf, self.shape, self.dtype)  # on whole pixels
        self.optics = Optics(observation, self.grid, self.dtype)
        self.whitening = Whitening(self.noise, self.mask, observation.correlation, self.dtype)

    def of(self, observation: Observation, dtype: DTypeLike = np.float32) -> "Exposure":
        """An exposure of this band on other pixels, such as binned ones, with no light removed."""
        return Exposure(observation, dtype, self.name, self.prefix)

    def without(self, light: "FixedLight") -> "Exposure":
        """A copy with `light` subtracted from the image, in place of any earlier fixed light.

        The light's departures are marginalised, as if they were noise.
        """
        other, image = copy.copy(self), self.image
        if self.fixed_light:
            image = image + self.fixed_light.image
        other.fixed_light, other.image = light, image - light.image
        return other._marginalising()

    def without_points(self, observation: Observation, light: PointLight) -> "Exposure":
        """A copy with a quasar's `light` subtracted, and the PSF and the noise of `observation`.

        The light's departures are marginalised, as if they were noise.
        """
        other = copy.copy(self)
        other._observe(observation)
        other.point_light, other.image = light, self.image - light.image
        return other._marginalising()

    def marginalising(
        self, systematics: Mapping[str, Array], shared: SharedPatterns | None = None
    ) -> "Exposure":
        """A copy that marginalises these errors of the lensed light, in place of any others."""
        if not (systematics or self.systematics or shared or self.shared):
            return self
        other = copy.copy(self)
        other.systematics, other.shared = dict(sorted(systematics.items())), shared
        other.image = self.image + self.mean_error - other.mean_error
        return other._marginalising()

    @property
    def mean_error(self) -> Array | float:
        """The mean of the systematics, which has been subtracted from `image`."""
        return self.systematics[MEAN][0] if MEAN in self.systematics else 0.0

    def departures(self, residual: Array) -> list[Array]:
        """The parts of a residual that the fixed light, the quasar and the systematics explain."""
        stacks = self._patterns()
        ends = np.cumsum([len(stack) for stack in stacks])
        amplitudes = self.whitening.amplitudes(residual) if ends[-1] else np.empty(0)
        parts = zip(np.split(amplitudes, ends[:-1]), stacks, strict=True)
        return [np.tensordot(weights, stack, 1) for weights, stack in parts]

    def _patterns(self) -> list[Array]:
        none = np.empty((0, *self.shape))
        lights = [
            light.departures if light else none for light in (self.fixed_light, self.point_light)
        ]
        lensed = (stack for cause, stack in self.systematics.items() if cause != MEAN)
        return [*lights, np.concatenate([none, *lensed])]

    def _marginalising(self) -> "Exposure":
        self.whitening = self.whitening.marginalising(np.concatenate(self._patterns()))
        self.white_data = self.whitening.forward(self.image)
        white = [self.whitening.forward(i) for i in (self.shared.images if self.shared else ())]
        self.white_shared = np.array(white, self.dtype).reshape(-1, self.mask.size)
        return self

    def forward(self, sky: Array) -> Array:
        """Return W H x: the whitened pixels of a sky x that is given on the subpixels."""
        return self.whitening.forward(self.optics.forward(sky))

    def adjoint(self, white: Array) -> Array:
        """Return Hᵀ Wᵀ r on the subpixels, for a whitened image r."""
        return self.optics.adjoint(self.whitening.adjoint(white))

    def embed(self, image: Array) -> Array:
        """Put a cut-down image back on the observation's whole grid, with zeros around it."""
        whole = np.zeros(self.observation.grid.shape)
        whole[self.window] = image
        return whole


Exposures = tuple[Exposure, ...]


def exposures_of(job: Job, dtype: DTypeLike = np.float32) -> Exposures:
    """An exposure for each of a job's images. A fit reads the job's data only through these."""
    return tuple(
        Exposure(band.observation, dtype, label, f"{label}." if job.is_multiband else "")
        for label, band in job.bands.items()
    )


def by_source(job: Job, exposures: Exposures) -> list[Exposures]:
    """Group exposures by the source that they show. The first of a group owns that source."""
    groups: dict[str, Exposures] = {}
    for exposure in exposures:
        owner = job.source_owner(exposure.name)
        groups[owner] = (*groups.get(owner, ()), exposure)
    return list(groups.values())


def fitted_pixels(exposures: Exposures) -> int:
    """The number of fitted pixels in all the exposures together."""
    return sum(int(exposure.mask.sum()) for exposure in exposures)


def _modelled_pixels(observation: Observation) -> tuple[tuple[slice, slice], Array]:
    """The smallest window around the modelled pixels, and which of its pixels they are."""
    mask = support = observation.mask
    if not mask.all():
        leaked = Convolution(observation.psf, mask.shape).adjoint(mask)
        support = mask | (leaked > SOLVER.least_leaked_light)
    rows, columns = (np.flatnonzero(support.any(axis)) for axis in (1, 0))
    window = slice(int(rows[0]), int(rows[-1]) + 1), slice(int(columns[0]), int(columns[-1]) + 1)
    return window, support[window]
