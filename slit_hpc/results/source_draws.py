"""The source over draws from the posterior: its mean, scatter, magnification and size."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.observation import Observation
from slit_hpc.model.picture import Picture
from slit_hpc.model.reconstruction import BandFit
from slit_hpc.profiles.lens import Lens

SCATTER_OMITS = (
    "The scatter shows how the best source changes with the lens parameters and with r_pix. It "
    "leaves out the pixel noise at a fixed lens, the smoothing by the starlet prior, errors in the "
    "PSF, and lenses outside the job's model, such as those with a mass sheet. It is a lower limit."
)
_MOST_RAYS = 300_000  # that are traced to measure one magnification
_LEAST_PEAK = 2.0  # of a patch of the source that counts as detected, over an image pixel's noise
# The levels out to which a detected patch is measured, over an image pixel's noise. The draws take
# them in turn, so that the errors include this choice.
_ISOPHOTES = (0.125, 0.18, 0.25, 0.35, 0.5)


@dataclass(frozen=True, eq=False, repr=False)
class SourceDraws:
    """The source in one image, over draws from the posterior.

    The scatter shows how the best source changes with the lens and with r_pix. It leaves out the
    pixel noise at a fixed lens, so it is a lower limit. The magnification, the radius and the flux
    count only the light within a faint isophote, so a faint, extended source comes out too small
    and too magnified.

    Attributes:
        grid: The pixels of `mean` and `scatter`, in the source plane.
        mean: The mean of the source over the draws, in flux per image-pixel area.
        scatter: The standard deviation of the source over the draws, in the same unit.
        magnification: The flux of all the images over that of the source, for each draw.
        half_light_radius: The radius of the circle about the source's centroid that holds half of
            its light, in arcseconds, for each draw.
        flux: The source's flux without the lens, as a sum of image pixels, for each draw.
    """

    grid: PixelGrid
    mean: Array
    scatter: Array
    magnification: Array
    half_light_radius: Array
    flux: Array

    def __repr__(self) -> str:
        rows, columns = self.mean.shape
        return f"<SourceDraws: {len(self.flux)} draws on {rows} × {columns} pixels>"


class SourceSum:
    """Running sums of one image's source on a fixed grid, which give its `SourceDraws`."""

    def __init__(self, grid: PixelGrid, observation: Observation) -> None:
        self._grid, self._observation, self._places = grid, observation, grid.coordinates()
        self._total, self._squares = np.zeros((2, *grid.shape))
        self._measures: list[tuple[float, float, float]] = []

    def add(self, lens: Lens, draw: BandFit) -> None:
        """Add the source that was solved for under one draw of the lens."""
        source, field = (
            Picture(draw.source, draw.source_grid),
            self._observation.grid.shifted(draw.offset),
        )
        pixels = source(*self._places)
        self._total += pixels
        self._squares += pixels**2
        light = detected(
            source, self._observation, _ISOPHOTES[len(self._measures) % len(_ISOPHOTES)]
        )
        self._measures.append((*measure(light, lens, field), light.flux(field.pixel_scale)))

    def result(self) -> SourceDraws:
        """Return the mean, the scatter and the measurements. At least two draws are needed."""
        count = len(self._measures)
        scatter = np.sqrt((self._squares - self._total**2 / count).clip(0) / (count - 1))
        return SourceDraws(self._grid, self._total / count, scatter, *np.transpose(self._measures))


def covering_grid(grids: Sequence[PixelGrid], pixel_scale: float) -> PixelGrid:
    """Return an upright grid with pixels of that size in arcseconds, which covers all `grids`."""
    x, y = np.concatenate([np.reshape(grid.coordinates(), (2, -1)) for grid in grids], axis=1)
    rows, columns = (math.ceil(np.ptp(side) / pixel_scale) + 1 for side in (y, x))
    centre = float(x.min() + x.max()) / 2, float(y.min() + y.max()) / 2
    return PixelGrid.square((rows, columns), pixel_scale, centre)


def detected(source: Picture, observation: Observation, isophote: float) -> Picture:
    """Return the source with its undetected light set to zero.

    A non-negative source has a faint floor of noise, which over a whole grid can outweigh a compact
    galaxy. So the source is smoothed over an image pixel, and a patch is kept only if it peaks
    above twice a pixel's noise. The patch then reaches out to `isophote` times that noise. The
    image's noise can set these levels because lensing keeps surface brightness.
    """
    r_pix = observation.grid.pixel_scale / source.grid.pixel_scale
    smooth = ndimage.gaussian_filter(source.values, r_pix)
    noise = min(np.median(observation.noise[observation.mask]), smooth.max() / (2 * _LEAST_PEAK))
    patches, _ = ndimage.label(smooth > isophote * noise)
    kept = np.isin(patches, np.unique(patches[smooth > _LEAST_PEAK * noise]))
    return Picture(source.values * kept, source.grid)


def magnification(source: Picture, lens: Lens, field: PixelGrid) -> float:
    """Return the flux of all images in the field, fitted or masked, over the source's flux."""
    pixels = math.prod(field.shape)
    rays = min(3, math.sqrt(_MOST_RAYS / pixels))  # along the side of a pixel
    rows, columns = (
        np.linspace(-0.5, side - 0.5, 2 * math.ceil(side * rays) + 1)[1::2] for side in field.shape
    )
    beta = lens.trace(*field.to_sky(*np.meshgrid(columns, rows)))
    return float(source(*beta).mean()) * pixels / source.flux(field.pixel_scale)


def measure(source: Picture, lens: Lens, field: PixelGrid) -> tuple[float, float]:
    """Return the magnification and the half-light radius in arcseconds, or NaN without light."""
    if not source.values.any():
        return math.nan, math.nan
    return magnification(source, lens, field), source.half_light_radius()
