"""A job and its results as lenstronomy's keyword arguments."""

import cmath
import logging
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from slit_hpc.errors import InputError
from slit_hpc.inversion.solvers import solver_of
from slit_hpc.io.lenstronomy.names import IDLE, NAMES
from slit_hpc.model.arrays import Array
from slit_hpc.model.components import Address
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Job
from slit_hpc.model.parameters import ComponentValues, ModelValues, ParameterSpace
from slit_hpc.model.picture import Brightness
from slit_hpc.model.reconstruction import Reconstruction
from slit_hpc.profiles.haloes import PJAFFE, as_pseudo_jaffe, subhalo
from slit_hpc.profiles.lens import Lens
from slit_hpc.profiles.multipoles import circular_terms
from slit_hpc.profiles.points import point_images
from slit_hpc.profiles.registry import lookup
from slit_hpc.results.exports.grading import Grading
from slit_hpc.results.exports.lens_light import analytic_parts, free_form_part
from slit_hpc.results.exports.one_image import as_fitted, left_out
from slit_hpc.results.labels import band_index

Kwargs = dict[str, Any]
log = logging.getLogger(__name__)

_NEGLIGIBLE_DEFLECTION = 1e-9  # arcseconds of deflection, by one circular multipole
_OVERSAMPLING = 3  # pixels of a picture of lens light, across one of the image


