"""Short fits with a pixelated source on large pixels, which lead from a good start to its mode.

In a noisy enough image a source has no detail, so the posterior is smooth and wide. The noise then
falls in stages. Rival modes are compared by their evidence and not by their fit, because a lens too
weak to make multiple images fits any image, with a demagnified copy as its source.

A score here is roughly minus the log-evidence, so lower is better. A stiff source has a stronger
prior than the fit's own, and is quicker to solve. A lens here is a whole θ.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from operator import itemgetter

import numpy as np

from slit_hpc.errors import SolveError
from slit_hpc.fit.adaptation import adapt
from slit_hpc.fit.light.fixed import coarser
from slit_hpc.fit.light.foreground import fit_lens_light, foreground
from slit_hpc.fit.newton import minimise
from slit_hpc.fit.objective import Objective
from slit_hpc.fit.parallel_map import ParallelMap, serial_map
from slit_hpc.inversion.exposure import Exposures
from slit_hpc.likelihood.astrometry import Astrometry
from slit_hpc.model.arrays import Array
from slit_hpc.model.binning import can_bin
from slit_hpc.model.job import Job
from slit_hpc.model.observation import Observation
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.operators.starlet import smooth
from slit_hpc.profiles.lens import Lens
from slit_hpc.search.position_fit import fit_positions

_RING_PIXELS = 11  # binned pixels in an Einstein radius
_R_PIX = 1.5  # source pixels across a binned pixel, in the trial fits
_FINE_R_PIX = 3  # at which the evidence hardly depends on where the source's pixels fall
_STAGE_SNRS = (3.0, 7.0, 20.0)  # the peak signal-to-noise of the arcs at each stage
# The mean slope of massive galaxies, and its scatter to either side.
_SLOPES = np.array([2.0, 1.8, 2.2])
# Of a prior's width: a longer step can leap along a valley into a false minimum.
_LONGEST_STEP = 0.15
SHAPE_KEYS = ("e1", "e2", "gamma1", "gamma2")
_DISTINCT_SHAPE = 0.03  # two lenses differ if a parameter of their shape does by this much
_SHRINK = 3  # the factor by which the pixels shrink from one fit to the next
_PEAK_QUANTILE = 0.995  # of the smoothed arcs, which counts as their peak
_ROUNDS, _STEPS = 4, 4  # of reweighting, and of descent in each, at most
_STIFF_LEAD = 25.0  # in ln L: a smaller lead under a stiff source may fall under the fit's own
_SOLVE_TOLERANCE = 0.1  # in ln L
_DESCENT_TOLERANCE = 0.5  # in ln L, that a descent may leave ungained
_SETTLED_GAIN = 5.0  # in ln L: a round that gains less has stayed within the error bars


def descend_to_mode(
    job: Job, exposures: Exposures, parallel_map: ParallelMap = serial_map
) -> Array:
    """The θ of the mode, for a job that starts in the right basin, by short descents.

    `init` compares isothermal lenses only. So a free slope also sets out from those of real
    galaxies, and the evidence decides. A quasar's positions lead to a valley of lenses from
    anywhere, and its host then leads along that valley as the noise falls.
    """
    space = ParameterSpace(job)
    job = replace(job, source=replace(job.source, rays=None, n_scales=None))
    others = np.where(space.select(["mass"], ["gamma"]), np.c_[_SLOPES], space.start)
    others = np.clip(others, space.lower, space.upper)
    starts = np.unique([space.start, *others], axis=0)
    coarse = _binned(job, exposures, bin_factors(exposures, space, others[0]))
    if astrometry := Astrometry.of(job, exposures):
        theta = fit_positions(astrometry, space, space.start, space.select(["mass"], ["gamma"]))
        for peak in _STAGE_SNRS:
            theta = _improve(job, _noisier(job, coarse, theta, peak), theta)
        return _improve(job, coarse, theta)
    if len(starts) == 1:
        return _improve(job, coarse, starts[0])
    return min(parallel_map(partial(_descended, job, coarse))(list(starts)), key=itemgetter(0))[1]


def evidence_near(job: Job, exposures: Exposures) -> tuple[Array, Array]:
    """Two rough log-evidences of the mode that the job starts in, and its θ. A failure gives -inf.

    The first is for the search's stiff source, which misses a faint and compact counter-image. The
    second is for the fit's own source, which can also take a stray spot.
    """
    theta = _improve(job, exposures, ParameterSpace(job).start)
    flexible = _score(job, exposures, theta, stiff=False, r_pix=_FINE_R_PIX)
    return -np.array([_score(job, exposures, theta), flexible]), theta


def nearest_mode(job: Job, exposures: Exposures) -> tuple[float, Array]:
    """Roughly minus the log-evidence of the mode that the job's values lead to, and its θ."""
    job = replace(job, source=replace(job.source, rays=None, n_scales=None))
    theta = _improve(job, exposures, ParameterSpace(job).start)
    theta = _improve(job, exposures, theta, stiff=False)
    return _score(job, exposures, theta, stiff=False), theta


