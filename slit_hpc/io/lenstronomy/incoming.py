"""A job from lenstronomy's keyword arguments."""

import logging
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from slit_hpc.data.table import Table
from slit_hpc.data.words import match
from slit_hpc.errors import InputError
from slit_hpc.inversion.solvers import SOLVERS, least_squares_solver
from slit_hpc.io.jobfile.from_arrays import job_from_arrays
from slit_hpc.io.lenstronomy.likelihood_terms import check_likelihood, is_set
from slit_hpc.io.lenstronomy.model_lists import (
    JOINTS,
    Entry,
    Kwargs,
    add_prior,
    component_tables,
    parameter,
)
from slit_hpc.io.lenstronomy.names import NAMES
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Job

_DATA = (
    *("image_data", "noise_map", "background_rms", "exposure_time", "transform_pix2angle"),
    *("ra_at_xy_0", "dec_at_xy_0", "ra_shift", "dec_shift", "log_likelihood_constant"),
)
_VARIANCE = "psf_variance_map", "psf_error_map"  # the second is that of older releases
_PSF = (
    *_VARIANCE,
    *("psf_type", "fwhm", "truncation", "pixel_size", "kernel_point_source"),
    *("kernel_point_source_init", "point_source_supersampling_factor"),
)
_SOLVER = (
    *("supersampling_factor_source", "source_interpolation", "minimal_source_plane"),
    *("min_threshold", "threshold_increment_high_freq", "num_iter_source", "num_iter_weights"),
    *("sparsity_prior_norm", "formulation"),
)
# The defaults of a job that lenstronomy's model lacks.
_SWITCHES: Entry = dict.fromkeys(
    ("psf_effective", "recenter_psf", "psf_error", "noise_scale", "correlation", "multipoles"),
    False,
)
log = logging.getLogger(__name__)


