"""The FITS file of one reconstruction."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from astropy.io import fits

from slit_hpc.data.fits.flux_image import flux_image
from slit_hpc.data.fits.wcs import grid_header
from slit_hpc.io.output_file import check_new, writing
from slit_hpc.model.band import Band, Origin
from slit_hpc.model.job import Job
from slit_hpc.model.observation import EFFECTIVE_SAMPLING
from slit_hpc.model.reconstruction import BandFit, Reconstruction
from slit_hpc.version import __version__

FORMAT_VERSION = 4
_CONTENT = "slit_hpc reconstruction"


def check_output(path: str | Path) -> None:
    """Refuse to replace anything but an earlier reconstruction."""
    try:
        with open(path, "rb") as file:
            is_ours = fits.Header.fromfile(file).get("CONTENT") == _CONTENT
    except (OSError, EOFError, ValueError):
        is_ours = False
    if not is_ours:
        check_new(Path(path))


def write_reconstruction(path: str | Path, reconstruction: Reconstruction, job: Job) -> None:
    """Write the source, the model and its parts, the residuals and the mask, of each image."""
    check_output(path)
    pixel, source_pixel = job.observation.grid.pixel_scale, reconstruction.source_grid.pixel_scale
    primary = fits.PrimaryHDU()
    primary.header["CONTENT"] = _CONTENT
    primary.header["FORMAT"] = FORMAT_VERSION, "of this layout"
    primary.header["VERSION"] = __version__, "of slit_hpc"
    primary.header["CHI2_NU"] = reconstruction.overall_chi2_nu, "chi-squared per fitted pixel"
    primary.header["R_PIX"] = round(pixel / source_pixel, 6)
    hdus = fits.HDUList([primary])
    for number, (band, fit) in enumerate(zip(job.bands.values(), reconstruction.each, strict=True)):
        for hdu in _extensions(band, fit, job.origin):
            if band.name:
                hdu.header["EXTVER"], hdu.header["BAND"] = number + 1, band.name
                hdu.header["CHI2_NU"] = fit.chi2_nu, "of this band"
            hdus.append(hdu)
    with writing(Path(path), overwrite=True) as temporary:
        hdus.writeto(temporary)


def _extensions(band: Band, fit: BandFit, first: Origin) -> Iterator[fits.ImageHDU]:
    """Yield one band's extensions, placed on the sky by the `first` image and the fitted offset."""
    observation, origin = band.observation, replace(band.origin, anchor=first.anchor)
    grid = observation.grid.shifted(fit.offset)
    for name, pixels, where, meaning in (
        ("SOURCE", fit.source, fit.source_grid, "unlensed, on its own pixels"),
        ("MODEL", fit.model, grid, "the sum of all parts, with the PSF"),
        ("RESIDUAL", fit.residual, grid, "(image - model) / noise; 0 outside the mask"),
        ("LENS_LIGHT", fit.lens_light, grid, "with the PSF"),
        ("POINT_SOURCES", fit.point_sources, grid, "with the PSF"),
        ("LENSED_SOURCE", fit.lensed_source, grid, "with the PSF"),
        ("MASK", observation.mask.astype("uint8"), grid, "1 where fitted"),
    ):
        if pixels is not None:
            if name in ("RESIDUAL", "MASK"):
                hdu = fits.ImageHDU(pixels, grid_header(where, origin, flux=False), name)
            else:
                hdu = flux_image(name, pixels, where, band, first.anchor)
            hdu.header.comments["EXTNAME"] = meaning
            yield hdu
    if fit.quasar:
        hdu = fits.ImageHDU(fit.quasar.psf, name="PSF")
        hdu.header.comments["EXTNAME"] = "effective, from the quasar's images"
        hdu.header["OVERSAMP"] = EFFECTIVE_SAMPLING
        yield hdu
