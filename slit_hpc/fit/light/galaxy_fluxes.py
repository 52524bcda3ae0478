"""The non-negative fluxes of GALAXY profiles, in an image that also holds arcs."""

from collections.abc import Iterable

import numpy as np
import scipy  # which loads ndimage on first use

from slit_hpc.inversion.amplitudes import non_negative_amplitudes
from slit_hpc.inversion.exposure import Exposure
from slit_hpc.likelihood.galaxy_light import (
    OFFSET,
    SKY,
    GalaxyPainter,
    Values,
    centre_of,
    galaxies_of,
)
from slit_hpc.model.arrays import Array
from slit_hpc.model.components import DATA_GROUP, Free, Tied
from slit_hpc.model.grid import Point
from slit_hpc.model.job import Job
from slit_hpc.model.observation import Observation, psf_width
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.model.settings.fit import FIT

FLAT = 0.22  # an ellipticity beyond which a galaxy is likely to hold an edge-on disc

_DISC_THICKNESS = 0.07  # of an edge-on disc, over its radius
_ROUNDS = 6  # of weighting down the arcs
_MOST_STEPS = 12  # of the fit of an image's offset
_SETTLED_STEP = 0.01  # pixels: a shorter step ends that fit
_FURTHEST_OFFSET = 5  # sd of the offset's prior, by which it may leave its start
_ARC_THRESHOLD = 2.5  # σ of the smoothed residual, above which light is probably an arc's
_ARC_WIDTH = 0.1  # arcseconds: the σ by which the residual is smoothed


def fit_fluxes(job: Job, exposure: Exposure, lensed: Array | None = None) -> dict[str, Array]:
    """The fluxes of each galaxy's Gaussians by its label, and the sky's level under `SKY`.

    The result is empty for a band with no GALAXY. If the band's offset is free or tied, `OFFSET`
    holds the one at which the galaxies fit best, in arcseconds. `lensed` is a model image of the
    other light. Without one, the arcs are weighted down as outliers.
    """
    if not galaxies_of(job, exposure.name):
        return {}
    image = exposure.image if lensed is None else exposure.image - lensed
    observation = Observation(
        exposure.grid, image, exposure.noise, exposure.mask, exposure.observation.psf
    )
    rounds, settings = _ROUNDS if lensed is None else 2, job.bands[exposure.name].settings
    if not any(isinstance(p, Free | Tied) for p in (settings.offset_x, settings.offset_y)):
        return _FluxFit(job, exposure, observation, None).fluxes(rounds)
    space = ParameterSpace(job)
    offset = start = np.array(space.values(space.start, exposure.name).shift)
    sd = float(space.prior_sd[space.select([DATA_GROUP])].max(initial=observation.grid.pixel_scale))
    for _ in range(_MOST_STEPS):
        fit = _FluxFit(job, exposure, observation, offset)
        step = fit.step(fluxes := fit.fluxes(rounds), (start - offset) / sd, sd)
        fluxes[OFFSET] = offset
        if np.hypot(*step) < _SETTLED_STEP * observation.grid.pixel_scale:
            break
        offset = np.clip(
            offset + step, start - _FURTHEST_OFFSET * sd, start + _FURTHEST_OFFSET * sd
        )
    return fluxes