def from_lenstronomy(
    kwargs_data: Kwargs,
    kwargs_psf: Kwargs,
    kwargs_model: Kwargs,
    kwargs_params: Kwargs,
    *,
    likelihood_mask: Array | None = None,
    kwargs_likelihood: Kwargs | None = None,
    kwargs_constraints: Kwargs | None = None,
    kwargs_pixelbased: Kwargs | None = None,
    solver: str | None = None,
) -> Job:
    """Build a job with the data, coordinates, models and priors of a lenstronomy script.

    The job has one band and one lens plane. Amplitudes are always solved for, even if they are
    among the fixed parameters, and every image of a point source has its own flux.

    The job has lenstronomy's model and no more, so it turns off each default that this model lacks,
    such as the multipoles and the PSF's error. With those off, the errors on real data are too
    small. To turn them on, save the job and delete its lines that are set to `false`.

    Args:
        kwargs_data: The image, its noise and its coordinates, whose origin is kept. Any other key
            is refused.
        kwargs_psf: A PSF of the type `PIXEL`, which may be supersampled, `GAUSSIAN` or `NONE`. In a
            model with point sources, `psf_variance_map` becomes the job's `psf_variance`. Any other
            key gets a warning.
        kwargs_model: The four lists of profiles, and `z_lens` and `z_source`. Any other key is
            refused, as is a profile that a job does not have.
        kwargs_params: The lists `[init, sigma, fixed, lower, upper]` for each model and for
            `special`, as `FittingSequence` takes them. `sigma` is not used, because the walkers
            start from the best fit. It may also be a result such as `{"kwargs_lens": [...]}`, whose
            values are then fixed.
        likelihood_mask: An array that is 1 where a pixel is fitted. By default it is the mask in
            `kwargs_likelihood`, or else every pixel is fitted.
        kwargs_likelihood: These keys are read: `image_likelihood_mask_list`, the Gaussian priors
            `prior_lens`, `prior_source`, `prior_lens_light` and `prior_ps`, `prior_special` on the
            source grid's offsets, and `kwargs_pixelbased`. Any other key that adds a prior or a
            term is refused, such as `prior_lens_lognormal`, `source_marg` or
            `time_delay_likelihood`.
        kwargs_constraints: `joint_lens_with_light`, `joint_lens_with_lens`,
            `joint_lens_light_with_lens_light` and `joint_source_with_source` become ties. Any other
            constraint is refused.
        kwargs_pixelbased: SLITronomy's settings. `supersampling_factor_source` becomes `r_pix`, and
            `source_interpolation` becomes `interpolation`. A setting that is not carried over gets
            a warning.
        solver: The name of the source's solver. The default has no thresholds to set. "threshold"
            is SLITronomy's algorithm, and also takes over the thresholds, the numbers of
            iterations, the norm and the formulation from `kwargs_pixelbased`.

    Returns:
        The checked job.

    Raises:
        InputError: A setting, a prior or a term of the likelihood has no counterpart in a job.
    """
    likelihood, constraints = kwargs_likelihood or {}, kwargs_constraints or {}
    _check_understood(kwargs_data, kwargs_model, constraints)
    _log_unused("kwargs_psf", kwargs_psf, _PSF)
    has_points = bool(kwargs_model.get(NAMES["point_source"].profiles))
    check_likelihood(likelihood, has_points)
    if likelihood_mask is None:
        likelihood_mask = _mask(likelihood)
    pixelbased = kwargs_pixelbased or likelihood.get("kwargs_pixelbased") or {}
    offsets = _offsets(kwargs_params, likelihood)
    groups: dict[str, Any] = component_tables(kwargs_model, kwargs_params, likelihood, constraints)
    starlets = [entry for entry in groups["source_light"] if entry["profile"] == "STARLETS"]
    groups["source_light"] = [entry for entry in groups["source_light"] if entry not in starlets]
    solver = solver or least_squares_solver(bool(starlets) or not groups["source_light"]).name
    chosen = SOLVERS.get(match(str(solver), SOLVERS) or "")  # the job's reader names a wrong one
    source: Entry = {"solver": solver}
    if chosen and chosen.pixelated_source:
        source |= _source(pixelbased, "threshold" in chosen.keys) | offsets
        source["n_scales"] = starlets[0]["n_scales"] if starlets else None
    data = _data(kwargs_data)
    scale = PixelGrid((1, 1), data["pixel_matrix"]).pixel_scale
    redshifts = kwargs_model.get("z_lens"), kwargs_model.get("z_source")
    return job_from_arrays(
        **data,
        **_psf(kwargs_psf, scale),
        **(_psf_variance(kwargs_psf) if has_points else {}),
        **groups,
        **_SWITCHES,
        mask=likelihood_mask,
        source=source,
        redshifts=(redshifts[0], redshifts[1]) if redshifts[0] and redshifts[1] else None,
    )


def _mask(likelihood: Kwargs) -> Array | None:
    masks = likelihood.get("image_likelihood_mask_list")
    if masks is not None and len(masks) > 1:
        raise InputError(
            f"kwargs_likelihood['image_likelihood_mask_list'] holds {len(masks)} masks, for one "
            "image; give its own as likelihood_mask"
        )
    return masks[0] if masks is not None and len(masks) else None


def _check_understood(data: Kwargs, model: Kwargs, constraints: Kwargs) -> None:
    defaults: Entry = {"flux_scaling": 1, "likelihood_method": "diagonal", "solver_type": "NONE"}
    if constraints.get("linear_solver") is False:
        raise InputError(
            "kwargs_constraints['linear_solver'] = False: a job always solves for the amplitudes"
        )
    if any(model.get("fixed_magnification_list") or ()):
        log.warning("fixed_magnification_list: each image of a point source gets its own flux here")
    profiles = (names.profiles for names in NAMES.values())
    for label, kwargs, known in (
        ("kwargs_data", data, _DATA),
        ("kwargs_model", model, (*profiles, "z_lens", "z_source", "fixed_magnification_list")),
        (
            "kwargs_constraints",
            constraints,
            (*JOINTS, "num_point_source_list", "source_grid_offset", "linear_solver"),
        ),
    ):
        for key, value in kwargs.items():
            if (
                key not in known
                and is_set(value)
                and not np.array_equal(value, defaults.get(key, 0))
            ):
                raise InputError(
                    f"{label}[{key!r}] has no counterpart here; known: {', '.join(known)}"
                )


