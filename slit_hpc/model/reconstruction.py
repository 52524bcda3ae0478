"""The source and the model images that one solve gives, at one lens."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.parameters import ComponentValues
from slit_hpc.model.picture import Brightness, Picture
from slit_hpc.model.quasar import QuasarFit
from slit_hpc.model.units import in_arcseconds

_MAX_OVERSAMPLING = 4  # the pixels of a resampled source across one pixel of its grid
_MAX_RESAMPLED_SIDE = 2000  # pixels


class FittedMultipoles(NamedTuple):
    """The multipoles that a job marginalises, at their most probable amplitudes.

    Attributes:
        mass: The multipoles as deflectors, to add to the job's own.
        source: The source's brightness behind the lens that includes them. The source's frame
            follows the rays, so it lies slightly elsewhere than behind the job's own lens.
    """

    mass: tuple[ComponentValues, ...]
    source: Brightness

    def __repr__(self) -> str:
        orders = ", ".join(f"{term.values['m']:g}" for term in self.mass)
        return f"<FittedMultipoles: orders {orders}>"


@dataclass(frozen=True, eq=False)
class BandFit:
    """The source in one band, and the image that it predicts.

    Arrays of the image plane have the image's shape and unit, and include the PSF.

    Attributes:
        source: The source's surface brightness in flux per image-pixel area. It is never negative.
        source_grid: Where the pixels of `source` lie in the source plane.
        model: The sum of the lensed source, the lens light and the point sources.
        residual: (image - model) / noise, and 0 outside the mask.
        chi2_nu: The reduced χ², which is χ² over what pure noise would give. That is usually the
            number of fitted pixels.
        lensed_source: The source's part of the model.
        lens_light: The lens light's part of the model, or None if the job has none.
        point_sources: The point sources' part of the model, or None if the job has none.
        amplitudes: The linear amplitudes of each component, by a label such as "point_source0". The
            amplitude of a point's image is its flux.
        detail: The source as it was solved, if that is finer than `source`. Use `brightness`.
        offset: The x and y that are added to the positions of the image's pixels, in arcseconds.
        quasar: The positions, fluxes and PSF that were measured of a quasar, if the job has one.
        multipoles: The most probable multipoles, if the job marginalises them.
    """

    source: Array
    source_grid: PixelGrid
    model: Array
    residual: Array
    chi2_nu: float
    lensed_source: Array
    lens_light: Array | None = None
    point_sources: Array | None = None
    amplitudes: Mapping[str, Array] = field(default_factory=dict)
    detail: Brightness | None = None
    offset: tuple[float, float] = (0.0, 0.0)
    quasar: QuasarFit | None = None
    multipoles: FittedMultipoles | None = None

    def __repr__(self) -> str:
        return f"<BandFit: chi2_nu = {self.chi2_nu:.4f}, source on {self.source_grid.summary()}>"

    def brightness(self, x: Array, y: Array) -> Array:
        """The source's brightness at any position, with the peaks that are sharper than its grid.

        Args:
            x: An array of x in the source plane, in arcseconds.
            y: An array of y, of the same shape.

        Returns:
            The surface brightness at each position, in flux per image-pixel area.
        """
        return (self.detail or Picture(self.source, self.source_grid))(*in_arcseconds(x, y))

    @property
    def fine_pixel_scale(self) -> float:
        """The pixel size, in arcseconds, on which to draw `brightness` so as to keep its detail.

        It is a quarter of a source pixel, or more if the picture would be too large.
        """
        factor = min(_MAX_OVERSAMPLING, max(1, _MAX_RESAMPLED_SIDE // max(self.source.shape)))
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
    """The source and the model of each of a job's images, at one lens.

    Its pictures are those of the job's first image, and `bands` has those of every image. Arrays of
    the image plane have the image's shape and unit, and include the PSF.

    Attributes:
        source: The source's surface brightness in flux per image-pixel area. It is never negative.
        source_grid: Where the pixels of `source` lie in the source plane.
        model: The sum of `lensed_source`, `lens_light` and `point_sources`.
        residual: (image - model) / noise, and 0 outside the mask.
        chi2_nu: The reduced χ² of the first image.
        lensed_source: The source's part of the model.
        lens_light: The lens light's part of the model, or None if the job has none.
        point_sources: The point sources' part of the model, or None if the job has none.
        amplitudes: The linear amplitudes of each component, by a label such as "point_source0".
        each: The `BandFit` of each of the job's images, in the job's order.
        names: The names of those images.
        made_by: The `Posterior` or `Results` that made it, from which an export takes its grade.
    """

    each: tuple[BandFit, ...] = ()
    names: tuple[str, ...] = ()
    made_by: object = field(default=None, repr=False)

    def __repr__(self) -> str:
        return f"<Reconstruction: {self.chi2_text()}, source on {self.source_grid.summary()}>"

    @classmethod
    def of(cls, fits: Mapping[str, BandFit]) -> "Reconstruction":
        """Gather the fits of a job's images, which are given by the images' names."""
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
        """The reduced χ² as a line of text: that of all the images together, and then of each."""
        each = ", ".join(f"{name} {fit.chi2_nu:.4f}" for name, fit in self.bands.items())
        return f"chi2_nu = {self.overall_chi2_nu:.4f}" + (each and f" ({each})")
