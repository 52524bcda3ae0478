"""One image of a lens with its noise, mask and PSF, cleaned and ready to fit."""

import math
from dataclasses import dataclass

import numpy as np

from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid

EFFECTIVE_SAMPLING = 4  # the samples of an effective PSF along each side of a pixel


@dataclass(frozen=True, eq=False)
class EffectivePsf:
    """What a pixel records of a star of unit flux, at each offset (Anderson & King 2000).

    Attributes:
        values: An odd-sized, centred array, with `EFFECTIVE_SAMPLING` offsets to a pixel.
        subpixels: The number of cells along a pixel's side on which the sky is drawn before it is
            blurred. It is 1 for a PSF that was given on the image's own pixels.
    """

    values: Array
    subpixels: int = 2

    def __repr__(self) -> str:
        rows, columns = self.on_pixels().shape
        return f"<EffectivePsf: {columns} x {rows} pixels, at {EFFECTIVE_SAMPLING} offsets a pixel>"

    def on_pixels(self) -> Array:
        """The image of a star in the middle of a pixel."""
        return np.ascontiguousarray(self.values[::EFFECTIVE_SAMPLING, ::EFFECTIVE_SAMPLING])


@dataclass(frozen=True, eq=False)
class PsfError:
    """Gaussian priors on how the true PSF differs from the one that is given.

    Attributes:
        width: The rms error of the PSF's width, as a share of that width.
        ellipticity: The rms of each of two stretches of the PSF, as a share of its width.
        wings: The rms of the share of its light that is moved from the core into the wings.
        stars: A stack of images of stars, each of the PSF's shape, centred, and of unit sum.
        variance: The variance of each pixel of the PSF.
    """

    width: float = 0.05
    ellipticity: float = 0.02
    wings: float = 0.02
    stars: Array | None = None
    variance: Array | None = None

    def __repr__(self) -> str:
        parts = [f"{key} {getattr(self, key):g}" for key in ("width", "ellipticity", "wings")]
        parts += [] if self.stars is None else [f"{len(self.stars)} stars"]
        parts += [] if self.variance is None else ["a variance map"]
        return f"<PsfError: {', '.join(parts)}>"


@dataclass(frozen=True, eq=False)
class Observation:
    """One image with its noise, mask and PSF, ready to fit.

    Every array is C-contiguous, native-endian and finite, and all but the mask are float64.

    Attributes:
        grid: Where the image's pixels lie, in arcseconds.
        image: The flux in each pixel, with the shape (rows, columns).
        noise: The standard deviation of each pixel in the image's unit, which is above 0
            everywhere.
        mask: True for each pixel that is fitted.
        psf: The point-spread function on the image's pixels. It is odd-sized and centred, and sums
            to 1.
        correlation: The noise's correlation coefficient at each lag in pixels, as an odd-sized
            array with 1 in the middle. It is None for independent pixels.
        effective_psf: The PSF at offsets finer than a pixel. With it, the sky is blurred before it
            is binned into pixels. With None, `psf` blurs the binned sky.
        psf_error: The priors on the PSF's error, or None to take the PSF as exact.
    """

    grid: PixelGrid
    image: Array
    noise: Array
    mask: Array
    psf: Array
    correlation: Array | None = None
    effective_psf: EffectivePsf | None = None
    psf_error: PsfError | None = None

    def __repr__(self) -> str:
        return f"<Observation: {self.summary()}>"

    def summary(self) -> str:
        """The image's size, its pixel scale and its number of fitted pixels, in words."""
        return f"{self.grid.summary()}, {np.count_nonzero(self.mask)} fitted"

    def __post_init__(self) -> None:
        """Drop an effective PSF that does not match `psf`, as in a copy that has another PSF."""
        if self.effective_psf:
            on_pixels = self.effective_psf.on_pixels()
            if on_pixels.shape != self.psf.shape or not np.allclose(
                on_pixels, self.psf, rtol=0, atol=1e-12
            ):
                object.__setattr__(self, "effective_psf", None)


def psf_width(observation: Observation) -> float:
    """The PSF's full width at half maximum in arcseconds, and at least 1.5 pixels."""
    area = observation.psf.sum() ** 2 / np.square(observation.psf).sum()  # 4π σ² for a Gaussian
    core = 2 * math.sqrt(np.sum(observation.psf > observation.psf.max() / 2) / math.pi)
    return max(min(0.664 * math.sqrt(area), 1.2 * core), 1.5) * observation.grid.pixel_scale
