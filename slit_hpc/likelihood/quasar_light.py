"""A quasar's images: taken from an exposure, with all that is unknown of them added to its noise.

What is taken has the PSF that was given. The fluxes, the positions and the PSF's modes are
marginalised together with the host, so the host gains nothing by copying an error of the PSF. What
differs from one image to the next, such as the traces of drizzling, counts as noise.
"""

from dataclasses import replace

import numpy as np
import scipy  # which loads ndimage on first use

from slit_hpc.inversion.exposure import Exposure, PointLight
from slit_hpc.model.arrays import Array
from slit_hpc.model.observation import EFFECTIVE_SAMPLING, EffectivePsf, Observation
from slit_hpc.model.quasar import QuasarFit
from slit_hpc.profiles.point_spread import PointSpread
from slit_hpc.profiles.psf_basis import PsfBasis

# The sd of the priors that leave an image free: as a share of its flux, and in pixels.
FLUX, SHIFT = 0.5, 1.0

_FAINT = 30.0  # times a pixel's noise: the least sd of a flux
_STEP = 0.01  # pixels, of central differences
_SLIGHT, _MOST_MODES = 0.1, 400  # of the noise's variance, that a kept combination adds; and those
_BLUR = 0.7  # pixels, over which the light spreads into the noise
_FAR = 3.0  # widths of the PSF, beyond which its modes are too coarse for spikes and rings
_UNDERSAMPLED = 0.15  # the share of a star's light in one pixel, from which on subpixels are drawn


class QuasarPainter:
    """Draws near an earlier fit, on one exposure. Positions are rows of x and y."""

    def __init__(self, raw: Exposure, fit: QuasarFit) -> None:
        self._raw, self._noise = raw, float(np.median(raw.noise[raw.mask]))
        depth = float(np.linalg.norm(fit.fluxes)) / self._noise
        self.basis = PsfBasis(raw.observation, raw.shape, depth, fit.psf)
        self._given = PointSpread(self.basis.given, raw.shape, EFFECTIVE_SAMPLING)

    def light(self, positions: Array, fluxes: Array) -> Array:
        """With the PSF that was given."""
        return np.tensordot(fluxes, self._given.images(*self._pixels(positions)), 1)

    def glare(self, positions: Array, fluxes: Array) -> Array:
        """Two images, of which a share each counts as noise: all the light, and the far wings."""
        light, (x, y) = glare(self.light(positions, fluxes)), self._raw.grid.coordinates()
        offsets = np.array([x, y]) - positions[..., None, None]
        radii = np.hypot(offsets[:, 0], offsets[:, 1]) / self._raw.grid.pixel_scale
        wings = np.maximum(light, np.tensordot(fluxes, self.basis.wings(radii), 1))
        nearest = (radii.min(axis=0) / (_FAR * self.basis.width)) ** 4
        return np.array([light, wings * nearest / (1 + nearest)])

    def modes(self, positions: Array, fluxes: Array) -> Array:
        """What each of the basis's modes adds."""
        return self.basis.images(*self._pixels(positions), fluxes)

    def flux_priors(self, fluxes: Array) -> Array:
        """The sd of each."""
        return np.maximum(FLUX * np.abs(fluxes), _FAINT * self._noise)

    def changes(self, positions: Array, fluxes: Array, psf: Array) -> Array:
        """By 1σ of the priors, under that PSF: of each flux, and then of x, y, x, y...

        A rise of all the fluxes has the given PSF. Or it would bring the correction at no cost, and
        the fluxes would grow while the PSF fades.
        """
        spread, step = PointSpread(psf, self._raw.shape, EFFECTIVE_SAMPLING), _STEP * np.eye(2)
        step *= self._raw.grid.pixel_scale

        def drawn(shift: Array | float) -> Array:
            return spread.images(*self._pixels(positions + shift))

        slopes = np.stack([drawn(s) - drawn(-s) for s in step], axis=1) * (SHIFT / (2 * _STEP))
        moves = (slopes * fluxes[:, None, None, None]).reshape(-1, *self._raw.shape)
        points = drawn(0.0)
        correction = np.tensordot(fluxes, points, 1) - self.light(positions, fluxes)
        points -= np.multiply.outer(fluxes / (fluxes @ fluxes), correction)
        return np.concatenate([points * self.flux_priors(fluxes)[:, None, None], moves])

    def _pixels(self, positions: Array) -> tuple[Array, Array]:
        return self._raw.grid.to_pixel(*positions.T)


def glare(light: Array) -> Array:
    """That light, spread a little."""
    return scipy.ndimage.gaussian_filter(np.abs(light), _BLUR)


def added_noise(shares: Array, glares: Array) -> Array:
    """From a share of each of the painter's two images of glare."""
    return np.hypot(shares[0] * glares[0], shares[1] * glares[1])


def without_quasar(raw: Exposure, fit: QuasarFit) -> Exposure:
    """From then on, all other light is blurred by the PSF that the quasar has shown."""
    painter, place = QuasarPainter(raw, fit), (fit.positions, fit.fluxes)
    light, seen = painter.light(*place), with_psf(raw.observation, fit.psf)
    added = added_noise(fit.misfit, painter.glare(*place))
    seen = replace(seen, noise=np.hypot(seen.noise, raw.embed(added)))
    modes = painter.modes(*place)
    modes *= painter.basis.sizes(fit.spreads).astype(modes.dtype)[:, None, None]
    white = (modes / seen.noise[raw.window])[:, raw.mask]
    variances, mixing = np.linalg.eigh(white @ white.T)
    mixing = mixing[:, variances > _SLIGHT][:, -_MOST_MODES:].astype(modes.dtype)
    patterns = [painter.changes(*place, fit.psf), np.tensordot(mixing.T, modes, 1)]
    return raw.without_points(seen, PointLight(light, np.concatenate(patterns), fit))


def with_psf(seen: Observation, values: Array) -> Observation:
    """Stars and a map of variance have gone into it, so only the smooth errors are left."""
    psf = EffectivePsf(values / EffectivePsf(values).on_pixels().sum(), 1)
    is_fine = seen.effective_psf and seen.effective_psf.subpixels > 1
    psf = replace(psf, subpixels=2) if is_fine or seen.psf.max() > _UNDERSAMPLED else psf
    error = seen.psf_error and replace(seen.psf_error, stars=None, variance=None)
    return replace(seen, psf=psf.on_pixels(), effective_psf=psf, psf_error=error)
