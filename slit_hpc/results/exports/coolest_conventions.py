"""A model and its pictures, converted to COOLEST's conventions.

In COOLEST, x grows to the right, which is west. Angles are in degrees anticlockwise from +y, and
pictures lie along those axes. Its library evaluates power laws, shears and sheets, on square grids.
"""

import logging
import math
from dataclasses import replace

import numpy as np

from slit_hpc.errors import InputError
from slit_hpc.inversion.exposure import FIRST_EXPOSURE
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Job
from slit_hpc.model.parameters import ComponentValues, ModelValues, ParameterSpace
from slit_hpc.model.picture import Picture
from slit_hpc.model.reconstruction import BandFit
from slit_hpc.profiles.external_fields import SHEARS
from slit_hpc.profiles.lens import Lens
from slit_hpc.results.derived import axis_ratio_and_angle, shear, unwrapped
from slit_hpc.results.exports.coolest_file import LENS_LIGHT, MULTIPOLES, MassProfile
from slit_hpc.results.exports.lens_light import analytic_parts, drawn, free_form_part
from slit_hpc.results.orientation import x_is_east

log = logging.getLogger(__name__)

Point = tuple[float, float]

_OVERSAMPLING = 3  # pixels of the lens's own pictures, across one of the image
_SLOPES = {"SIS": 2.0, "SIE": 2.0, "EPL": math.nan, "PEMD": math.nan, "POINT_MASS": 3.0}


def mass_profiles(job: Job, samples: Array) -> list[MassProfile]:
    """Convert each mass component at each row of `samples`, whose first is the point estimate."""
    space, sign = ParameterSpace(job), _x_sign(job)
    origin = origin_of(job)
    profiles = []
    for settings in zip(*(space.values(theta).mass for theta in samples), strict=True):
        kinds, rows = zip(*(_converted(setting, sign, origin) for setting in settings), strict=True)
        columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        for name in columns.keys() & {"phi", "phi_ext"}:
            columns[name] = unwrapped(columns[name], near=columns[name][0])
        profiles.append(MassProfile(settings[0].label, kinds[0], columns))
    return profiles


def origin_of(job: Job) -> Point:
    """The job's x and y at the middle of the exported image, where COOLEST expects its origin."""
    return _square(job.observation.grid).centre


def _x_sign(job: Job) -> int:
    """Return the factor that turns the job's x into COOLEST's."""
    return -1 if x_is_east(job) else 1


def _converted(setting: ComponentValues, sign: int, origin: Point) -> tuple[str, dict[str, float]]:
    """Return COOLEST's name for a mass component's profile, and its parameters there."""
    v = setting.values
    if v.get("ra_0") or v.get("dec_0"):
        raise InputError(
            f"COOLEST centres shears and sheets on the origin, but {setting.label} has "
            f"ra_0 = {v['ra_0']:g} and dec_0 = {v['dec_0']:g}"
        )
    if setting.profile in SHEARS:
        strength, angle = shear(setting)
        return "ExternalShear", {"gamma_ext": strength, "phi_ext": -sign * angle}
    if setting.profile == "CONVERGENCE":
        return "ConvergenceSheet", {"kappa_s": v["kappa"]}
    if setting.profile not in _SLOPES:
        known = ", ".join([*_SLOPES, *SHEARS, "CONVERGENCE"])
        raise InputError(
            f"{setting.label} is {setting.profile}, which COOLEST cannot evaluate; it takes {known}"
        )
    q, angle = axis_ratio_and_angle(v.get("e1", 0.0), v.get("e2", 0.0))
    shape = {"gamma": v.get("gamma", _SLOPES[setting.profile]), "q": q, "phi": -sign * angle}
    centre = {"center_x": sign * (v["center_x"] - origin[0]), "center_y": v["center_y"] - origin[1]}
    return "PEMD", {"theta_E": v["theta_E"], **shape, **centre}


