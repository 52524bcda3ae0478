"""From a job's rough values to the right mode, by fits on large pixels with the noise turned up.

In a noisy enough image a source has no detail, so the posterior is smooth and wide. The noise then
falls in stages. Rival modes are compared by their evidence and not by their fit, because a lens too
weak to make multiple images fits any image, with a demagnified copy as its source.

A score here is roughly minus the log-evidence, so lower is better. A stiff source has a stronger
prior than the fit's own, and is quicker to solve. A lens here is a whole θ.
"""

import logging
from contextlib import suppress
from dataclasses import replace
from functools import partial
from operator import itemgetter

import numpy as np
from numpy.typing import ArrayLike

from slit_hpc.errors import SolveError
from slit_hpc.fit.adaptation import adapt
from slit_hpc.fit.light.fixed import coarser
from slit_hpc.fit.light.foreground import fit_lens_light, foreground
from slit_hpc.fit.newton import minimise
from slit_hpc.fit.objective import Objective
from slit_hpc.fit.parallel_map import ParallelMap, serial_map
from slit_hpc.fit.progress import say
from slit_hpc.inversion.exposure import Exposures
from slit_hpc.likelihood.astrometry import Astrometry
from slit_hpc.model.arrays import Array
from slit_hpc.model.binning import can_bin
from slit_hpc.model.job import Job
from slit_hpc.model.observation import Observation
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.operators.starlet import smooth
from slit_hpc.profiles.lens import Lens
from slit_hpc.search.alignment import aligned
from slit_hpc.search.position_fit import fit_positions
from slit_hpc.search.sersic_start import fit_sersic

log = logging.getLogger(__name__)

_RING_PIXELS = 11  # binned pixels in an Einstein radius
_R_PIX = 1.5  # source pixels across a binned pixel, in the trial fits
_FINE_R_PIX = 3  # at which the evidence hardly depends on where the source's pixels fall
_STAGE_SNRS = (3.0, 7.0, 20.0)  # the peak signal-to-noise of the arcs at each stage
_SCALINGS = np.geomspace(0.72, 1.39, 9)  # of the job's Einstein radius, which are scanned
# The mean slope of massive galaxies, and its scatter to either side.
_SLOPES = np.array([2.0, 1.8, 2.2])
# Of a prior's width: a longer step can leap along a valley into a false minimum.
_LONGEST_STEP = 0.15
_SHAPE, _CENTRE = ("e1", "e2", "gamma1", "gamma2"), ("center_x", "center_y")
_DISTINCT_SHAPE = 0.03  # two lenses differ if a parameter of their shape does by this much
_MINIMA = 3  # of the scan in the Einstein radius that are followed up
_SHRINK = 3  # the factor by which the pixels shrink between comparisons of the finalists
_PEAK_QUANTILE = 0.995  # of the smoothed arcs, which counts as their peak
_ROUNDS, _STEPS = 4, 4  # of reweighting, and of descent in each, at most
_DECISIVE_LEAD = 50.0  # in ln L: a lead on large pixels that finer ones will not overturn
_STIFF_LEAD = 25.0  # in ln L: a smaller lead under a stiff source may fall under the fit's own
# In ln L: a Sérsic source's evidence is too rough for a smaller lead to rule out another shape.
_SERSIC_LEAD = 10.0
_SOLVE_TOLERANCE = 0.1  # in ln L
_DESCENT_TOLERANCE = 0.5  # in ln L, that a descent may leave ungained
_SETTLED_GAIN = 5.0  # in ln L: a round that gains less has stayed within the error bars


