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
_MOST_RAYS = 300_000
# In units of an image pixel's noise: a patch of light counts if it peaks above the core level, and
# it reaches out to an isophote. Draws take the isophotes in turn, so the errors hold that choice.
_CORE = 2.0
_ISOPHOTES = (0.125, 0.18, 0.25, 0.35, 0.5)


@dataclass(frozen=True, eq=False, repr=False)
class SourceDraws:
    """Pictures in flux per image-pixel area, and one magnification and radius for each draw."""

    grid: PixelGrid
    mean: Array
    scatter: Array
    magnification: Array
    half_light_radius: Array  # arcseconds
    flux: Array  # without the lens, summed over image pixels

    def __repr__(self) -> str:
        rows, columns = self.mean.shape
        return f"<SourceDraws: {len(self.flux)} draws on {rows} × {columns} pixels>"


class SourceSum:
    """Gathers one image's source, draw by draw, on one grid."""

    def __init__(self, grid: PixelGrid, observation: Observation) -> None:
        self._grid, self._seen, self._places = grid, observation, grid.coordinates()
        self._total, self._squares = np.zeros((2, *grid.shape))
        self._measures: list[tuple[float, float, float]] = []

    def add(self, lens: Lens, draw: BandFit) -> None:
        """The reconstruction under that lens."""
        source, field = Picture(draw.source, draw.source_grid), self._seen.grid.shifted(draw.offset)
        pixels = source(*self._places)
        self._total += pixels
        self._squares += pixels**2
        light = detected(source, self._seen, _ISOPHOTES[len(self._measures) % len(_ISOPHOTES)])
        self._measures.append((*measure(light, lens, field), light.flux(field.pixel_scale)))

    def result(self) -> SourceDraws:
        """Of at least two draws."""
        count = len(self._measures)
        scatter = np.sqrt((self._squares - self._total**2 / count).clip(0) / (count - 1))
        return SourceDraws(self._grid, self._total / count, scatter, *np.transpose(self._measures))


def covering_grid(grids: Sequence[PixelGrid], pixel_scale: float) -> PixelGrid:
    """An upright grid that holds all of `grids`."""
    x, y = np.concatenate([np.reshape(grid.coordinates(), (2, -1)) for grid in grids], axis=1)
    rows, columns = (math.ceil(np.ptp(side) / pixel_scale) + 1 for side in (y, x))
    centre = float(x.min() + x.max()) / 2, float(y.min() + y.max()) / 2
    return PixelGrid.square((rows, columns), pixel_scale, centre)


def detected(source: Picture, observation: Observation, isophote: float) -> Picture:
    """The source without its undetected light.

    A non-negative source has a faint floor of noise, which over a whole grid can outweigh a compact
    galaxy. Lensing keeps surface brightness, so the image's noise sets the isophotes.
    """
    r_pix = observation.grid.pixel_scale / source.grid.pixel_scale
    smooth = ndimage.gaussian_filter(source.values, r_pix)
    noise = min(np.median(observation.noise[observation.mask]), smooth.max() / (2 * _CORE))
    patches, _ = ndimage.label(smooth > isophote * noise)
    kept = np.isin(patches, np.unique(patches[smooth > _CORE * noise]))
    return Picture(source.values * kept, source.grid)


def magnification(source: Picture, lens: Lens, field: PixelGrid) -> float:
    """The flux of all images within the field, fitted or masked, over the source's own."""
    pixels = math.prod(field.shape)
    rays = min(3, math.sqrt(_MOST_RAYS / pixels))  # along the side of a pixel
    rows, columns = (
        np.linspace(-0.5, side - 0.5, 2 * math.ceil(side * rays) + 1)[1::2] for side in field.shape
    )
    beta = lens.trace(*field.to_sky(*np.meshgrid(columns, rows)))
    return float(source(*beta).mean()) * pixels / source.flux(field.pixel_scale)


def measure(source: Picture, lens: Lens, field: PixelGrid) -> tuple[float, float]:
    """The magnification and the half-light radius; NaN for a source with no light."""
    if not source.values.any():
        return math.nan, math.nan
    return magnification(source, lens, field), source.half_light_radius()
