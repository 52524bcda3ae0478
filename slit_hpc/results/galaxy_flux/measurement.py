"""From a cut-out to draws of its central galaxy's total flux."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from slit_hpc.model.arrays import Array
from slit_hpc.operators.marginalisation import Coupling
from slit_hpc.profiles import galaxy
from slit_hpc.results.galaxy_flux.cells import Cells
from slit_hpc.results.galaxy_flux.isophotes import Isophotes
from slit_hpc.results.galaxy_flux.sersic_posterior import Sersic, flux_draws, gaussian_widths
from slit_hpc.results.galaxy_flux.surroundings import Surroundings

# The rms by which a galaxy departs from the fitted ellipses, as a share of its light, for each
# order m around an isophote.
_DEPARTURES = {1: 0.03, 2: 0.05, 4: 0.02}
_OUTLIER = 2.5  # σ, beyond which a cell's weight falls
_FEWEST_CELLS = 50


class SmoothFit(NamedTuple):
    """A galaxy of any falling profile and a flat sky, fitted to the cells."""

    shape: Isophotes
    fluxes: Array  # of the shape's Gaussians
    sky: float
    light: Array  # the galaxy's, in each cell
    weight: Array  # 1 over each cell's error, and less for an outlier


def total_flux(around: Surroundings, centre: complex, psf: Array, stated: Sersic | None) -> Array:
    """Draws of the flux of the galaxy near that centre. With too few pixels there are none."""
    if (cells := Cells(around.usable, centre)).counts.size < _FEWEST_CELLS:
        return np.empty(0)
    shape = Isophotes.round(centre, float(np.abs(cells.places - centre).max()), psf)
    for _ in range(2):
        shape = (fit := _smooth_fit(around, cells, shape)).shape
    light = np.zeros(around.image.shape)
    light[around.usable] = shape.light(around.places[around.usable], fit.fluxes)
    around.mask_objects(light, fit.sky)
    if (cells := Cells(around.usable, shape.centre)).counts.size < _FEWEST_CELLS:
        return np.empty(0)
    arrays = _whitened(around, cells, _smooth_fit(around, cells, shape))
    return flux_draws(*arrays, shape.field, stated)


def _smooth_fit(around: Surroundings, cells: Cells, shape: Isophotes) -> SmoothFit:
    """It improves on `shape` once the cells that hold other light have lost their weight."""
    data = cells.mean(around.image)
    weight = 1 / around.errors(cells, np.abs(data - np.percentile(data, 5)))
    for round_ in range(4):
        shape = shape.fitted(cells.places, data, weight) if round_ == 2 else shape
        fluxes, sky, light = shape.fluxes(cells.places, data, weight)
        weight = 1 / np.hypot(around.errors(cells, light), (data - light - sky) / _OUTLIER)
    return SmoothFit(shape, fluxes, sky, light, weight)


def _whitened(around: Surroundings, cells: Cells, fit: SmoothFit) -> tuple[Array, Array, Array]:
    """The arrays that `flux_draws` takes, with all other light marginalised.

    The sky's level has no prior, so a constant that is added to the image changes nothing.
    """
    shape, offsets = fit.shape, cells.places - fit.shape.centre

    def departures(orders: Mapping[int, float]) -> Array:
        middle = shape.ellipticities[1]
        values = {"e1": middle.real, "e2": middle.imag, "center_x": 0, "center_y": 0}
        values |= {f"rms_m{m}": orders.get(m, 0) for m in galaxy.DEPARTURES}
        return galaxy.departures(offsets.real, offsets.imag, values, around.blur) * fit.light

    patterns = [*departures(_DEPARTURES), *around.patterns(cells, offsets / shape.field)]
    whitening = Coupling(np.array(patterns) * fit.weight)
    sky = whitening.forward(fit.weight)

    def whitened(rows: Array) -> Array:
        white = np.array([whitening.forward(row) for row in rows * fit.weight])
        return white - np.outer(white @ sky, sky) / (sky @ sky)

    data = cells.mean(around.image) - fit.sky
    gaussians = shape.gaussians(cells.places, gaussian_widths(shape.field))
    return whitened(data[None])[0], whitened(gaussians), whitened(departures({0: 1.0}))
