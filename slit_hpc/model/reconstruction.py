"""The pictures that one solve gives."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.parameters import ComponentValues
from slit_hpc.model.picture import Brightness, Picture
from slit_hpc.model.quasar import QuasarFit

_FINEST, _LARGEST_SIDE = 4, 2000  # of a resampled source: pixels to a grid pixel, and in all


class FittedMultipoles(NamedTuple):
    """The multipoles that a job marginalises, at their most probable amplitudes."""

    mass: tuple[ComponentValues, ...]  # to add to the job's own
    # The source's frame follows the rays, so it lies slightly elsewhere behind that whole lens.
    source: Brightness

    def __repr__(self) -> str:
        orders = ", ".join(f"{term.values['m']:g}" for term in self.mass)
        return f"<FittedMultipoles: orders {orders}>"


@dataclass(frozen=True, eq=False)
class BandFit:
    """The source in one band, and the image that it predicts. Image-plane parts include the PSF."""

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
    multipoles: FittedMultipoles | None = None

    def __repr__(self) -> str:
        return f"<BandFit: chi2_nu = {self.chi2_nu:.4f}, source on {self.source_grid.summary()}>"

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


@dataclass(frozen=True, eq=False)
class Reconstruction(BandFit):
    """The fits of all a job's images at one lens. Its own pictures are those of the first image."""

    each: tuple[BandFit, ...] = ()  # one for each of the job's images, in their order
    names: tuple[str, ...] = ()  # of those images
    made_by: object = field(default=None, repr=False)  # the `Posterior` or `Results` that grades it

    def __repr__(self) -> str:
        return f"<Reconstruction: {self.chi2_text()}, source on {self.source_grid.summary()}>"

    @classmethod
    def of(cls, fits: Mapping[str, BandFit]) -> "Reconstruction":
        """The whole from the fit of each image, by that image's name."""
        each = tuple(fits.values())
        return cls(**vars(each[0]), each=each, names=tuple(fits))

    @property
    def bands(self) -> dict[str, BandFit]:
        """The fit of each image by its name. It is empty for a job with one image."""
        return dict(zip(self.names, self.each, strict=True)) if self.each[1:] else {}

    @property
    def overall_chi2_nu(self) -> float:
        """The reduced chi-squared of all the images together."""
        pixels = np.array([max(np.count_nonzero(fit.residual), 1) for fit in self.each])
        return float(pixels / pixels.sum() @ [fit.chi2_nu for fit in self.each])

    def chi2_text(self) -> str:
        """The reduced chi-squared for a terminal: that of all the images, and then of each."""
        each = ", ".join(f"{name} {fit.chi2_nu:.4f}" for name, fit in self.bands.items())
        return f"chi2_nu = {self.overall_chi2_nu:.4f}" + (each and f" ({each})")
