"""Photometry on the FITS files that a fit writes, by their own cards and astropy's units."""

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.wcs import WCS

from slit_hpc.io.reconstruction_file import write_reconstruction
from slit_hpc.model.band import Band, BandSettings, Origin
from slit_hpc.model.components import Component
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Job
from slit_hpc.model.observation import Observation
from slit_hpc.model.reconstruction import BandFit, Reconstruction

ZERO, FLUX = 24.3, 50.0


def blob(grid, pixel):
    """A Gaussian of that total flux, as the flux in a pixel of side `pixel`."""
    squares = np.square(grid.coordinates()).sum(axis=0)
    return FLUX * pixel**2 / (2 * np.pi * 0.15**2) * np.exp(-squares / (2 * 0.15**2))


def band_and_fit(name, pixel, unit):
    grid, fine = PixelGrid.square((30, 30), pixel), PixelGrid.square((90, 90), pixel / 3)
    image, ones = blob(grid, pixel), np.ones(grid.shape)
    observation = Observation(grid, image, ones, ones > 0, np.ones((1, 1)))
    fit = BandFit(blob(fine, pixel), fine, image, ones, 1.0, image)
    return Band(observation, Origin(unit=unit, zero_point=ZERO), BandSettings(name)), fit


@pytest.mark.parametrize(
    "unit", ["", "electron/s", "nJy", "Jy/pixel", "MJy/sr", "uJy arcsec-2", "adu s-1 sr-1"]
)
def test_the_source_and_the_model_have_their_true_flux_in_each_band(unit, tmp_path):
    pixels = {"blue": 0.05, "red": 0.08}
    bands, band_fits = zip(*(band_and_fit(*entry, unit) for entry in pixels.items()), strict=True)
    fit = Reconstruction.of(dict(zip(pixels, band_fits, strict=True)))
    write_reconstruction(tmp_path / "fit.fits", fit, Job(bands, (Component("SIS"),)))
    with fits.open(tmp_path / "fit.fits") as file:
        for number, pixel in enumerate(pixels.values(), start=1):
            for hdu in file["SOURCE", number], file["MODEL", number]:
                total, stated_unit = hdu.data.sum(), units.Unit(hdu.header.get("BUNIT", ""))
                magnitude = hdu.header["MAGZERO"] - 2.5 * np.log10(total)
                assert magnitude == pytest.approx(ZERO - 2.5 * np.log10(FLUX), abs=1e-4)
                area = abs(np.linalg.det(WCS(hdu.header).wcs.cd))
                assert hdu.header["PIXAR_SR"] == pytest.approx(area * (units.arcsec**2).to("sr"))
                is_per_area = units.rad in stated_unit.decompose().bases
                assert total * (area / pixel**2 if is_per_area else 1) == pytest.approx(FLUX, 1e-4)
        assert not {"BUNIT", "MAGZERO"} & set(file["RESIDUAL", 1].header)