def to_lenstronomy(
    job: Job,
    theta: ArrayLike | Mapping[str, float] | None = None,
    reconstruction: Reconstruction | None = None,
    *,
    band: str | None = None,
) -> Kwargs:
    """Convert a job, and optionally its fit, into lenstronomy's keyword arguments.

    For a run, pass `results.job`, `results.best_sample` and `results.best_fit`. Without a
    reconstruction, the amplitudes are 1, and there are no multipoles and no free-form light. The
    parts of the model that lenstronomy lacks are converted as follows.

    - The multipoles become `MULTIPOLE` profiles after the job's own masses, at the amplitudes that
      fit best with `theta`. Each elliptical multipole is a sum of circular ones, as `MULTIPOLE_ELL`
      of lenstronomy 1.14 keeps its ellipse along the x axis.
    - The pixelated source becomes an `INTERPOL`.
    - A `GALAXY` becomes a `MULTI_GAUSSIAN_ELLIPSE` for each set of its Gaussians, and a `UNIFORM`
      for the sky.
    - A `GALAXY`'s departures from its Gaussians, and `STARLETS` lens light, become one `INTERPOL`.
      It is deconvolved so that the PSF blurs it back to what was fitted, and holds only within the
      mask.
    - A `SOURCE_POSITION` quasar gets the `source_amp` that gives its images' total flux.
    - The noise's correlation, the PSF's fitted error and the PSF between its pixels are left out.

    Args:
        job: The data and the model.
        theta: A row of a chain, or a dictionary of values by parameter name. The default is the
            job's own values.
        reconstruction: The reconstruction at those values. It supplies the multipoles, the
            amplitudes, the free-form light and the grade.
        band: The name of one of several images, whose offset is then applied. The default is the
            first image.

    Returns:
        A dictionary. `kwargs_data`, `kwargs_psf`, `kwargs_numerics` and `likelihood_mask` describe
        the image and how to draw on it. `kwargs_model` and `kwargs_result` are the model, which
        `ImageModel.image(**kwargs_result)` draws. `grade` and `warnings` are those of the run or
        the best fit that made the reconstruction, and are otherwise None and an empty list.
        `left_out` lists what was fitted but is not in these arguments. That list is also logged, as
        is a grade below A.

    Raises:
        InputError: `theta` does not match the job's free parameters, or `band` names no image.
    """
    label, image = list(job.bands.items())[index := band_index(job, band)]
    values, fit = _values(job, theta, label), reconstruction and reconstruction.each[index]
    observation = as_fitted(image.observation, values.shift, fit)
    amplitudes, area = fit.amplitudes if fit else {}, observation.grid.pixel_scale**2
    multipoles = fit.multipoles.mass if fit and fit.multipoles else ()
    lens = Lens(values.mass).plus(*multipoles)
    groups = {
        group: [
            _convert(setting, amplitudes.get(setting.label), observation.grid, lens)
            for setting in getattr(values, group)
        ]
        for group in ("mass", "source_light", "point_source")
    }
    groups["lens_light"] = [
        _convert(*part, observation.grid, lens) for part in analytic_parts(values, fit)
    ]
    groups["mass"] += [part for term in multipoles for part in _circular(term)]
    if fit and (rest := free_form_part(values, fit, observation)):
        step = observation.grid.pixel_scale / _OVERSAMPLING
        groups["lens_light"].append(("INTERPOL", _stamp(rest, observation.grid, step, area)))
    if fit and solver_of(job.source).pixelated_source:  # its picture holds every source
        source = fit.multipoles.source if fit.multipoles else fit.brightness
        stamp = _stamp(source, fit.source_grid, fit.fine_pixel_scale, area)
        groups["source_light"] = [("INTERPOL", stamp)]
    if job.quasar:
        places, fluxes = np.array(job.quasar.images), np.ones(len(job.quasar.images))
        if fit and fit.quasar:
            places, fluxes = fit.quasar.positions + values.shift, fit.quasar.totals
        images = {"ra_image": places[:, 0], "dec_image": places[:, 1], "point_amp": fluxes}
        groups["point_source"].append(("LENSED_POSITION", images))
    model: Kwargs = {NAMES[g].profiles: [name for name, _ in parts] for g, parts in groups.items()}
    model["fixed_magnification_list"] = [n == "SOURCE_POSITION" for n, _ in groups["point_source"]]
    if job.redshifts:
        model["z_lens"], model["z_source"] = job.redshifts
    x, y = observation.grid.to_sky(0, 0)
    lacking = left_out(job, observation) if fit else _needing_a_fit(job, values)
    if lacking and (fit or theta is not None):
        log.warning("lenstronomy's model lacks %s", "; ".join(lacking))
    if grading := Grading.of_reconstruction(reconstruction):
        grading.warn()
    return {
        "kwargs_data": {
            "image_data": observation.image.copy(),
            "noise_map": observation.noise.copy(),
            "transform_pix2angle": observation.grid.matrix.copy(),
            "ra_at_xy_0": float(x),
            "dec_at_xy_0": float(y),
        },
        "kwargs_psf": {"psf_type": "PIXEL", "kernel_point_source": _squared(observation.psf)},
        "kwargs_numerics": {"supersampling_factor": 4},
        "kwargs_model": model,
        "kwargs_result": {NAMES[g].result: [kw for _, kw in parts] for g, parts in groups.items()},
        "likelihood_mask": observation.mask.astype(int),
        "grade": grading and grading.grade,
        "warnings": grading.warnings if grading else [],
        "left_out": lacking,
    }


def _needing_a_fit(job: Job, values: ModelValues) -> list[str]:
    """The parts of a job's model that only a reconstruction knows."""
    parts = ["the multipoles"] if job.multipoles else []
    parts += [
        f"the fitted light of {label} ({profile})"
        for label, profile, _ in values.lens_light
        if not lookup("lens_light", profile).function
    ]
    return [f"{part}, as no reconstruction was given" for part in parts]


def _circular(term: ComponentValues) -> Iterator[tuple[str, Kwargs]]:
    """An elliptical multipole as the sum of circular ones that it is.

    lenstronomy's MULTIPOLE_ELL cannot stand for it, as its ellipse always lies along the x axis.
    """
    v = term.values
    terms = circular_terms(int(v["m"]), v["a_cos"], v["a_sin"], v["e1"], v["e2"])
    centre = {"center_x": v["center_x"], "center_y": v["center_y"]}
    for m, size in enumerate(terms.tolist()):
        if abs(size) > _NEGLIGIBLE_DEFLECTION * max(m, 1):
            a_m, phi_m = (abs(size), -cmath.phase(size) / m) if m else (size.real, 0.0)
            yield "MULTIPOLE", {"m": m, "a_m": a_m, "phi_m": phi_m, **centre, **IDLE["MULTIPOLE"]}


