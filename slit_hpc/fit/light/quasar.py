"""Measuring a quasar in one exposure: its images' positions and fluxes, and the PSF that they show.

How wrong the PSF is at each scale is learnt from the evidence (MacKay 1992). The share of the light
that counts as noise is the one under which each pixel is best predicted from all the others.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from slit_hpc.fit.light.rough_points import PointFit
from slit_hpc.inversion.exposure import Exposure
from slit_hpc.likelihood.quasar_light import SHIFT, QuasarPainter, added_noise
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Free, Job
from slit_hpc.model.quasar import QuasarFit
from slit_hpc.profiles.psf_basis import SCALES, whole_psf

# From a stack of filters on the exposure's pixels, the covariance of what they see of the host.
HostVariance = Callable[[Array], Array]

_ROUGH_STEPS, _ROUGH_ERROR = 8, 0.1  # and the pixels to which such a position holds
_SHARPNESS = 0.05, 8.0  # beyond which light is no point at all
_REACH = 4  # σ of an image's offset, over which its points are sought
_USUAL, _LEAST = 0.1, 0.01  # the rms of the PSF's error in one kind of mode
# Even rings trade light with the galaxy and the sky, which would pass for a measurement of them.
_MOST = np.array([0.2, *[1.0] * (SCALES - 1)])
_INERTIA = 2.0  # measured bells that the usual rms counts for
_FIRST_MISFIT = 0.05, 0.2  # the shares of the light, and of its far wings, that count as noise
_MISFITS = np.geomspace(0.003, 0.5, 20), np.geomspace(0.01, 2, 18)  # those that are tried
_LIT = 1.0  # times the noise, from which on a pixel speaks for the misfit
_STEPS, _MOST_FALL = 4, 3.0  # and the factor by which a flux may fall in one


def first_fit(job: Job, raw: Exposure) -> QuasarFit:
    """From the job's positions, with no model of any other light, and the PSF as given."""
    assert job.quasar
    settings, pixel = job.bands[raw.name].settings, raw.grid.pixel_scale
    fit = PointFit(
        replace(raw.observation, grid=raw.grid, image=raw.image, noise=raw.noise, mask=raw.mask)
    )
    start = np.array(job.quasar.images) - settings.nominal_offset
    if free := [p for p in (settings.offset_x, settings.offset_y) if isinstance(p, Free)]:
        reach = max(min(_REACH * (p.sd or np.inf), (p.max - p.min) / 2) for p in free)
        start = start + fit.common_shift(start, reach)
    points = fit.fitted(start, _ROUGH_STEPS)
    errors = np.hypot(
        _ROUGH_ERROR, fit.width * points.errors / np.maximum(points.cores, points.errors)
    )
    is_point = (points.sharpness > _SHARPNESS[0]) & (points.sharpness < _SHARPNESS[1])
    return QuasarFit(
        points.positions,
        np.diag(np.repeat(pixel * errors, 2) ** 2),
        np.maximum(points.fluxes * is_point, points.errors),
        np.diag(points.errors**2),
        whole_psf(raw.observation),
        np.full(SCALES, _USUAL),
        np.array(_FIRST_MISFIT),
    )


def refitted(
    raw: Exposure, last: QuasarFit, other_light: Array, host: HostVariance
) -> tuple[QuasarFit, Array]:
    """A better fit, and its image, given a model of all the exposure's other light."""
    painter, n = QuasarPainter(raw, last), len(last.fluxes)
    basis, unit = painter.basis, SHIFT * raw.grid.pixel_scale
    positions, fluxes, psf = last.positions, last.fluxes, last.psf
    spreads, misfit = last.spreads, last.misfit
    for _ in range(_STEPS):
        light, glares = painter.light(positions, fluxes), painter.glare(positions, fluxes)
        modes, sizes = painter.modes(positions, fluxes), basis.sizes(spreads)
        modes *= sizes.astype(modes.dtype)[:, None, None]
        patterns = np.concatenate(
            [painter.changes(positions, fluxes, psf), modes], dtype=np.float32
        )
        noise = np.hypot(raw.noise, added_noise(misfit, glares))
        solved = _Solved(raw, noise, patterns, raw.image - other_light - light)
        scale = np.append(painter.flux_priors(fluxes), np.full(2 * n, unit))
        change, own = solved.amplitudes[: 3 * n] * scale, solved.amplitudes[3 * n :]
        psf = basis.corrected(own * sizes)
        psf += float(fluxes @ change[:n] / (fluxes @ fluxes)) * basis.given
        gain = max(basis.gain(psf), 1 / _MOST_FALL)  # which goes from the PSF to the fluxes
        relative = change[:n] - fluxes * (fluxes @ change[:n] / (fluxes @ fluxes))
        fluxes, psf = gain * np.maximum(fluxes + relative, fluxes / _MOST_FALL), psf / gain
        positions = positions + np.clip(change[n:], -unit / 2, unit / 2).reshape(n, 2)
        misfit = solved.misfit(glares)
        measured = 1 - np.diag(solved.covariance)[3 * n :]
        spreads = np.array(
            [
                (np.square(own * sizes)[at].sum() + _INERTIA * _USUAL**2)
                / (measured[at].sum() + _INERTIA)
                for at in basis.scales == np.arange(SCALES)[:, None]
            ]
        )
        spreads = np.clip(np.sqrt(spreads), _LEAST, _MOST)
    covariance = solved.covariance[: 3 * n, : 3 * n] + host(solved.filters(3 * n))
    covariance *= np.outer(scale, scale)
    fit = QuasarFit(positions, covariance[n:, n:], fluxes, covariance[:n, :n], psf, spreads, misfit)
    return fit, light + np.tensordot(solved.amplitudes, patterns, 1)


class _Solved:
    """Least squares for patterns with unit priors, under a raised `noise`."""

    def __init__(self, raw: Exposure, noise: Array, patterns: Array, image: Array) -> None:
        self._raw, self._noise, self._gain = raw, noise, (raw.noise / noise).astype(np.float32)
        white = [raw.whitening.of_noise(p * self._gain)[raw.mask] for p in (*patterns, image)]
        design, data = np.array(white[:-1], float), white[-1]
        self.covariance = np.linalg.inv(design @ design.T + np.eye(len(design)))
        self._response = self.covariance @ design
        self.amplitudes = self._response @ data
        self._left = data - self.amplitudes @ design
        self._leverage = np.einsum("kp,kp->p", design, self._response)

    def misfit(self, glares: Array) -> Array:
        """The best share of each of those images to count as noise."""
        mask = self._raw.mask
        glares, own, raised = glares[:, mask], self._raw.noise[mask], self._noise[mask]
        lit, free = glares.max(axis=0) > _LIT * own, np.maximum(1 - self._leverage, 1e-6)
        misses, known = raised * self._left / free, raised**2 * (1 / free - 1) + own**2
        trials = np.reshape(np.meshgrid(*_MISFITS), (2, -1)).T
        variances = known[lit] + trials**2 @ glares[:, lit] ** 2
        return trials[np.argmin(np.sum(misses[lit] ** 2 / variances + np.log(variances), axis=1))]

    def filters(self, count: int) -> Array:
        """For each of the first amplitudes, the image whose product with the data gives it."""
        white = np.zeros((count, *self._raw.shape))
        white[:, self._raw.mask] = self._response[:count]
        return np.array([self._raw.whitening.adjoint(own) * self._gain for own in white])
