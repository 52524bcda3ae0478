"""The pictures that one solve gives."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.picture import Brightness, Picture
from slit_hpc.model.quasar import QuasarFit

_FINEST, _LARGEST_SIDE = 4, 2000  # of a resampled source: pixels to a grid pixel, and in all


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """The source, and the image that it predicts. Image-plane parts include the PSF."""

    source: Array  # non-negative, in flux per image-pixel area
    source_grid: PixelGrid  # in the true source plane
    model: Array  # the sum of the lensed source, the lens light and the point sources
    residual: Array  # (image - model) / noise, and 0 outside the mask
    chi2_nu: float  # chi-squared over that of pure noise: mostly the number of fitted pixels
    lensed_source: Array
    lens_light: Array | None = None
    point_sources: Array | None = None
    # Linear amplitudes by component, such as "point_source0". A point image's is its flux.
    amplitudes: Mapping[str, Array] = field(default_factory=dict)
    detail: Brightness | None = None  # the source as solved, where its grid averages it
    offset: tuple[float, float] = (0.0, 0.0)  # which takes the image's pixels to the sky
    quasar: QuasarFit | None = None  # what was measured of it in this image
    # In a job of several images, that of each by its name. The fields above are the first one's.
    bands: Mapping[str, "Reconstruction"] = field(default_factory=dict)

    @property
    def each(self) -> list["Reconstruction"]:
        """One for each of the job's images, in their order."""
        return list(self.bands.values()) or [self]

    @property
    def overall_chi2_nu(self) -> float:
        """Of all the images together."""
        if not self.bands:
            return self.chi2_nu
        pixels = [np.count_nonzero(fit.residual) for fit in self.each]
        return float(np.average([fit.chi2_nu for fit in self.each], weights=pixels))

    def chi2_text(self) -> str:
        """For a terminal: that of all the images, and then of each."""
        each = ", ".join(f"{name} {fit.chi2_nu:.4f}" for name, fit in self.bands.items())
        return f"chi2_nu = {self.overall_chi2_nu:.4f}" + (each and f" ({each})")

    def brightness(self, x: Array, y: Array) -> Array:
        """The source at any position, with the peaks that are sharper than its grid."""
        return (self.detail or Picture(self.source, self.source_grid))(x, y)

    @property
    def fine_pixel_scale(self) -> float:
        """The pixels on which `brightness` lenses back into the model, if they are not too many."""
        factor = min(_FINEST, max(1, _LARGEST_SIDE // max(self.source.shape)))
        return self.source_grid.pixel_scale / factor

    @property
    def edge_brightness(self) -> float:
        """The brightest side of the source grid, on average, as a fraction of the source's peak."""
        s = self.source
        peak = s.max()
        sides = (s[0], s[-1], s[:, 0], s[:, -1])
        return float(max(np.mean(side) for side in sides) / peak) if peak > 0 else 0.0