def _log_unused(label: str, kwargs: Kwargs, used: Iterable[str]) -> None:
    if unused := sorted({key for key, value in kwargs.items() if is_set(value)} - set(used)):
        log.warning(f"{label}: not carried over: {', '.join(unused)}")


def _data(kwargs: Kwargs) -> Entry:
    for key in ("image_data", "transform_pix2angle"):
        if np.ndim(kwargs.get(key, 0)) != 2:
            raise InputError(f"kwargs_data[{key!r}] must be a two-dimensional array")
    image, matrix = kwargs["image_data"], np.asarray(kwargs["transform_pix2angle"], float)
    first = [kwargs.get(f"{c}_at_xy_0", 0) + kwargs.get(f"{c}_shift", 0) for c in ("ra", "dec")]
    centre = first + matrix @ (np.array(np.shape(image)[::-1]) - 1) / 2
    has_map = kwargs.get("noise_map") is not None
    noise = ("noise_map",) if has_map else ("background_rms", "exposure_time")
    return {
        "image": image,
        "pixel_matrix": matrix,
        "image_center": np.round(centre, 12).tolist(),
        **{key: kwargs.get(key) for key in noise},
    }


def _psf(kwargs: Kwargs, pixel_scale: float) -> Entry:
    table = Table("kwargs_psf", kwargs, kwargs)
    kind = table.choice("psf_type", ("PIXEL", "GAUSSIAN", "NONE"))
    if kind == "PIXEL":
        factor = kwargs.get("point_source_supersampling_factor", 1)
        return {"psf": table["kernel_point_source"], "psf_supersampling": factor}
    if kind == "NONE":
        return {"psf": np.ones((1, 1))}
    sigma = table.number("fwhm", 1e-6, 200 * pixel_scale) / pixel_scale / math.sqrt(8 * math.log(2))
    reach = math.ceil(table.number("truncation", 1, 20, default=5.0) * sigma)
    profile = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    return {"psf": np.outer(profile, profile)}


def _psf_variance(kwargs: Kwargs) -> Entry:
    """Return the key `psf_variance` for a PSF of unit sum, if `kwargs_psf` has such a map."""
    maps = [kwargs[key] for key in _VARIANCE if kwargs.get(key) is not None]
    if not (maps and np.any(maps[0])):
        return {}
    total = np.sum(kwargs["kernel_point_source"]) if kwargs["psf_type"] == "PIXEL" else 1.0
    return {"psf_variance": np.divide(maps[0], total**2)}


def _source(kwargs: Kwargs, thresholds: bool) -> Entry:
    source = {
        "r_pix": kwargs.get("supersampling_factor_source"),
        "interpolation": kwargs.get("source_interpolation"),
    }
    _log_unused("kwargs_pixelbased", kwargs, _SOLVER if thresholds else _SOLVER[:3])
    if not thresholds or not kwargs:
        return source
    threshold, norm = kwargs.get("min_threshold", 3), kwargs.get("sparsity_prior_norm", 1)
    return source | {  # the defaults are SLITronomy's
        "threshold": threshold,
        "finest_threshold": threshold + kwargs.get("threshold_increment_high_freq", 1),
        "iterations": kwargs.get("num_iter_source", 10),
        "reweightings": kwargs.get("num_iter_weights", 3) - 1 if norm else 0,
        "norm": f"l{norm}",
        "formulation": kwargs.get("formulation"),
    }


def _offsets(params: Kwargs, likelihood: Kwargs) -> Entry:
    lists: Sequence[Kwargs] = params.get("special") or [params.get("kwargs_special") or {}] * 5
    start, _, fixed, lower, upper = lists
    names = {f"delta_{axis}_source_grid": f"offset_{axis}" for axis in "xy"}
    offsets = {
        name: parameter(name, start, fixed, lower, upper)
        for name in names
        if name in start or name in fixed
    }
    for name, mean, sd in likelihood.get("prior_special") or ():
        if name not in offsets:
            raise InputError(f"prior_special: {name!r} is not an offset of this source's grid")
        add_prior(offsets[name], mean, sd)
    return {names[name]: entry for name, entry in offsets.items()}
