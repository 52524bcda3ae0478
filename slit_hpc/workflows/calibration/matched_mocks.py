"""Mocks of a user's own lens: its camera, noise, mask, priors and fitted model."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from slit_hpc.errors import SolveError
from slit_hpc.inversion.exposure import FIRST_EXPOSURE
from slit_hpc.likelihood.astrometry import Astrometry
from slit_hpc.likelihood.quasar_light import with_psf
from slit_hpc.model.arrays import Array
from slit_hpc.model.band import Band, Origin
from slit_hpc.model.components import GRID_GROUP, Address
from slit_hpc.model.job import Job
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.model.picture import Picture
from slit_hpc.profiles.images import Images
from slit_hpc.profiles.lens import Lens
from slit_hpc.sampling.posterior import Posterior
from slit_hpc.simulation import starts
from slit_hpc.simulation.camera import Psf, point_image, unit_noise
from slit_hpc.simulation.choices import Recipe
from slit_hpc.simulation.galaxies import galaxy
from slit_hpc.simulation.mock import Mock, Truth
from slit_hpc.simulation.render import lensed_image
from slit_hpc.simulation.suite import source_kind
from slit_hpc.workflows.calibration.fitting import fitted_truth

_FURTHEST_START = 10.0  # from the truth, in standard deviations of the user's fit
_ISOPHOTE = 0.1  # a share of the source's peak, below which a reconstruction is mostly noise


@dataclass(frozen=True, eq=False)
class MatchedMocks:
    """A maker of mocks whose truth is the best fit to a user's own data.

    The fitted source is too smooth to test a fit, so other galaxies take its place. Each has the
    fitted source's position, size and signal-to-noise. A source with analytic parts stays as it was
    fitted, since its parameters are among those under test. A quasar's images lie where the lens
    puts them, give or take their astrometric error. They and their host are seen through the PSF
    that was fitted, while the job keeps the one that it has.
    """

    job: Job
    fitted: Mapping[str, Truth]  # by each image's label
    sd: Array  # the error of each free parameter in the user's fit
    psfs: Mapping[str, Psf]  # by each image's label
    quasar: Images | None = None

    @classmethod
    def of(cls, job: Job, r_pix: float) -> "MatchedMocks":
        """Fit the job's own data at `r_pix`, and take that fit as the truth."""
        posterior = Posterior(job, r_pix)
        fits = dict(zip(job.bands, posterior.reconstruct().each, strict=True))
        if not all(fit.source.any() for fit in fits.values()):
            raise SolveError("the fit to the job's own data found no source for mocks to imitate")
        psfs: dict[str, Psf] = {}
        for label, band in job.bands.items():
            quasar = fits[label].quasar
            observation = with_psf(band.observation, quasar.psf) if quasar else band.observation
            psfs[label] = observation.effective_psf or observation.psf
        fitted = {label: fitted_truth(posterior, fit, label) for label, fit in fits.items()}
        sd = np.sqrt(np.diag(posterior.covariance))
        return cls(job, fitted, sd, psfs, _exact_images(posterior) if job.quasar else None)

    def mock(self, recipe: Recipe, index: int, seed: int) -> Mock:
        """Make mock `index`, with a new source, noise and start. Its truth is the first image's."""
        rng, job = np.random.default_rng([seed, index]), self.job
        truths, kind = self.fitted, "fitted"
        if not job.source_light:
            kind = source_kind(recipe, index)
            truths = self._with_source(galaxy(kind, rng), rng.uniform(0, 2 * math.pi))
        if job.quasar and self.quasar:
            places = rng.normal(np.transpose(self.quasar[:2]), job.quasar.astrometric_error)
            truths = {label: self._with_quasar(label, t, places) for label, t in truths.items()}
        bands = []
        for label, band in job.bands.items():
            observation = band.observation
            noise = observation.noise * unit_noise(
                observation.grid.shape, observation.correlation, rng
            )
            bands.append(
                Band(
                    replace(observation, image=truths[label].image + noise), Origin(), band.settings
                )
            )
        job = replace(job, truth={}, path=None, text="", search=None).with_bands(bands)
        # Where the source grid lies is no property of the lens, so its offsets have no truth.
        truth = truths[FIRST_EXPOSURE]
        known = {k: v for k, v in truth.parameters.items() if Address.of(k).group != GRID_GROUP}
        truth = replace(truth, parameters=known)
        return Mock(job.with_values(self._start(rng)), truth, {"source": Path(kind).name})

    def _with_source(self, picture: Picture, angle: float) -> dict[str, Truth]:
        """Each image's truth with another galaxy as the source, turned by `angle` radians.

        The galaxy has one position and size in all the images. The image with the strongest arcs
        sets them.
        """
        job, space = self.job, ParameterSpace(self.job)

        def signal(label: str, arcs: Array) -> float:
            observation = job.bands[label].observation
            return float(np.linalg.norm((arcs / observation.noise)[observation.mask]))

        wanted = {label: signal(label, fit.lensed_source) for label, fit in self.fitted.items()}
        core = _core(self.fitted[max(wanted, key=wanted.__getitem__)].source)
        new_core = _core(picture)
        radius = (
            core.half_light_radius() * picture.half_light_radius() / new_core.half_light_radius()
        )
        source, truths = picture.placed(core.centroid(), radius, angle), {}
        fluxes: dict[str, float] = {}  # the source's brightness in each image, per square arcsecond
        for label, band in job.bands.items():
            values = space.values(self._theta, label)
            grid, owner = band.observation.grid.shifted(values.shift), job.source_owner(label)
            arcs = lensed_image(Lens(values.mass), source, grid, self.psfs[label])
            factor = wanted[label] / signal(label, arcs)
            if owner != label:
                factor = fluxes[owner] * band.settings.flux_scale * grid.pixel_scale**2
            fluxes[label] = factor / grid.pixel_scale**2
            truths[label] = replace(
                self.fitted[label], source=source.scaled(factor), lensed_source=factor * arcs
            )
        return truths

    def _with_quasar(self, label: str, truth: Truth, places: Array) -> Truth:
        assert truth.point_images is not None
        shift = ParameterSpace(self.job).values(self._theta, label).shift
        grid, images = (
            self.job.bands[label].observation.grid.shifted(shift),
            truth.point_images.copy(),
        )
        images[-len(places) :, :2] = places
        pixels = zip(*grid.to_pixel(*images[:, :2].T), strict=True)
        points = np.array([point_image(grid.shape, *p, self.psfs[label]) for p in pixels])
        light = np.tensordot(images[:, 2], points, 1)
        return replace(truth, point_sources=light, point_images=images)

    @property
    def _theta(self) -> Array:
        return np.array([self.fitted[FIRST_EXPOSURE].parameters[name] for name in self.job.free()])

    def _start(self, rng: np.random.Generator) -> dict[str, float]:
        space, true = ParameterSpace(self.job), self._theta
        furthest = np.minimum(_FURTHEST_START * self.sd, space.prior_sd)
        step = furthest * [starts.offset(rng) for _ in true]
        outside = (true + step <= space.lower) | (true + step >= space.upper)
        start = np.clip(np.where(outside, true - step, true + step), space.lower, space.upper)
        return dict(zip(space.names, start.tolist(), strict=True))


def _exact_images(posterior: Posterior) -> Images:
    placed = Astrometry(posterior.job, dict(posterior.pilot.quasar)).placed(posterior.start)
    x, y = placed.positions.T
    images = posterior.smooth_lens.images_near(placed.source[0], placed.source[1], x, y)
    if not np.isfinite(images).all():
        raise SolveError("the fitted lens lacks an image of the quasar, for mocks to imitate")
    return images


def _core(picture: Picture) -> Picture:
    """The picture's light above an isophote, whose level a sharp nucleus does not change."""
    values = picture.values
    level = _ISOPHOTE * np.average(values, weights=values**2)
    return Picture(np.where(values > level, values, 0), picture.grid)