class _FluxFit:
    """The fit of an exposure's galaxies at one offset of the image."""

    def __init__(
        self, job: Job, exposure: Exposure, observation: Observation, offset: Array | None
    ) -> None:
        self._galaxies, self._observation = galaxies_of(job, exposure.name, offset), observation
        centres = [centre_of(values) for values in self._galaxies.values()]
        self._painter = GalaxyPainter(observation.grid, exposure.observation, centres)
        self._stack = np.concatenate([self._painter.gaussians(v) for v in self._galaxies.values()])
        error = model_error(observation, exposure.image, centres)
        self._residual = observation.image  # of the last fit
        self._weight = self._noise_weight = observation.mask / np.hypot(observation.noise, error)

    def fluxes(self, rounds: int) -> dict[str, Array]:
        """The galaxies' fluxes and the sky's level, as `fit_fluxes` returns them.

        Each of the `rounds` weights down the light that stands above the fit before it.
        """
        observation, galaxies = self._observation, self._galaxies
        for _ in range(rounds):
            fluxes, sky = non_negative_fit(self._stack, observation.image, self._weight)
            self._residual = observation.image - np.tensordot(fluxes, self._stack, 1) - sky
            white = self._residual * self._noise_weight
            self._weight = self._noise_weight * arc_weights(white, observation, galaxies.values())
        parts = np.split(fluxes, len(galaxies))
        return {**dict(zip(galaxies, parts, strict=True)), SKY: np.array(sky)}

    def step(self, fluxes: dict[str, Array], pull: Array, sd: float) -> Array:
        """The Gauss-Newton step of the offset in x and y, in arcseconds.

        The offset's prior has the width `sd`, and its mean lies `pull` times that width away.
        """
        slopes = sum(self._painter.slopes(v, fluxes[k]) for k, v in self._galaxies.items())
        rows = np.reshape(slopes * self._weight, (2, -1))
        residual = (self._residual * self._weight).ravel()
        return np.linalg.solve(rows @ rows.T + np.eye(2) / sd**2, rows @ residual + pull / sd)


def model_error(observation: Observation, image: Array, centres: Iterable[Point]) -> Array:
    """The error, in each pixel, of a smooth model of the galaxies at `centres` in `image`."""
    x, y = observation.grid.coordinates()
    nearest = np.min([np.hypot(x - x0, y - y0) for x0, y0 in centres], axis=0)
    core = np.exp(-0.5 * (nearest / (1.5 * psf_width(observation))) ** 2)
    light = scipy.ndimage.median_filter(image, 3) - np.percentile(image[observation.mask], 5)
    return np.abs(light) * np.hypot(FIT.galaxy_model_error, FIT.galaxy_core_error * core)


def non_negative_fit(stack: Array, image: Array, weight: Array) -> tuple[Array, float]:
    """The non-negative flux of each image in `stack`, and a sky of either sign, that fit `image`.

    `weight` is one over each pixel's error, and 0 for a masked pixel.
    """
    sky = weight.ravel() / np.linalg.norm(weight)
    design, data = (stack * weight).reshape(len(stack), -1), (image * weight).ravel()
    levels = design @ sky
    fluxes = non_negative_amplitudes(design - np.outer(levels, sky), data)
    return fluxes, float((data @ sky - fluxes @ levels) / np.linalg.norm(weight))


def arc_weights(white: Array, observation: Observation, galaxies: Iterable[Values]) -> Array:
    """A weight for each pixel that is near 1 in noise, and small around the light of arcs.

    `white` is the whitened residual of the `galaxies`, which are given by their parameters. What
    stands out in a core, or along a flat galaxy's major axis, is its own and keeps its weight.
    """
    width = max(_ARC_WIDTH / observation.grid.pixel_scale, 1.0)
    smooth = scipy.ndimage.gaussian_filter(white, width) * (2 * np.sqrt(np.pi) * width)
    low, middle = np.percentile(smooth[observation.mask], [5, 30])  # the side that arcs leave alone
    excess = np.maximum(
        scipy.ndimage.maximum_filter(smooth, 3) / max((middle - low) / 1.12, 1) - 1, 0
    )
    (x, y), blur = observation.grid.coordinates(), psf_width(observation)
    for values in galaxies:
        e = complex(values["e1"], values["e2"])
        z = (x + 1j * y - complex(*centre_of(values))) * np.exp(-0.5j * np.angle(e))
        is_galaxy = np.abs(z) < 1.5 * blur
        if abs(e) > FLAT:
            is_disc = np.abs(z.imag) < blur + _DISC_THICKNESS * np.abs(z.real)
            is_galaxy |= is_disc & (np.abs(z.real) < 1.5 * values["sigma_max"])
        excess[is_galaxy] = 0
    return 1 / (1 + (excess / _ARC_THRESHOLD) ** 2)
