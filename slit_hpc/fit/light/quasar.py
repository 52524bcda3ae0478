"""Measuring a quasar in one exposure: its images' positions and fluxes, and the PSF that they show.

How wrong the PSF is at each scale is learnt from the evidence (MacKay 1992). The share of the light
that counts as noise is the one under which each pixel is best predicted from all the others.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from slit_hpc.fit.light.rough_points import PointFit
from slit_hpc.inversion.exposure import Exposure
from slit_hpc.likelihood.quasar_light import POSITION_SD, QuasarPainter, added_noise
from slit_hpc.model.arrays import Array
from slit_hpc.model.components import Free
from slit_hpc.model.job import Job
from slit_hpc.model.quasar import QuasarFit
from slit_hpc.profiles.psf_basis import SCALES, whole_psf

# Given a stack of linear filters on the exposure's pixels, returns the covariance that the
# uncertain host galaxy adds to what they measure.
HostVariance = Callable[[Array], Array]

_ROUGH_STEPS = 8  # of the first fit of the positions
_ROUGH_ERROR = 0.1  # pixels: the least error of a position from that fit
_SHARPNESS_RANGE = 0.05, 8.0  # of `RoughPoints.sharpness`, outside which light is no point at all
_OFFSET_RANGE = 4  # sd of the prior on a band's offset, within which its points are sought
_USUAL_PSF_ERROR = 0.1  # the rms of one scale of modes, as a share of the PSF, before it is learnt
_LEAST_PSF_ERROR = 0.01  # the least that this rms may become
# The most that it may become, by scale. The first is for circular rings, which trade light with the
# galaxy and the sky, and that would pass for a measurement of them.
_MOST_PSF_ERROR = np.array([0.2, *[1.0] * (SCALES - 1)])
_USUAL_ERROR_WEIGHT = 2.0  # the number of measured modes that the usual rms counts for
# The shares of the light, and of its far wings, that count as noise until the PSF is fitted. A
# small stamp lacks the diffraction spikes, which are several times as bright as the smooth wings
# and would pass for arcs.
_FIRST_MISFIT = 0.05, 3.0
# The values that are tried for those two shares.
_TRIAL_MISFITS = np.geomspace(0.003, 0.5, 20), np.geomspace(0.01, 2, 18)
# Times the noise: only pixels with more of the quasar's light judge those shares.
_LEAST_GLARE = 1.0
_LEAST_FREEDOM = 1e-4  # of a pixel, which is 1 less its leverage; rounding errors are smaller
_MOST_STEPS = 4  # of a refit
_SETTLED_MOVE = 0.02  # pixels: a refit ends once no image moves further in a step, ...
_SETTLED_CHANGE = 0.15  # ... and no rms of the PSF's error changes by more than this share
_MOST_FALL = 3.0  # the factor by which a flux may fall in one step


def first_fit(job: Job, raw: Exposure) -> QuasarFit:
    """A rough fit of the quasar from the job's positions, with the PSF as it was given.

    It needs no model of any other light.
    """
    assert job.quasar
    settings, pixel = job.bands[raw.name].settings, raw.grid.pixel_scale
    fit = PointFit(
        replace(raw.observation, grid=raw.grid, image=raw.image, noise=raw.noise, mask=raw.mask)
    )
    start = np.array(job.quasar.images) - settings.nominal_offset
    if free := [p for p in (settings.offset_x, settings.offset_y) if isinstance(p, Free)]:
        reach = max(min(_OFFSET_RANGE * (p.sd or np.inf), (p.max - p.min) / 2) for p in free)
        start = start + fit.common_shift(start, reach)
    points = fit.fitted(start, _ROUGH_STEPS)
    errors = np.hypot(
        _ROUGH_ERROR, fit.width * points.errors / np.maximum(points.cores, points.errors)
    )
    is_point = (points.sharpness > _SHARPNESS_RANGE[0]) & (points.sharpness < _SHARPNESS_RANGE[1])
    return QuasarFit(
        points.positions,
        np.diag(np.repeat(pixel * errors, 2) ** 2),
        np.maximum(points.fluxes * is_point, points.errors),
        np.diag(points.errors**2),
        whole_psf(raw.observation),
        np.full(SCALES, _USUAL_PSF_ERROR),
        np.array(_FIRST_MISFIT),
    )


def refitted(
    raw: Exposure, last: QuasarFit, other_light: Array, host: HostVariance
) -> tuple[QuasarFit, Array]:
    """A better fit of the quasar than `last`, and its image, given a model of all other light.

    The fluxes, the positions and the PSF's modes are solved together. The covariances of the result
    include the PSF's error and, through `host`, the uncertain host galaxy.
    """
    painter, n = QuasarPainter(raw, last), len(last.fluxes)
    basis, unit = painter.basis, POSITION_SD * raw.grid.pixel_scale
    positions, fluxes, psf = last.positions, last.fluxes, last.psf
    spreads, misfit = last.spreads, last.misfit
    for _ in range(_MOST_STEPS):
        before = np.append(spreads, misfit[0])
        light, glares = painter.light(positions, fluxes), painter.glare(positions, fluxes)
        modes, sizes = painter.modes(positions, fluxes), basis.sizes(spreads)
        modes *= sizes.astype(modes.dtype)[:, None, None]
        patterns = np.concatenate(
            [painter.changes(positions, fluxes, psf), modes], dtype=np.float32
        )
        noise = np.hypot(raw.noise, added_noise(misfit, glares))
        solved = _Solved(raw, noise, patterns, raw.image - other_light - light)
        scale = np.append(painter.flux_priors(fluxes), np.full(2 * n, unit))
        change, of_modes = solved.amplitudes[: 3 * n] * scale, solved.amplitudes[3 * n :]
        psf = basis.corrected(of_modes * sizes)
        psf += float(fluxes @ change[:n] / (fluxes @ fluxes)) * basis.given
        gain = max(basis.gain(psf), 1 / _MOST_FALL)  # which goes from the PSF to the fluxes
        relative = change[:n] - fluxes * (fluxes @ change[:n] / (fluxes @ fluxes))
        fluxes, psf = gain * np.maximum(fluxes + relative, fluxes / _MOST_FALL), psf / gain
        positions = positions + np.clip(change[n:], -unit / 2, unit / 2).reshape(n, 2)
        misfit = solved.misfit(glares)
        measured = 1 - np.diag(solved.covariance)[3 * n :]
        spreads = np.array(
            [
                (np.square(of_modes * sizes)[at].sum() + _USUAL_ERROR_WEIGHT * _USUAL_PSF_ERROR**2)
                / (measured[at].sum() + _USUAL_ERROR_WEIGHT)
                for at in basis.scales == np.arange(SCALES)[:, None]
            ]
        )
        spreads = np.clip(np.sqrt(spreads), _LEAST_PSF_ERROR, _MOST_PSF_ERROR)
        is_learnt = np.allclose(np.append(spreads, misfit[0]), before, _SETTLED_CHANGE, 0)
        if is_learnt and np.abs(change[n:]).max() < _SETTLED_MOVE * raw.grid.pixel_scale:
            break
    covariance = solved.covariance[: 3 * n, : 3 * n] + host(solved.filters(3 * n))
    covariance *= np.outer(scale, scale)
    fit = QuasarFit(positions, covariance[n:, n:], fluxes, covariance[:n, :n], psf, spreads, misfit)
    return fit, light + np.tensordot(solved.amplitudes, patterns, 1)


class _Solved:
    """The least-squares fit to `image` of patterns with unit priors, under a raised `noise`."""

    def __init__(self, raw: Exposure, noise: Array, patterns: Array, image: Array) -> None:
        self._raw, self._noise, self._gain = raw, noise, (raw.noise / noise).astype(np.float32)
        white = [raw.whitening.of_noise(p * self._gain)[raw.mask] for p in (*patterns, image)]
        design, data = np.array(white[:-1], float), white[-1]
        root = np.linalg.inv(np.linalg.cholesky(design @ design.T + np.eye(len(design))))
        self._design, self._root, self.covariance = design, root, root.T @ root
        self.amplitudes = self.covariance @ (design @ data)
        self._residual = data - self.amplitudes @ design

    def misfit(self, glares: Array) -> Array:
        """The share of each of the two `glares` to count as noise, by leave-one-out prediction."""
        mask = self._raw.mask
        lit = (glares.max(axis=0) > _LEAST_GLARE * self._raw.noise)[mask]
        sky_noise, raised = self._raw.noise[mask][lit], self._noise[mask][lit]
        whitened = self._root.astype(np.float32) @ self._design[:, lit].astype(np.float32)
        free = np.maximum(1 - np.square(whitened).sum(axis=0, dtype=float), _LEAST_FREEDOM)
        misses = raised * self._residual[lit] / free
        known = raised**2 * (1 / free - 1) + sky_noise**2
        trials = np.reshape(np.meshgrid(*_TRIAL_MISFITS), (2, -1)).T
        variances = known + trials**2 @ glares[:, mask][:, lit] ** 2
        return trials[np.argmin(np.sum(misses**2 / variances + np.log(variances), axis=1))]

    def filters(self, count: int) -> Array:
        """A stack of images whose products with the data give the first `count` amplitudes."""
        white = np.zeros((count, *self._raw.shape))
        white[:, self._raw.mask] = self.covariance[:count] @ self._design
        return np.array([self._raw.whitening.adjoint(image) * self._gain for image in white])
