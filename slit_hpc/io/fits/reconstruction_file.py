"""The FITS file of one reconstruction."""

from pathlib import Path

from astropy.io import fits

from slit_hpc.io.fits.wcs import grid_header
from slit_hpc.io.output_file import check_new, writing
from slit_hpc.model.job import Job
from slit_hpc.model.reconstruction import Reconstruction
from slit_hpc.version import __version__

FORMAT_VERSION = 2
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
    """Write the source, the model and its parts, the residuals and the mask."""
    check_output(path)
    r, observation, grid = reconstruction, job.observation, job.observation.grid
    primary = fits.PrimaryHDU()
    primary.header["CONTENT"] = _CONTENT
    primary.header["FORMAT"] = FORMAT_VERSION, "version of this layout"
    primary.header["VERSION"] = __version__, "of slit_hpc"
    primary.header["CHI2_NU"] = float(r.chi2_nu), "chi-squared per fitted pixel"
    primary.header["R_PIX"] = round(grid.pixel_scale / r.source_grid.pixel_scale, 6)
    hdus = fits.HDUList([primary])
    for name, pixels, where, meaning in (
        ("SOURCE", r.source, r.source_grid, "flux per image-pixel area"),
        ("MODEL", r.model, grid, "the sum of all parts, with the PSF"),
        ("RESIDUAL", r.residual, grid, "(image - model) / noise; 0 outside the mask"),
        ("LENS_LIGHT", r.lens_light, grid, "with the PSF"),
        ("POINT_SOURCES", r.point_sources, grid, "with the PSF"),
        ("LENSED_SOURCE", r.lensed_source, grid, "with the PSF"),
        ("MASK", observation.mask.astype("uint8"), grid, "1 where fitted"),
    ):
        if pixels is not None:
            header = grid_header(where, job.origin, flux=name not in ("RESIDUAL", "MASK"))
            hdus.append(fits.ImageHDU(pixels, header, name))
            hdus[-1].header.comments["EXTNAME"] = meaning
    with writing(Path(path), overwrite=True) as temporary:
        hdus.writeto(temporary)
