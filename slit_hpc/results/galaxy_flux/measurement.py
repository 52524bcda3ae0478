"""The steps that lead from a cut-out to draws of its central galaxy's total flux."""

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
_OUTLIER_SIGMA = 2.5  # σ, beyond which a cell's weight falls
_FEWEST_CELLS = 50  # from which a flux is measured


class SmoothFit(NamedTuple):
    """A galaxy of any falling profile and a flat sky, fitted to the cells."""

    shape: Isophotes
    fluxes: Array  # of the shape's Gaussians
    sky: float
    light: Array  # the galaxy's, in each cell
    weight: Array  # 1 over each cell's error, and less for an outlier


def total_flux(
    surroundings: Surroundings, centre: complex, psf: Array, stated: Sersic | None
) -> Array:
    """Return draws of the flux of the galaxy near `centre`, or none with too few usable pixels."""
    if (cells := Cells(surroundings.usable, centre)).counts.size < _FEWEST_CELLS:
        return np.empty(0)
    shape = Isophotes.round(centre, float(np.abs(cells.places - centre).max()), psf)
    for _ in range(2):
        shape = (fit := _smooth_fit(surroundings, cells, shape)).shape
    light = np.zeros(surroundings.image.shape)
    light[surroundings.usable] = shape.light(surroundings.places[surroundings.usable], fit.fluxes)
    surroundings.mask_objects(light, fit.sky)
    if (cells := Cells(surroundings.usable, shape.centre)).counts.size < _FEWEST_CELLS:
        return np.empty(0)
    arrays = _whitened(surroundings, cells, _smooth_fit(surroundings, cells, shape))
    return flux_draws(*arrays, shape.field, stated)


def _smooth_fit(surroundings: Surroundings, cells: Cells, shape: Isophotes) -> SmoothFit:
    """Fit the galaxy and the sky, and lower the weight of cells that hold other light.

    The centre and the isophotes are refitted, from `shape`, once those cells have lost their
    weight.
    """
    data = cells.mean(surroundings.image)
    weight = 1 / surroundings.errors(cells, np.abs(data - np.percentile(data, 5)))
    for round_ in range(4):
        shape = shape.fitted(cells.places, data, weight) if round_ == 2 else shape
        fluxes, sky, light = shape.fluxes(cells.places, data, weight)
        weight = 1 / np.hypot(
            surroundings.errors(cells, light), (data - light - sky) / _OUTLIER_SIGMA
        )
    return SmoothFit(shape, fluxes, sky, light, weight)


def _whitened(
    surroundings: Surroundings, cells: Cells, fit: SmoothFit
) -> tuple[Array, Array, Array]:
    """Return the data, the Gaussians and the ripples, whitened so that other light is marginalised.

    The sky's level has no prior, so a constant that is added to the image changes nothing.
    """
    shape, offsets = fit.shape, cells.places - fit.shape.centre

    def departures(orders: Mapping[int, float]) -> Array:
        middle = shape.ellipticities[1]
        values = {"e1": middle.real, "e2": middle.imag, "center_x": 0, "center_y": 0}
        values |= {f"rms_m{m}": orders.get(m, 0) for m in galaxy.DEPARTURES}
        return galaxy.departures(offsets.real, offsets.imag, values, surroundings.blur) * fit.light

    patterns = [*departures(_DEPARTURES), *surroundings.patterns(cells, offsets / shape.field)]
    whitening = Coupling(np.array(patterns) * fit.weight)
    sky = whitening.forward(fit.weight)

    def whitened(rows: Array) -> Array:
        white = np.array([whitening.forward(row) for row in rows * fit.weight])
        return white - np.outer(white @ sky, sky) / (sky @ sky)

    data = cells.mean(surroundings.image) - fit.sky
    gaussians = shape.gaussians(cells.places, gaussian_widths(shape.field))
    return whitened(data[None])[0], whitened(gaussians), whitened(departures({0: 1.0}))