def search(job: Job, exposures: Exposures, parallel_map: ParallelMap = serial_map) -> Array:
    """A θ in the basin of the best fit, searched for from the job's own values.

    Free shapes of the lens light are fitted first. Trial fits then start from the best minima of a
    scan in θ_E, from the job's values, and from a fit with one Sérsic profile as the source. The
    best is also tried with other shapes. Fits that come close are compared again on finer pixels,
    unless the Sérsic source leads by far.
    """
    space = ParameterSpace(job)
    job = replace(job, source=replace(job.source, rays=None, n_scales=None))
    factors = _bin_factors(exposures, space, space.start)
    coarse = _binned(job, exposures, factors)
    theta = aligned(space, exposures)
    if space.select(["lens_light"]).any():
        theta = _lens_light_first(job, exposures, coarse, theta)
    say(log, "trying lenses around the job's values, on large pixels")
    stages = [_noisier(job, coarse, theta, peak) for peak in _STAGE_SNRS]
    sersic, sersic_score = _from_sersic(job, stages[-1], theta, _SCALINGS[1::3])
    starts = [(0, start) for start in _starts(job, stages[0], theta)]
    anneal = parallel_map(partial(_annealed, job, stages))
    trials = anneal([*starts, (-1, theta), (-1, sersic)])
    trials += anneal(
        [(-1, new) for new in _reshaped(space, theta, min(trials, key=itemgetter(0))[1])]
    )
    say(log, "choosing among %d trial fits", len(trials))
    scores = [score for score, _ in trials]
    rivals = _finalists(space, [rival for _, rival in trials], scores)
    simple = sersic_score - space.log_prior(sersic)
    if simple >= min(scores):
        return _compared(job, exposures, factors, rivals, parallel_map)
    # The source is too simple, or too small, for large pixels to improve on it. They may still
    # have found a better valley.
    if _differ(space, rivals[0], sersic):
        other, score = _from_sersic(job, stages[-1], rivals[0], [1.0])
        if score - space.log_prior(other) < simple:
            return other
    if len(rivals) > 1 and simple > min(scores) - _SERSIC_LEAD:
        best = _compared(job, exposures, factors, rivals, parallel_map)
        return best if _differ(space, best, sersic) else sersic
    return sersic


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
    coarse = _binned(job, exposures, _bin_factors(exposures, space, others[0]))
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


