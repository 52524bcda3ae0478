"""Taking a quasar's images out of an exposure, with all that is unknown of them marginalised.

The fluxes, the positions and the broad modes of the PSF's error are marginalised together with the
host galaxy, about the PSF that was given. An error of the PSF repeats at each image in the same
direction, while the host is stretched and mirrored, so the host gains nothing by copying it. The
hundreds of fine modes are too small to trade much with the host, and are subtracted as they were
fitted. What differs from one image to the next, such as the traces of drizzling, counts as noise.
"""

from dataclasses import replace

import numpy as np
import scipy  # which loads ndimage on first use

from slit_hpc.inversion.exposure import Exposure, PointLight
from slit_hpc.model.arrays import Array
from slit_hpc.model.observation import EFFECTIVE_SAMPLING, EffectivePsf, Observation, PsfError
from slit_hpc.model.quasar import QuasarFit
from slit_hpc.model.settings.fit import FIT
from slit_hpc.profiles.point_spread import PointPainter, PointSpread
from slit_hpc.profiles.psf_basis import PsfBasis

FLUX_SD = 0.5  # the wide prior on an image's flux, as a share of that flux
POSITION_SD = 1.0  # pixels: the wide prior on an image's position

_LEAST_FLUX_SD = 30.0  # times a pixel's noise
_LEAST_MODE_VARIANCE = 0.1  # of the noise's: a mode of the PSF that adds less is dropped
_GLARE_BLUR = 0.7  # pixels: the σ by which a quasar's light is spread before it joins the noise
_FAR_WINGS = 3.0  # widths of the PSF, beyond which its modes are too coarse for spikes and rings
_UNDERSAMPLED = 0.15  # the share of a star's light in one pixel, from which on subpixels are drawn


class QuasarPainter:
    """Draws a quasar's images on one exposure, near an earlier fit.

    Positions have a row of x and y, in arcseconds, for each image of the quasar.
    """

    def __init__(self, raw: Exposure, fit: QuasarFit) -> None:
        self._raw, self._noise = raw, float(np.median(raw.noise[raw.mask]))
        depth = float(np.linalg.norm(fit.fluxes)) / self._noise
        self.basis = PsfBasis(raw.observation, raw.shape, depth, fit.psf)
        self._given = self._spread(self.basis.given)

    def light(self, positions: Array, fluxes: Array, psf: Array | None = None) -> Array:
        """The picture of all the quasar's images, under `psf` or else the PSF that was given."""
        spread = self._given if psf is None else self._spread(psf)
        return np.tensordot(fluxes, spread.at(positions), 1)

    def glare(self, positions: Array, fluxes: Array) -> Array:
        """Two pictures, a share of each of which counts as noise: all the light, and its wings."""
        light, (x, y) = glare(self.light(positions, fluxes)), self._raw.grid.coordinates()
        offsets = np.array([x, y]) - positions[..., None, None]
        radii = np.hypot(offsets[:, 0], offsets[:, 1]) / self._raw.grid.pixel_scale
        wings = np.maximum(light, np.tensordot(fluxes, self.basis.wings(radii), 1))
        nearest = (radii.min(axis=0) / (_FAR_WINGS * self.basis.width)) ** 4
        return np.array([light, wings * nearest / (1 + nearest)])

    def modes(self, positions: Array, fluxes: Array) -> Array:
        """A stack with the light that each mode of the PSF's error adds, at all the images."""
        return self.basis.images(*self._raw.grid.to_pixel(*positions.T), fluxes)

    def flux_priors(self, fluxes: Array) -> Array:
        """The sd of the Gaussian prior on each image's flux."""
        return np.maximum(FLUX_SD * np.abs(fluxes), _LEAST_FLUX_SD * self._noise)

    def changes(self, positions: Array, fluxes: Array, psf: Array) -> Array:
        """A stack of the light's changes under `psf`, each by 1σ of a prior.

        The change with each flux comes first, and then those with x, y, x, y... A rise of all the
        fluxes together is drawn with the given PSF. Otherwise it would bring the PSF's correction
        at no cost, and the fluxes would grow while the PSF fades.
        """
        spread = self._spread(psf)
        slopes = spread.slopes(positions) * (POSITION_SD * self._raw.grid.pixel_scale)
        moves = (slopes * fluxes[:, None, None, None]).reshape(-1, *self._raw.shape)
        points = spread.at(positions)
        correction = np.tensordot(fluxes, points, 1) - self.light(positions, fluxes)
        points -= np.multiply.outer(fluxes / (fluxes @ fluxes), correction)
        return np.concatenate([points * self.flux_priors(fluxes)[:, None, None], moves])

    def _spread(self, psf: Array) -> PointPainter:
        return PointPainter(PointSpread(psf, self._raw.shape, EFFECTIVE_SAMPLING), self._raw.grid)


def glare(light: Array) -> Array:
    """The absolute value of an image of a quasar's light, blurred by under a pixel."""
    return scipy.ndimage.gaussian_filter(np.abs(light), _GLARE_BLUR)


def added_noise(shares: Array, glares: Array) -> Array:
    """The noise that a quasar adds to each pixel, from `shares` of two pictures of its glare."""
    return np.hypot(shares[0] * glares[0], shares[1] * glares[1])


def without_quasar(raw: Exposure, fit: QuasarFit) -> Exposure:
    """The exposure less the quasar of `fit`, with its noise raised and its errors marginalised.

    All other light in the result is blurred by the PSF that the quasar has shown.
    """
    painter, place = QuasarPainter(raw, fit), (fit.positions, fit.fluxes)
    light, observation = painter.light(*place), with_psf(raw.observation, fit.psf)
    added = added_noise(fit.misfit, painter.glare(*place))
    observation = replace(observation, noise=np.hypot(observation.noise, raw.embed(added)))
    modes = painter.modes(*place)
    modes *= painter.basis.sizes(fit.spreads).astype(modes.dtype)[:, None, None]
    white = (modes / observation.noise[raw.window])[:, raw.mask]
    variances, mixing = np.linalg.eigh(white @ white.T)
    fine, broad = np.split(np.flatnonzero(variances > _LEAST_MODE_VARIANCE), [-int(fit.patterns)])
    correction = ((painter.light(*place, fit.psf) - light) / observation.noise[raw.window])[
        raw.mask
    ]
    amplitudes = mixing[:, fine] / variances[fine] @ (mixing[:, fine].T @ (white @ correction))
    light += np.tensordot(amplitudes.astype(modes.dtype), modes, 1)
    patterns = np.concatenate(
        [painter.changes(*place, fit.psf), np.tensordot(mixing[:, broad].T, modes, 1)]
    )
    return raw.without_points(observation, PointLight(light, patterns, fit))


def with_psf(observation: Observation, values: Array) -> Observation:
    """The observation with the effective PSF `values`, which a quasar's fit has corrected.

    Any stars and map of variance have gone into that correction, so only a part of the PSF's
    smooth errors is left to marginalise, for the host's other colour.
    """
    psf = EffectivePsf(values / EffectivePsf(values).on_pixels().sum(), 1)
    is_fine = observation.effective_psf and observation.effective_psf.subpixels > 1
    psf = replace(psf, subpixels=2) if is_fine or observation.psf.max() > _UNDERSAMPLED else psf
    if error := observation.psf_error:
        share = FIT.psf_error_beside_quasar
        error = PsfError(share * error.width, share * error.ellipticity, share * error.wings)
    return replace(observation, psf=psf.on_pixels(), effective_psf=psf, psf_error=error)