def pictures(
    job: Job, fit: BandFit, theta: Array, label: str = FIRST_EXPOSURE
) -> dict[str, tuple[Array, PixelGrid]]:
    """The data and the fit of the image with that label, on COOLEST's upright squares."""
    data, sign, values = job.observation, _x_sign(job), ParameterSpace(job).values(theta, label)
    steps = data.grid.matrix / data.grid.pixel_scale
    if np.abs(steps - np.round(steps)).max() * max(data.grid.shape) > 0.05:
        log.warning(
            "the image is not aligned with north, so COOLEST's copy of the data is interpolated: "
            "compare models with it, but fit the original"
        )
    images = {
        "image": data.image,
        "noise": data.noise,
        "mask": data.mask,
        "lens_light": fit.lens_light,
        "point_sources": fit.point_sources,
    }
    converted = {k: _upright(v, data.grid, sign) for k, v in images.items() if v is not None}
    (noise, grid), (inside, _) = (
        converted["noise"],
        _upright(np.ones(data.grid.shape), data.grid, sign),
    )
    converted["noise"] = (
        np.where(inside > 0.5, noise / inside.clip(0.5), np.median(data.noise)),
        grid,
    )
    converted["mask"] = ((converted["mask"][0] > 0.5) & (inside > 0.99)).astype(np.uint8), grid
    psf, grid = _upright(data.psf, PixelGrid(data.psf.shape, data.grid.matrix), sign)
    converted["psf"] = psf / psf.sum(), grid
    # Shears and sheets deflect nothing at the new origin, which moves the source plane as a whole.
    x, y = map(
        float, Lens(tuple(s for s in values.mass if "ra_0" in s.values)).trace(*origin_of(job))
    )
    return converted | {"source": _centred(fit, sign, (x, y))} | _of_the_lens(job, fit, values)


def _of_the_lens(job: Job, fit: BandFit, values: ModelValues) -> dict[str, tuple[Array, PixelGrid]]:
    """Return the multipoles' potential and the lens light before the PSF, on finer pixels."""
    observation, square = job.observation, _square(job.observation.grid)
    side, step = _OVERSAMPLING * square.shape[0], square.pixel_scale / _OVERSAMPLING
    fine_grid = PixelGrid((side, side), step * np.diag([_x_sign(job), 1.0]), square.centre)
    x, y = fine_grid.coordinates()
    converted = {}
    if fit.multipoles:
        converted[MULTIPOLES] = (
            Lens(fit.multipoles.mass).potential(x.ravel(), y.ravel()).reshape(x.shape)
        )
    if fit.lens_light is not None:
        rest = free_form_part(values, fit, observation)
        analytic = drawn(list(analytic_parts(values, fit)), fine_grid, 1)
        converted[LENS_LIGHT] = analytic + rest(x, y) if rest else analytic
    return {name: (pixels, PixelGrid.square(x.shape, step)) for name, pixels in converted.items()}


def left_out(fit: BandFit) -> list[str]:
    """List the parts of a fit that COOLEST holds only as pictures, or not at all."""
    parts = {
        "a formula for the multipoles: multipoles.fits is their potential at the best fit, which "
        "COOLEST's library does not evaluate, and samples.csv has none": fit.multipoles,
        "an entity for the point sources: point_sources.fits is their image": fit.point_sources,
    }
    return [text for text, part in parts.items() if part is not None]


def _centred(fit: BandFit, sign: int, middle: Point) -> tuple[Array, PixelGrid]:
    """Resample the source on fine, square pixels about `middle`, the source plane's new origin.

    COOLEST's library misplaces a source whose x and y ranges differ, and blurs it by a pixel.
    """
    step = fit.fine_pixel_scale
    side = 2 * math.ceil(np.abs(np.transpose(fit.source_grid.coordinates()) - middle).max() / step)
    square = PixelGrid.square((side, side), step)
    x, y = square.coordinates()
    return (fit.multipoles.source if fit.multipoles else fit.brightness)(
        middle[0] + sign * x, middle[1] + y
    ), square


def _square(grid: PixelGrid) -> PixelGrid:
    """Return an upright square that covers a grid, with the same pixels if those were aligned."""
    step = grid.pixel_scale
    spans = [round(np.ptp(c) / step) + 1 for c in grid.coordinates()]
    side = max(spans)
    x0, y0 = (c + (side - n) % 2 * step / 2 for c, n in zip(grid.centre, spans, strict=True))
    return PixelGrid.square((side, side), step, (x0, y0))


def _upright(pixels: Array, grid: PixelGrid, sign: int) -> tuple[Array, PixelGrid]:
    """Resample a picture on an upright square, along COOLEST's axes and about its origin."""
    square = _square(grid)
    (x0, y0), centred = square.centre, replace(square, centre=(0.0, 0.0))
    x, y = centred.coordinates()
    return Picture(pixels.astype(float), grid)(x0 + sign * x, y0 + y), centred


def sky_origin(job: Job) -> tuple[str, str] | None:
    """The RA and Dec of COOLEST's origin, if the job's place on the sky is known."""
    from astropy import units
    from astropy.coordinates import SkyCoord

    if not (place := job.origin.anchor):
        return None
    east, north = (
        np.array(place.matrix) @ np.subtract(origin_of(job), place.position) * units.arcsec
    )
    position = SkyCoord(place.ra, place.dec, unit="deg").spherical_offsets_by(east, north)
    ra, dec = position.to_string("hmsdms", precision=5).split()
    return ra, dec