def best_mode(
    job: Job, exposures: Exposures, starts: Sequence[Array], parallel_map: ParallelMap
) -> Array:
    """The θ of the best of the modes that `starts` lead to.

    Around a ring a stiff source cannot hold the nucleus, so the fit's own decides between close
    modes of different shapes. The best is then followed onto finer pixels, if they are very large.
    """
    space = ParameterSpace(job)
    factors = bin_factors(exposures, space, starts[0])
    coarse = _binned(job, exposures, factors)
    stages = [_noisier(job, coarse, starts[0], peak) for peak in _STAGE_SNRS[1:]]
    fits = sorted(parallel_map(partial(_annealed, job, stages))(starts), key=itemgetter(0))
    rivals = distinct(space, [theta for score, theta in fits if score <= fits[0][0] + _STIFF_LEAD])
    if rivals[1:]:
        finer = _binned(job, exposures, factors := factors // _SHRINK)
        fits = parallel_map(partial(_descended, job, finer))(rivals[:2])
    theta = min(fits, key=itemgetter(0))[1]
    while (factors := factors // _SHRINK).max() > 1:
        theta = _improve(job, _binned(job, exposures, factors), theta)
    return theta


def distinct(space: ParameterSpace, lenses: Sequence[Array]) -> list[Array]:
    """The lenses, without those that have the shape and the Einstein radii of an earlier one."""
    kept, compared = list[Array](), space.select(["mass"], ("theta_E", *SHAPE_KEYS))
    for lens in lenses:
        if all(np.abs(lens - other)[compared].max(initial=0) > _DISTINCT_SHAPE for other in kept):
            kept.append(lens)
    return kept


def with_lens_light_fitted(job: Job, exposures: Exposures, theta: Array) -> Array:
    """θ with the lens light's shapes fitted, as a bright galaxy off its place hides the arcs.

    Amplitudes of either sign can mimic a shift, and so hold the galaxy off its place. A fit with
    positive ones and no source is therefore a second start.
    """
    space = ParameterSpace(job)
    starts = [theta]
    with suppress(SolveError):
        starts.append(fit_lens_light(job, exposures, theta))
    coarse = _binned(job, exposures, bin_factors(exposures, space, theta))
    noisy = _noisier(job, coarse, starts[-1], _STAGE_SNRS[1])
    fits = (_improve(job, noisy, start, space.select(["lens_light"])) for start in starts)
    return min(fits, key=partial(_score, job, noisy))


def bin_factors(exposures: Exposures, space: ParameterSpace, theta: Array) -> Array:
    """The factor by which each exposure is binned for a rough fit of the lens θ."""
    return np.array([_bin_factor(exposure.observation, space, theta) for exposure in exposures])


def _annealed(job: Job, stages: Sequence[Exposures], theta: Array) -> tuple[float, Array]:
    """The score and θ of a fit with a stiff source, through stages of falling noise."""
    for exposures in stages:
        theta = _improve(job, exposures, theta)
    return _score(job, stages[-1], theta), theta


def _descended(job: Job, exposures: Exposures, start: Array) -> tuple[float, Array]:
    """The score and θ of a fit with a stiff source, and then with the fit's own."""
    theta = _improve(job, exposures, _improve(job, exposures, start), stiff=False)
    return _score(job, exposures, theta, stiff=False, r_pix=_FINE_R_PIX), theta


def _binned(job: Job, exposures: Exposures, factors: Array) -> Exposures:
    """The exposures, each binned by its entry in `factors`."""
    return tuple(coarser(job, e, int(max(n, 1))) for e, n in zip(exposures, factors, strict=True))


def _bin_factor(observation: Observation, space: ParameterSpace, theta: Array) -> int:
    x, y = (v[::3, ::3] for v in observation.grid.coordinates())
    beta_x, beta_y = Lens(space.values(theta).mass).trace(x, y)
    ring = np.nanmedian(np.hypot(x - beta_x, y - beta_y)) / observation.grid.pixel_scale
    factor = max(round(min(np.nan_to_num(ring), min(observation.grid.shape) / 2) / _RING_PIXELS), 1)
    while factor > 1 and not can_bin(observation.mask, factor):
        factor -= 1
    return factor


def _noisier(job: Job, exposures: Exposures, theta: Array, peak: float) -> Exposures:
    """Each image with its noise raised, if need be, until the arcs reach `peak` times the noise."""
    noisier = []
    for exposure in exposures:
        arcs = exposure.whitening.forward(exposure.image - foreground(job, exposure, theta).image)
        gain = max(float(np.quantile(smooth(arcs, 0), _PEAK_QUANTILE)) / peak, 1.0)
        noisier.append(coarser(job, exposure, 1, gain))
    return tuple(noisier)


def _improve(
    job: Job, exposures: Exposures, theta: Array, movable: Array | None = None, stiff: bool = True
) -> Array:
    """Reweight and descend in turn, until the lens stays within its error bars or a solve fails."""
    with suppress(SolveError):
        for _ in range(_ROUNDS):
            model, weighted = adapt(job, exposures, theta, _R_PIX, searching=stiff)
            objective = Objective(model, weighted.solver, _SOLVE_TOLERANCE)
            start = objective.at(theta, weighted.x)
            expansion = objective.expand(start)
            end = minimise(
                objective,
                start,
                expansion,
                enough=_DESCENT_TOLERANCE,
                steps=_STEPS,
                movable=movable,
                reach=_LONGEST_STEP,
            )
            theta = end.theta
            if start.cost - end.cost < _SETTLED_GAIN:
                break
    return theta


def _score(
    job: Job, exposures: Exposures, theta: Array, stiff: bool = True, r_pix: float = _R_PIX
) -> float:
    """Roughly minus the log-evidence of the lens `theta`, or inf if it cannot be solved.

    Such a lens loses every comparison. If all do, the refit names the cause.
    """
    try:
        model, weighted = adapt(job, exposures, theta, r_pix, searching=stiff)
    except SolveError:
        return np.inf
    return weighted.score - model.space.log_prior(theta)
