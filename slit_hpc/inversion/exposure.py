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
from slit_hpc.operators.base import Operator
from slit_hpc.operators.optics import Optics
from slit_hpc.operators.psf import Convolution
from slit_hpc.operators.whitening import Whitening

FIRST_EXPOSURE = "data0"
MEAN = "mean"  # among the systematics: a stack of one image, about which the others vary

_LEAK = 0.02  # a masked pixel is modelled if this much of its light reaches fitted ones


class FixedLight(NamedTuple):
    """Lens light that no θ changes but for the image's offset, on the cut-down image."""

    image: Array
    departures: Array  # a stack of images, whose amplitudes have unit Gaussian priors
    fluxes: Mapping[str, Array]  # that made it, by component
    # The offset at which it was drawn, and an image of its change for each arcsecond of x and of y.
    motion: tuple[Array, Array] | None = None

    def change_at(self, offset: tuple[float, float]) -> Array | None:
        """What the light gains in each pixel at another offset of the image, if it moves."""
        return self.motion and np.tensordot(offset - self.motion[0], self.motion[1], 1)


class PointLight(NamedTuple):
    """The same for a quasar's images."""

    image: Array
    departures: Array
    fit: QuasarFit


class SharedPatterns(NamedTuple):
    """What a change of the mass adds to an image. Its amplitudes are the same in every image."""

    images: Array  # a stack
    mean: Array  # of each amplitude's Gaussian prior, whose sd is 1


class Exposure(Operator):
    """An observation, cut down to the pixels that matter, with its operators H and W."""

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
        self.systematics: Mapping[str, Array] = {}  # stacks like its departures, by their cause
        self.shared: SharedPatterns | None = None
        self.white_shared = np.empty((0, self.mask.size), dtype)

    def _observe(self, seen: Observation) -> None:
        self.observation, self.noise = seen, seen.noise[self.window]
        self.psf = Convolution(seen.psf, self.shape, self.dtype)  # on whole pixels
        self.optics = Optics(seen, self.grid, self.dtype)
        self.whitening = Whitening(self.noise, self.mask, seen.correlation, self.dtype)

    def of(self, observation: Observation, dtype: DTypeLike = np.float32) -> "Exposure":
        """The same band of a job on other pixels, such as binned ones, with no light taken away."""
        return Exposure(observation, dtype, self.name, self.prefix)

    def without(self, light: "FixedLight") -> "Exposure":
        """A copy with that light taken from the image, in place of any other fixed light.

        Its departures are added to the noise.
        """
        other, image = copy.copy(self), self.image
        if self.fixed_light:
            image = image + self.fixed_light.image
        other.fixed_light, other.image = light, image - light.image
        return other._marginalising()

    def without_points(self, seen: Observation, light: PointLight) -> "Exposure":
        """The same for a quasar, in a copy that has the PSF and the noise of `seen`."""
        other = copy.copy(self)
        other._observe(seen)
        other.point_light, other.image = light, self.image - light.image
        return other._marginalising()

    def allowing(
        self, systematics: Mapping[str, Array], shared: SharedPatterns | None = None
    ) -> "Exposure":
        """A copy whose noise holds these errors of the lensed light, in place of any others."""
        if not (systematics or self.systematics or shared or self.shared):
            return self
        other = copy.copy(self)
        other.systematics, other.shared = dict(sorted(systematics.items())), shared
        other.image = self.image + self.mean_error - other.mean_error
        return other._marginalising()

    @property
    def mean_error(self) -> Array | float:
        """What `image` has lost to the systematics."""
        return self.systematics[MEAN][0] if MEAN in self.systematics else 0.0

    def departures(self, residual: Array) -> list[Array]:
        """What the fixed light, the quasar and the systematics each explain of a residual."""
        stacks = self._patterns()
        ends = np.cumsum([len(stack) for stack in stacks])
        amplitudes = self.whitening.amplitudes(residual) if ends[-1] else np.empty(0)
        parts = zip(np.split(amplitudes, ends[:-1]), stacks, strict=True)
        return [np.tensordot(own, stack, 1) for own, stack in parts]

    def _patterns(self) -> list[Array]:
        none = np.empty((0, *self.shape))
        lights = [own.departures if own else none for own in (self.fixed_light, self.point_light)]
        lensed = (stack for cause, stack in self.systematics.items() if cause != MEAN)
        return [*lights, np.concatenate([none, *lensed])]

    def _marginalising(self) -> "Exposure":
        self.whitening = self.whitening.marginalising(np.concatenate(self._patterns()))
        self.white_data = self.whitening.forward(self.image)
        white = [self.whitening.forward(i) for i in (self.shared.images if self.shared else ())]
        self.white_shared = np.array(white, self.dtype).reshape(-1, self.mask.size)
        return self

    def forward(self, sky: Array) -> Array:
        """W H: from the sky, averaged over each subpixel, to whitened pixels."""
        return self.whitening.forward(self.optics.forward(sky))

    def adjoint(self, white: Array) -> Array:
        """Hᵀ Wᵀ."""
        return self.optics.adjoint(self.whitening.adjoint(white))

    def embed(self, image: Array) -> Array:
        """A cut-down image, put back on the observation's grid."""
        whole = np.zeros(self.observation.grid.shape)
        whole[self.window] = image
        return whole


Exposures = tuple[Exposure, ...]


def exposures_of(job: Job, dtype: DTypeLike = np.float32) -> Exposures:
    """The job's images. Fitting reads a job's data through here alone."""
    return tuple(
        Exposure(band.observation, dtype, label, f"{label}." if job.is_multiband else "")
        for label, band in job.bands.items()
    )


def by_source(job: Job, exposures: Exposures) -> list[Exposures]:
    """Those that show each source. The first of them is its owner."""
    groups: dict[str, Exposures] = {}
    for exposure in exposures:
        owner = job.source_owner(exposure.name)
        groups[owner] = (*groups.get(owner, ()), exposure)
    return list(groups.values())


def fitted_pixels(exposures: Exposures) -> int:
    """Of them all."""
    return sum(int(exposure.mask.sum()) for exposure in exposures)


def _modelled_pixels(observation: Observation) -> tuple[tuple[slice, slice], Array]:
    """The smallest window around the modelled pixels, and which of its pixels they are."""
    mask = support = observation.mask
    if not mask.all():
        support = mask | (Convolution(observation.psf, mask.shape).adjoint(mask) > _LEAK)
    rows, columns = (np.flatnonzero(support.any(axis)) for axis in (1, 0))
    window = slice(int(rows[0]), int(rows[-1]) + 1), slice(int(columns[0]), int(columns[-1]) + 1)
    return window, support[window]
