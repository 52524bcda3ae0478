"""Taking from each image the light that is fitted once, and then frozen: galaxies and a quasar."""

from dataclasses import replace
from functools import partial

import numpy as np

from slit_hpc.errors import InputError
from slit_hpc.fit.adaptation import adapt
from slit_hpc.fit.light.quasar import first_fit, refitted
from slit_hpc.fit.light.smooth_base import fit_smooth_light
from slit_hpc.inversion.exposure import Exposure, Exposures, PointLight
from slit_hpc.inversion.least_squares import LeastSquares
from slit_hpc.inversion.system import LinearSystem
from slit_hpc.likelihood.assembly import assemble
from slit_hpc.likelihood.galaxy_base import without_smooth_light
from slit_hpc.likelihood.quasar_light import glare, without_quasar
from slit_hpc.model.arrays import Array
from slit_hpc.model.binning import binned
from slit_hpc.model.job import Job
from slit_hpc.model.quasar import IMAGE_NAMES
from slit_hpc.model.reconstruction import BandFit

_DETECTION = 3.0  # σ of the noise that each of a quasar's images must reach in some band
_COARSE_MISFIT = 0.1  # the share of a quasar's light that counts as noise, times the binning factor
_PICTURE_TOLERANCE = 1.0  # in ln L, of the solve for a quick picture
_HOST_TOLERANCE = 0.01  # of a unit variance, in the solve for the variance that the host adds


def without_fixed_light(job: Job, raw: Exposures) -> Exposures:
    """The exposures less a first fit of their quasar and galaxies, with the arcs as outliers.

    InputError is raised if no point of light shows at one of the quasar's stated positions.
    """
    if job.quasar:
        fits = [first_fit(job, exposure) for exposure in raw]
        heights = np.max([fit.fluxes / fit.flux_errors for fit in fits], axis=0)
        if heights[faintest := int(heights.argmin())] < _DETECTION:
            raise InputError(
                f"quasar.images: no point of light shows at {IMAGE_NAMES[faintest]}, "
                f"{list(job.quasar.images[faintest])}; each must be right to about a pixel, "
                "and about as wide as the PSF"
            )
        raw = tuple(map(without_quasar, raw, fits))
    return tuple(
        without_smooth_light(job, exposure, fit_smooth_light(job, exposure)) for exposure in raw
    )


class LightRefit:
    """Called with θ, returns the exposures less the fixed light that suits that lens.

    The light is fitted beside a model of the arcs, so they are no longer outliers. Galaxies are
    always refitted from the `first` exposures. A quasar's fit goes on from its last one.
    """

    def __init__(self, job: Job, raw: Exposures, first: Exposures, r_pix: float) -> None:
        self._job, self._raw, self._first, self._r_pix = job, raw, first, r_pix
        self._last: Exposures | None = None

    def __call__(self, theta: Array) -> Exposures:
        if self._job.quasar:
            last = self._last or self._refitted(self._first, theta, stiff=True)
            self._last = self._refitted(last, theta, stiff=False)
            return self._last
        if any(exposure.fixed_light for exposure in self._first):
            return self._refitted(self._first, theta, stiff=True)
        return self._first

    def _refitted(self, exposures: Exposures, theta: Array, stiff: bool) -> Exposures:
        pictures, system, solver = quick_pictures(self._job, exposures, theta, self._r_pix, stiff)
        pairs = zip(self._raw, pictures, strict=True)
        return tuple(
            _refitted_beside(self._job, raw, picture, system, solver) for raw, picture in pairs
        )


def quick_pictures(
    job: Job, exposures: Exposures, theta: Array, r_pix: float, stiff: bool = True
) -> tuple[list[BandFit], LinearSystem, LeastSquares]:
    """Each exposure's pictures from a rough solve, with the system and the solver that gave them.

    `stiff` chooses the search's stiffer prior on the source, and otherwise the fit's own is used.
    """
    forward, fit = adapt(job, exposures, theta, r_pix, searching=stiff)
    model = forward.at(theta)
    return (
        assemble(model, fit.solver.solve(model.system, fit.x, _PICTURE_TOLERANCE)),
        model.system,
        fit.solver,
    )


def _refitted_beside(
    job: Job, raw: Exposure, picture: BandFit, system: LinearSystem, solver: LeastSquares
) -> Exposure:
    """The exposure less its quasar and galaxies, refitted beside the lensed light of `picture`."""
    lensed = picture.lensed_source[raw.window]
    points = 0.0 if picture.point_sources is None else picture.point_sources[raw.window]
    if picture.quasar:
        host = partial(_host_variance, system, solver, raw)
        fit, points = refitted(raw, picture.quasar, picture.model[raw.window] - points, host)
        raw = without_quasar(raw, fit)
        assert raw.point_light
        points = points - raw.point_light.image
    return without_smooth_light(job, raw, fit_smooth_light(job, raw, lensed + points))


def _host_variance(
    system: LinearSystem, solver: LeastSquares, raw: Exposure, filters: Array
) -> Array:
    """The covariance that the uncertain host galaxy adds to linear measurements of the image.

    `filters` is a stack of images, each of whose products with the data is one measurement.
    """
    (exposure,) = (other for other in system.exposures if other.name == raw.name)
    pulls, solved = np.zeros((2, len(filters), solver.size), solver.dtype)
    for image, pull, x in zip(filters.astype(solver.dtype), pulls, solved, strict=True):
        for name, part in solver.split(pull).items():
            if system.blocks[name].shows_in(exposure):
                system.blocks[name].add_adjoint(exposure, image, part)
        if size := float(np.linalg.norm(image * exposure.noise)):  # its error by the noise alone
            solver.add_step(system, x, pull / size, _HOST_TOLERANCE)
            x *= size
    values, vectors = np.linalg.eigh((pulls @ solved.T + solved @ pulls.T).astype(float) / 2)
    return vectors * values.clip(0) @ vectors.T


def coarser(job: Job, exposure: Exposure, factor: int, noise_gain: float = 1.0) -> Exposure:
    """The exposure binned by `factor`, less its fixed light, with its noise times `noise_gain`."""
    observation = exposure.observation
    if points := exposure.point_light:
        light = exposure.embed(points.image)
        noise = np.hypot(observation.noise, _COARSE_MISFIT * factor * glare(light))
        observation = replace(observation, image=observation.image - light, noise=noise)
    observation = binned(observation, factor)
    larger = exposure.of(replace(observation, noise=observation.noise * noise_gain))
    if points:
        nothing = np.zeros((1, *larger.shape))
        larger.point_light = PointLight(nothing[0], nothing[:0], points.fit)
    fluxes = exposure.fixed_light.fluxes if exposure.fixed_light else {}
    return without_smooth_light(job, larger, fluxes)
