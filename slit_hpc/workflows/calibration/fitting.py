"""One fit to one mock. The fit gets the mock's job alone; the truth only enters the record."""

import time
from collections import deque
from dataclasses import replace

import numpy as np

from slit_hpc.errors import SlitError, SolveError
from slit_hpc.inversion.exposure import FIRST_EXPOSURE
from slit_hpc.model.angles import nearest
from slit_hpc.model.arrays import Array
from slit_hpc.model.picture import Picture
from slit_hpc.model.reconstruction import BandFit
from slit_hpc.profiles.lens import Lens
from slit_hpc.profiles.points import point_images
from slit_hpc.sampling.convergence import diagnose
from slit_hpc.sampling.posterior import Posterior
from slit_hpc.sampling.resident import or_nan
from slit_hpc.sampling.sampler import Target, empty_trace
from slit_hpc.sampling.stopping import until_done
from slit_hpc.sampling.walkers import default_walkers
from slit_hpc.simulation.mock import Mock, Truth
from slit_hpc.workflows.calibration.record import Estimates, Record

_APERTURE_RADIUS = 2.0  # the radius for `source_in_aperture`, in true half-light radii
_FAILURES = (SlitError, ArithmeticError, ValueError)  # numpy's LinAlgError is a ValueError


def fit_mock(mock: Mock, index: int, r_pix: float, methods: tuple[str, ...]) -> Record:
    """Fit a mock by each of the `methods`, "laplace" or "chain". A failure goes in the record."""
    began = time.process_time()
    record = Record(index, r_pix, dict(mock.traits), dict(mock.truth.parameters))
    try:
        posterior = Posterior(mock.job, r_pix)
        true = np.array([mock.truth.parameters[name] for name in posterior.names])
        true = nearest(true, posterior.start, posterior.pilot.periods)
        record = replace(record, truth=dict(zip(posterior.names, true.tolist(), strict=True)))
        if "laplace" in methods:
            sd = np.sqrt(np.diag(posterior.covariance))
            laplace = _estimates(posterior.names, posterior.start, sd)
            record = replace(record, estimates={"laplace": laplace})
        pictures = posterior.reconstruct()
        fluxes = _fluxes(mock, fitted_truth(posterior, pictures, FIRST_EXPOSURE))
        record = replace(record, fluxes=fluxes, chi2_nu=pictures.overall_chi2_nu)
        if "chain" in methods:
            samples, converged = sample_in_memory(posterior, index)
            chain = _estimates(posterior.names, samples.mean(axis=0), samples.std(axis=0, ddof=1))
            record = replace(
                record, estimates={**record.estimates, "chain": chain}, converged=converged
            )
    except _FAILURES as error:
        # An error after the last estimate still counts against it.
        failed = [method for method in methods if method not in record.estimates] or methods
        record = replace(
            record,
            estimates={k: v for k, v in record.estimates.items() if k not in failed},
            failures=dict.fromkeys(failed, f"{type(error).__name__}: {error}"),
        )
    return replace(record, seconds=time.process_time() - began)


def fitted_truth(posterior: Posterior, pictures: BandFit, image: str) -> Truth:
    """The best fit's pictures of the image with that label, in the form of a mock's truth."""
    values = posterior.space.values(posterior.start, image)
    grid = posterior.job.bands[image].observation.grid.shifted(values.shift)
    images = [  # a row of x, y and flux for each
        np.column_stack(
            [*point_images(p, Lens(values.mass), grid), pictures.amplitudes.get(p.label, [])]
        )
        for p in values.point_source
    ]
    if fit := pictures.quasar:
        images.append(np.column_stack([fit.positions + values.shift, fit.totals]))
    return Truth(
        dict(zip(posterior.names, posterior.start.tolist(), strict=True)),
        Picture(pictures.source, pictures.source_grid),
        pictures.lensed_source,
        pictures.lens_light,
        pictures.point_sources,
        np.concatenate(images) if images else None,
    )


def _estimates(names: list[str], values: Array, sd: Array) -> Estimates:
    if not (np.isfinite(values).all() and np.all((sd > 0) & (sd < np.inf))):
        raise SolveError("an estimate or its error is not a finite number")
    return {name: (float(v), float(s)) for name, v, s in zip(names, values, sd, strict=True)}


def _fluxes(mock: Mock, fitted: Truth) -> dict[str, tuple[float, float]]:
    """The recovered and the true flux of each kind of light.

    Each fitted point image counts towards the true image that is nearest to it.
    """
    if mock.truth.point_images is not None and fitted.point_images is not None:
        fitted_images, images = fitted.point_images, mock.truth.point_images.copy()
        distances = np.linalg.norm(fitted_images[:, np.newaxis, :2] - images[:, :2], axis=2)
        images[:, 2] = np.bincount(distances.argmin(axis=1), fitted_images[:, 2], len(images))
        fitted = replace(fitted, point_images=images)
    recovered = replace(mock, truth=fitted).true_fluxes()
    fluxes = {name: (recovered[name], true) for name, true in mock.true_fluxes().items()}
    source, scale = mock.truth.source, mock.job.observation.grid.pixel_scale
    aperture = source.centroid(), _APERTURE_RADIUS * source.half_light_radius()
    inner = fitted.source.within(*aperture).flux(scale), source.within(*aperture).flux(scale)
    return {"source_in_aperture": inner, **fluxes}


def sample_in_memory(posterior: Posterior, index: int) -> tuple[Array, bool]:
    """Run the chain that `sample` would, with no file.

    Returns its samples after burn-in, of shape (samples, parameters), and whether it converged.
    """
    settings, n = posterior.job.sampler, len(posterior.names)
    fit = posterior.job, posterior.pilot
    target = Target.around(lambda rows: [or_nan(posterior, theta) for theta in rows], *fit)
    start = empty_trace(settings.walkers or default_walkers(n, 1), n, settings.seed, index)
    ((trace, _, _),) = deque(until_done(start, target, settings), maxlen=1)
    diagnostics = diagnose(trace.samples, trace.log_prob, settings.target_ess)
    return diagnostics.kept(trace.samples).reshape(-1, n), diagnostics.converged