def _compared(
    job: Job, exposures: Exposures, factors: Array, rivals: list[Array], parallel_map: ParallelMap
) -> Array:
    """The best of the finalists, on pixels that shrink from `factors` times the real ones."""
    space = ParameterSpace(job)
    while (factors := factors // _SHRINK).max() > 1 or len(rivals) > 1:
        finer = _binned(job, exposures, factors)
        rivals = (parallel_map if rivals[1:] else serial_map)(partial(_improve, job, finer))(rivals)
        if len(rivals) > 1:
            scores = [_score(job, finer, rival) for rival in rivals]
            rivals = _finalists(space, rivals, scores, _STIFF_LEAD if factors.max() <= 1 else 0)[:2]
        if len(rivals) > 1:  # as around a ring, where a stiff source cannot hold the nucleus
            supported = parallel_map(partial(_supported, job, finer))(rivals)
            rivals = [min(supported, key=itemgetter(0))[1]]
    return rivals[0]


def _descended(job: Job, exposures: Exposures, start: Array) -> tuple[float, Array]:
    return _supported(job, exposures, _improve(job, exposures, start))


def _supported(job: Job, exposures: Exposures, rival: Array) -> tuple[float, Array]:
    """Refit a lens under the fit's own prior on the source, and return its score and its θ."""
    rival = _improve(job, exposures, rival, stiff=False)
    return _score(job, exposures, rival, stiff=False, r_pix=_FINE_R_PIX), rival


def _lens_light_first(job: Job, exposures: Exposures, coarse: Exposures, theta: Array) -> Array:
    """θ with the lens light's shapes fitted, as a bright galaxy off its place hides the arcs.

    Amplitudes of either sign can mimic a shift, and so hold the galaxy off its place. A fit with
    positive ones and no source is therefore a second start.
    """
    space = ParameterSpace(job)
    starts = [theta]
    with suppress(SolveError):
        starts.append(fit_lens_light(job, exposures, theta))
    noisy = _noisier(job, coarse, starts[-1], _STAGE_SNRS[1])
    fits = (_improve(job, noisy, start, space.select(["lens_light"])) for start in starts)
    return min(fits, key=partial(_score, job, noisy))


def _binned(job: Job, exposures: Exposures, factors: Array) -> Exposures:
    """The exposures, each binned by its entry in `factors`."""
    return tuple(coarser(job, e, int(max(n, 1))) for e, n in zip(exposures, factors, strict=True))


def _reshaped(space: ParameterSpace, start: Array, best: Array) -> list[Array]:
    """New starts from the best lens, with other shapes.

    They have the shape of `start`, its shape and centre, the best shape turned by 90°, and each
    angle moved by half its period.

    The source can make up for much of a wrong shape, so false valleys lie beside the true one.
    """
    shape, centre = space.select(["mass"], _SHAPE), space.select(["mass"], _CENTRE)
    turned = np.clip(-best, space.lower, space.upper)
    changes = [(shape, start), (shape, turned)]
    if centre.any():
        changes.insert(1, (shape | centre, start))
    changes.append(
        (space.periods > 0, best + space.periods / 2)
    )  # a term of no strength cannot turn
    return [np.where(which, other, best) for which, other in changes if which.any()]


def _finalists(
    space: ParameterSpace, rivals: list[Array], scores: list[float], lead: float = _DECISIVE_LEAD
) -> list[Array]:
    """The best lens, and those of another shape that it leads by less than `lead`."""
    kept = [rivals[np.argmin(scores)]]
    for i in np.argsort(scores):
        if scores[i] < min(scores) + lead and all(_differ(space, rivals[i], k) for k in kept):
            kept.append(rivals[i])
    return kept


def _differ(space: ParameterSpace, a: Array, b: Array) -> bool:
    """Whether two lenses have distinct shapes."""
    return bool(np.abs(a - b)[space.select(["mass"], _SHAPE)].max(initial=0) > _DISTINCT_SHAPE)


def _bin_factors(exposures: Exposures, space: ParameterSpace, theta: Array) -> Array:
    return np.array([_bin_factor(exposure.observation, space, theta) for exposure in exposures])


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


def _starts(job: Job, exposures: Exposures, theta: Array) -> list[Array]:
    """The best local minima of a scan in the Einstein radius."""
    trials = _scaled(job, theta, _SCALINGS)
    scores = np.array([np.inf, *(_score(job, exposures, trial) for trial in trials), np.inf])
    minima = np.flatnonzero((scores[1:-1] <= scores[:-2]) & (scores[1:-1] <= scores[2:]))
    return [trials[i] for i in sorted(minima, key=lambda i: scores[i + 1])[:_MINIMA]]


def _scaled(job: Job, theta: Array, scalings: ArrayLike) -> Array:
    """A row for each distinct scaling of the Einstein radii that the priors allow."""
    space = ParameterSpace(job)
    factors = np.where(space.select(["mass"], ["theta_E"]), np.c_[scalings], 1)
    return np.unique(np.clip(theta * factors, space.lower, space.upper), axis=0)


def _from_sersic(
    job: Job, exposures: Exposures, theta: Array, scalings: ArrayLike
) -> tuple[Array, float]:
    arcs = [e.image - foreground(job, e, theta).lens_light for e in exposures]
    return fit_sersic(job, exposures, _scaled(job, theta, scalings), arcs)


def _annealed(job: Job, stages: list[Exposures], start: tuple[int, Array]) -> tuple[float, Array]:
    """The score and θ of a fit through the stages of falling noise.

    `start` holds the index of the first stage, and the θ to begin with.
    """
    first, theta = start
    for exposures in stages[first:]:
        theta = _improve(job, exposures, theta)
    return _score(job, stages[-1], theta), theta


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