def _values(job: Job, theta: ArrayLike | Mapping[str, float] | None, image: str) -> ModelValues:
    space = ParameterSpace(job)
    if isinstance(theta, Mapping):
        if unknown := [name for name in theta if name not in space.names]:
            raise InputError(f"{unknown} are not among the free parameters, {space.names}")
        theta = [theta.get(name, x) for name, x in zip(space.names, space.start, strict=True)]
    vector = space.start if theta is None else np.asarray(theta, float)
    if vector.shape != space.start.shape:
        raise InputError(f"theta has shape {vector.shape}, but the parameters are {space.names}")
    return space.values(vector, image)


def _convert(
    setting: ComponentValues, amplitudes: Array | None, grid: PixelGrid, lens: Lens
) -> tuple[str, Kwargs]:
    """Return lenstronomy's name for a component's profile, and its keyword arguments there."""
    label, name = setting.label, setting.profile
    kwargs: Kwargs = dict(setting.values)
    if Address.of(label).group == "mass":
        if lookup("mass", name).function is subhalo:
            return PJAFFE, as_pseudo_jaffe(**kwargs)
        kwargs |= IDLE.get(name, {})
        return "EPL" if name == "PEMD" else name, kwargs  # its PEMD needs a Fortran library
    if name == "LENSED_POSITION":
        kwargs["point_amp"] = 1.0 if amplitudes is None else float(amplitudes[0])
        return name, {key: np.array([value]) for key, value in kwargs.items()}
    if name == "SOURCE_POSITION":  # lenstronomy ties the images' fluxes, which are free here
        gain = np.abs(lens.magnification(*point_images(setting, lens, grid))).sum()
        flux = float(amplitudes.sum() / gain) if amplitudes is not None and gain else 1.0
        return name, {**kwargs, "source_amp": flux}
    count = kwargs.pop("n_gaussians", 1)
    if name == "MULTI_GAUSSIAN_ELLIPSE":
        kwargs["sigma"] = np.geomspace(kwargs.pop("sigma_min"), kwargs.pop("sigma_max"), count)
    if name == "SHAPELETS":
        count = (kwargs["n_max"] + 1) * (kwargs["n_max"] + 2) // 2
    # lenstronomy's surface brightness is per square arcsecond, and ours per pixel.
    amp = np.ones(count) if amplitudes is None else amplitudes.astype(float) / grid.pixel_scale**2
    is_basis = name in ("MULTI_GAUSSIAN_ELLIPSE", "SHAPELETS")
    return name, {**kwargs, "amp": amp if is_basis else float(amp[0])}


def _stamp(brightness: Brightness, grid: PixelGrid, step: float, pixel_area: float) -> Kwargs:
    """Return the arguments of an INTERPOL that samples the light over a grid on square pixels.

    `step` is their side in arcseconds, and `pixel_area` that of an image pixel in square
    arcseconds.
    """
    x, y = map(float, grid.to_sky(grid.shape[1] // 2, grid.shape[0] // 2))
    reach = max(np.abs(c - c0).max() for c, c0 in zip(grid.coordinates(), (x, y), strict=True))
    side = 2 * int(reach / step + 1) + 1
    square = PixelGrid.square((side, side), step, (x, y))
    image = brightness(*square.coordinates()) / pixel_area
    place = {"center_x": x, "center_y": y, "phi_G": 0.0, "scale": step}
    return {"image": image, "amp": 1.0, **place}


def _squared(psf: Array) -> Array:
    """Pad a PSF with zeros to a square."""
    return np.pad(psf, [((max(psf.shape) - n) // 2,) * 2 for n in psf.shape])
