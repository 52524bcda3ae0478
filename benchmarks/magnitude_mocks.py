"""Raw images of lens galaxies whose total magnitudes are known. lenstronomy draws all the light."""

from typing import NamedTuple

import numpy as np
from lenstronomy.Data.imaging_data import ImageData
from lenstronomy.Data.psf import PSF
from lenstronomy.ImSim.image_model import ImageModel
from lenstronomy.LensModel.lens_model import LensModel
from lenstronomy.LightModel.light_model import LightModel
from lenstronomy.Util.param_util import phi_q2_ellipticity
from scipy import optimize, special

ZERO_POINT = 26.0
KINDS = ("Sérsic", "bulge and disc", "Sérsic", "core and envelope")
_SKY_RMS, _SECONDS = 0.16, 2000  # e-/s for each arcsecond of a pixel's side; and the exposure


class Mock(NamedTuple):
    """The pixels, and what is true of them."""

    image: np.ndarray
    noise: np.ndarray
    psf: np.ndarray
    pixel_scale: float
    mass: list[dict]  # lenstronomy's keywords of an SIE and a shear
    galaxy: list[dict]  # and those of each Sérsic profile
    kind: str
    magnitude: float
    side: float  # of the cut-out, in half-light radii


def galaxy_mock(index, seed, sides=(2, 10)):
    """A galaxy with arcs, a sky level that is not zero, noise, and in one of three a neighbour."""
    rng, kind = np.random.default_rng([seed, index]), KINDS[index % len(KINDS)]
    radius, side, magnitude = rng.uniform([1.2, sides[0], 17], [2.2, sides[1], 19]).tolist()
    width, galaxy = side * radius, _galaxy(kind, radius, rng)
    pixel = 0.05 if width < 7 else 0.1
    theta_e = min(rng.uniform(0.8, 1.4), width / 3.6)
    centre = {key: galaxy[0][key] for key in ("center_x", "center_y")}
    shape = {key: 0.6 * galaxy[0][key] + rng.normal(0, 0.03) for key in ("e1", "e2")}
    shear = {key: rng.normal(0, 0.03) for key in ("gamma1", "gamma2")}
    mass = [{"theta_E": theta_e, **shape, **centre}, shear]
    source = [
        _part(share, size * theta_e, n, rng.normal(0, 0.07 * theta_e, 2), _shape(0.5, rng))
        for share, size, n in ((0.85, rng.uniform(0.1, 0.2), rng.uniform(1, 2)), (0.15, 0.04, 0.7))
    ]
    field = [*_lit(galaxy, magnitude)]
    if index % 3 == 0 and width > 5 * theta_e:
        place = rng.uniform(2.2 * theta_e, width / 2) * np.exp(2j * np.pi * rng.random())
        other = _part(1, rng.uniform(0.2, 0.5), 2, (place.real, place.imag), _shape(0.5, rng))
        field += _lit([other], magnitude + rng.uniform(2, 4))
    source = _lit(source, magnitude + rng.uniform(4, 5.5))
    psf = _moffat(rng.uniform(1.8, 2.6))
    clean = _photograph(mass, source, field, psf, round(width / pixel), pixel)
    noise = np.sqrt((_SKY_RMS * pixel) ** 2 + clean / _SECONDS)
    image = clean + rng.normal(0, _SKY_RMS * pixel) + noise * rng.normal(size=clean.shape)
    return Mock(image, noise, psf, pixel, mass, galaxy, kind, magnitude, side)


def _galaxy(kind, radius, rng):
    """Its parts, each with its share of the light as `amp`. Together they have that radius."""
    centre, shape = rng.normal(0, 0.03, 2), _shape(0.55, rng)
    if kind == "Sérsic":
        return [_part(1, radius, rng.uniform(2, 6), centre, shape)]
    if kind == "bulge and disc":
        share, ratio, inner, outer = rng.uniform(0.2, 0.7), rng.uniform(2, 6), rng.uniform(2, 4), 1
        shapes = (shape[0], rng.uniform(0.7, 1)), (shape[0], rng.uniform(0.35, 0.9))
    else:
        share, ratio, inner, outer = rng.uniform([0.2, 3, 2, 1], [0.6, 8, 5, 3])
        shapes = shape, (shape[0] + rng.normal(0, 0.2), shape[1] * rng.uniform(0.8, 1))
    shares, sizes, indices = np.array([[share, 1 - share], [1, ratio], [inner, outer]])

    def within(r):
        b = special.gammaincinv(2 * indices, 0.5)
        return shares @ special.gammainc(2 * indices, b * (r / sizes) ** (1 / indices))

    sizes *= radius / optimize.brentq(lambda r: within(r) - 0.5, 1, ratio)
    parts = zip(shares, sizes, indices, shapes, strict=True)
    return [_part(share, size, n, centre, shape) for share, size, n, shape in parts]


def _shape(flattest, rng):
    return rng.uniform(0, np.pi), rng.uniform(flattest, 1)


def _part(share, radius, index, centre, shape):
    (e1, e2), (x, y) = phi_q2_ellipticity(*shape), centre
    profile = {"amp": share, "R_sersic": radius, "n_sersic": index}
    return profile | {"e1": e1, "e2": e2, "center_x": x, "center_y": y}


def _sersics(parts):
    return LightModel(["SERSIC_ELLIPSE"] * len(parts))


def _lit(parts, magnitude):
    fluxes = _sersics(parts).total_flux([part | {"amp": 1} for part in parts])
    total = 10 ** (0.4 * (ZERO_POINT - magnitude))
    return [p | {"amp": p["amp"] * total / flux} for p, flux in zip(parts, fluxes, strict=True)]


def _moffat(fwhm, beta=3):
    squares = np.square(np.mgrid[-12:13, -12:13]).sum(axis=0)
    psf = (1 + squares * (2 ** (1 / beta) - 1) / (fwhm / 2) ** 2) ** -beta
    return psf / psf.sum()


def _photograph(mass, source, field, psf, pixels, scale):
    """It is drawn on a wider frame, whose light the PSF carries in."""
    frame = len(psf) // 2
    side = pixels + 2 * frame
    corner = -scale * (side - 1) / 2
    place = {"ra_at_xy_0": corner, "dec_at_xy_0": corner, "transform_pix2angle": scale * np.eye(2)}
    camera = ImageModel(
        ImageData(np.zeros((side, side)), **place),
        PSF("PIXEL", kernel_point_source=psf),
        LensModel(["SIE", "SHEAR"]),
        _sersics(source),
        _sersics(field),
        kwargs_numerics={"supersampling_factor": 3},
    )
    return camera.image(mass, source, field)[frame:-frame, frame:-frame]
