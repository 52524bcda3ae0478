"""The data of one lens, cleaned and ready to fit."""

import math
from dataclasses import dataclass

import numpy as np

from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid

EFFECTIVE_SAMPLING = 4


@dataclass(frozen=True, eq=False)
class EffectivePsf:
    """What a pixel records of a star of unit flux, at each offset (Anderson & King 2000)."""

    values: Array  # odd-sized and centred, with EFFECTIVE_SAMPLING offsets to a pixel
    subpixels: int = 2  # along a pixel's side, on which the sky is drawn; 1 for a coarse PSF

    def __repr__(self) -> str:
        rows, columns = self.on_pixels().shape
        return f"<EffectivePsf: {columns} x {rows} pixels, at {EFFECTIVE_SAMPLING} offsets a pixel>"

    def on_pixels(self) -> Array:
        """The image of a star in the middle of a pixel."""
        return np.ascontiguousarray(self.values[::EFFECTIVE_SAMPLING, ::EFFECTIVE_SAMPLING])


@dataclass(frozen=True, eq=False)
class PsfError:
    """Gaussian priors on how the true PSF differs from the one that is given, each as an rms."""

    width: float = 0.05  # as a share of it
    ellipticity: float = 0.02  # each of two stretches, as a share of the width
    wings: float = 0.02  # the share of its light that is moved out of the core
    # On the image's pixels, with the shape of the PSF:
    stars: Array | None = None  # a stack, each centred like the PSF and of unit sum
    variance: Array | None = None  # of each pixel

    def __repr__(self) -> str:
        parts = [f"{key} {getattr(self, key):g}" for key in ("width", "ellipticity", "wings")]
        parts += [] if self.stars is None else [f"{len(self.stars)} stars"]
        parts += [] if self.variance is None else ["a variance map"]
        return f"<PsfError: {', '.join(parts)}>"


@dataclass(frozen=True, eq=False)
class Observation:
    """Every array is C-contiguous, native-endian and finite; all but the mask are float64."""

    grid: PixelGrid
    image: Array
    noise: Array  # 1 sigma of each pixel, positive everywhere
    mask: Array  # True where fitted
    psf: Array  # on the image's pixels, odd-sized, centred, with unit sum
    # The noise's correlation coefficient at each pixel lag: odd-sized, 1 in the middle.
    correlation: Array | None = None
    # With it the sky is blurred before it is binned. Without, `psf` blurs the binned sky.
    effective_psf: EffectivePsf | None = None
    psf_error: PsfError | None = None

    def __repr__(self) -> str:
        return f"<Observation: {self.summary()}>"

    def summary(self) -> str:
        """The image's size, its pixel scale and its number of fitted pixels, in words."""
        return f"{self.grid.summary()}, {np.count_nonzero(self.mask)} fitted"

    def __post_init__(self) -> None:
        """A copy with another `psf` must not go on with the old one's finer picture."""
        if self.effective_psf:
            own = self.effective_psf.on_pixels()
            if own.shape != self.psf.shape or not np.allclose(own, self.psf, rtol=0, atol=1e-12):
                object.__setattr__(self, "effective_psf", None)


def psf_width(seen: Observation) -> float:
    """The PSF's full width at half maximum in arcseconds, and at least 1.5 pixels."""
    area = seen.psf.sum() ** 2 / np.square(seen.psf).sum()  # 4π σ² for a Gaussian
    core = 2 * math.sqrt(np.sum(seen.psf > seen.psf.max() / 2) / math.pi)
    return max(min(0.664 * math.sqrt(area), 1.2 * core), 1.5) * seen.grid.pixel_scale
