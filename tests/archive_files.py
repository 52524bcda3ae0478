"""One raw lens, saved as each pipeline's documentation lays its files out."""

from functools import cache

import h5py
import numpy as np
from astropy.io import fits

from slit_hpc.simulation.camera import CAMERAS
from slit_hpc.simulation.suite import make_mock

CAMERA = CAMERAS["ir"]
RA, DEC, SIDE = 150.1, -32.2, 64
MASS = [{"profile": "SIS", "theta_E": 0.9}]
LSST_PLANES = ("BAD", "SAT", "INTRP", "CR", "EDGE", "DETECTED", "DETECTED_NEGATIVE", "SUSPECT")


@cache
def lens():
    choices = {"lens": "SIE", "configuration": "quad", "source": "smooth", "source_radius": 0.12}
    return make_mock(0, camera="ir", theta_e=0.9, pixels=SIDE, snr=400, **choices)


def sky_header(degrees=0.0, scale=CAMERA.pixel_scale, side=SIDE, **cards):
    cos, sin = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))]) * scale / 3600
    axes = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": RA, "CRVAL2": DEC}
    middle = dict.fromkeys(("CRPIX1", "CRPIX2"), (side + 1) / 2)
    matrix = {"CD1_1": -cos, "CD1_2": sin, "CD2_1": sin, "CD2_2": cos}
    return fits.Header(axes | middle | matrix | cards)


def save(path, primary, **planes):
    """Each plane is its pixels and its header."""
    hdus = [fits.ImageHDU(pixels, header, name) for name, (pixels, header) in planes.items()]
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(primary)), *hdus]).writeto(path)
    return str(path)


def drizzled(folder, total=False):
    """AstroDrizzle's default: electrons per second, and weights that are the exposure time."""
    observation, time = lens().job.observation, CAMERA.exposure_time
    unit, factor = ("ELECTRONS", time) if total else ("ELECTRONS/S", 1)
    return save(
        folder / "lens_drc.fits",
        {"TELESCOP": "HST", "EXPTIME": time},
        SCI=(factor * observation.image, sky_header(BUNIT=unit)),
        WHT=(np.full(observation.image.shape, time), sky_header(BUNIT="UNITLESS")),
        CTX=(np.full(observation.image.shape, 15, "i4"), sky_header()),
    )


def resampled_jwst(folder):
    """Write a JWST file whose weights are those of the read noise alone."""
    observation, header = lens().job.observation, sky_header(BUNIT="MJy/sr")
    read = np.full(observation.image.shape, (CAMERA.background_rms / 2) ** 2)
    return save(
        folder / "lens_i2d.fits",
        {"TELESCOP": "JWST"},
        SCI=(observation.image, header),
        ERR=(observation.noise, fits.Header({"BUNIT": "MJy/sr"})),
        CON=(np.ones((1, *read.shape), "i4"), None),
        WHT=(1 / read, None),
        VAR_POISSON=(observation.noise**2 - read, None),
        VAR_RNOISE=(read, None),
    )


def lsst_exposure(folder, named=True):
    """The arcs are DETECTED, and row 3 is saturated. Older files name their planes by EXTTYPE."""
    observation = lens().job.observation
    flags = np.where(
        observation.image > 3 * observation.noise, 1 << LSST_PLANES.index("DETECTED"), 0
    )
    flags[3] |= 1 << LSST_PLANES.index("SAT")
    planes = fits.Header({f"HIERARCH MP_{name}": bit for bit, name in enumerate(LSST_PLANES)})
    path = save(
        folder / "calexp.fits",
        {},
        IMAGE=(observation.image, sky_header(BUNIT="nJy")),
        MASK=(flags.astype("i4"), planes),
        VARIANCE=(observation.noise**2, fits.Header({"BUNIT": "nJy2"})),
    )
    with fits.open(path, "update") as hdus:
        for hdu in hdus[1:] if not named else ():
            hdu.header["EXTTYPE"] = hdu.header.pop("EXTNAME")
    return path


def euclid(folder, image="BGSUB"):
    """VIS is not the first band. The others are three and two times as bright."""
    observation, planes = lens().job.observation, {}
    for band, factor in ("DES_G", 3), ("VIS", 1), ("NIR_H", 2):
        planes[f"{band}_{image}"] = factor * observation.image, sky_header()
        planes[f"{band}_PSF"] = np.pad(observation.psf, factor - 1), None
        planes[f"{band}_RMS"] = factor * observation.noise, None
    return save(folder / "euclid.fits", {}, **planes)


def dolphin(folder):
    observation = lens().job.observation
    with h5py.File(folder / "image.h5", "w") as file:
        file["image_data"], file["background_rms"] = observation.image, CAMERA.background_rms
        file["exposure_time"] = np.full(observation.image.shape, CAMERA.exposure_time, "f4")
        file["transform_pix2angle"] = CAMERA.pixel_scale * np.diag([-1.0, 1.0])
        file["ra_at_xy_0"], file["dec_at_xy_0"] = 2.6, -2.5
    with h5py.File(folder / "psf.h5", "w") as file:
        file["kernel_point_source"], file["psf_variance_map"] = observation.psf, observation.psf**2
    return str(folder / "image.h5")
