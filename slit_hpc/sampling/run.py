"""Sampling a job into a run folder, one chain for each r_pix, and resuming it."""

import logging
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np

from slit_hpc.errors import InputError
from slit_hpc.fit.parallel_map import serial_map
from slit_hpc.io.atomic import remove_partials
from slit_hpc.io.chain_store.chain_file import chain_path, package_versions
from slit_hpc.io.chain_store.checkpoints import Checkpoints
from slit_hpc.io.chain_store.stage_checkpoints import StageCheckpoints
from slit_hpc.io.lock import WriterLock
from slit_hpc.likelihood.pilot_state import PilotState
from slit_hpc.model.arrays import Array
from slit_hpc.model.chain import Chain
from slit_hpc.model.settings.sampling import SAMPLING
from slit_hpc.parallel.borrowed import BorrowedPool
from slit_hpc.parallel.pool import Pool
from slit_hpc.sampling.kept_stages import (
    FINISHED,
    find_kept_fit,
    fitted_after,
    stages_to_reuse,
    usual_folders,
)
from slit_hpc.sampling.pilot import Arrays, Checkpoint, sharing_the_mode
from slit_hpc.sampling.progress import Progress
from slit_hpc.sampling.request import Request
from slit_hpc.sampling.resident import ResidentPosterior, map_over
from slit_hpc.sampling.sampler import Target, empty_trace
from slit_hpc.sampling.stopping import until_done
from slit_hpc.sampling.walkers import default_walkers, warn_if_wasteful

log = logging.getLogger(__name__)


def sample_on(
    pool: Pool | BorrowedPool, request: Request, vet: Callable[[Chain], None] = lambda _: None
) -> list[Chain]:
    """Run each chain of the request in turn, and return them. Only the master calls this.

    `vet` is called with each chain once its pilot fit is saved, and may end the run by raising.
    """
    shared = dict[str, Arrays]()
    request.check()
    return [_sample_chain(pool, request, r_pix, shared, vet) for r_pix in request.resolutions()]


def _sample_chain(
    pool: Pool | BorrowedPool,
    request: Request,
    r_pix: float,
    shared: dict[str, Arrays],
    vet: Callable[[Chain], None],
) -> Chain:
    path = chain_path(request.out, r_pix)
    with WriterLock(path) as lock, closing(Checkpoints(lock, request.interval)) as checkpoints:
        remove_partials(path)
        stored = request.stored_chain(r_pix)
        stages = StageCheckpoints(path, request.job, pool.stop.sheltered)
        with pool.stop.interruptible():
            chain = stored or _new_chain(request, r_pix, pool, sharing_the_mode(stages, shared))
        if not stored:
            checkpoints.save(chain)
        stages.discard()
        vet(chain)
        if request.is_met_by(chain):
            log.info("r_pix %g: %s has %d steps, and needs no more", r_pix, path, chain.steps)
            # An edit of these changes no sample. Of `source`, only the list of r_pix can differ.
            editable = "redshifts", "time_delays", "source"
            known = {key: getattr(request.job, key) for key in editable}
            if chain.finished and all(getattr(chain.job, k) == v for k, v in known.items()):
                return chain
            chain = replace(chain, job=replace(chain.job, **known), finished=True)
            checkpoints.save(chain)
            return chain
        if stored:
            log.info("r_pix %g: resuming %s at step %d", r_pix, path, chain.steps)
        warn_if_wasteful(chain.walkers, pool.size)
        chain = replace(chain, job=request.job, finished=False)
        return _advance(chain, _target(pool, chain), request, checkpoints)


def _new_chain(
    request: Request, r_pix: float, pool: Pool | BorrowedPool, checkpoint: Checkpoint
) -> Chain:
    """Make the pilot fit, or take it from a kept one, and return a chain with no steps yet."""
    job, ranks = request.job, pool.size
    stages = stages_to_reuse(request.start or find_kept_fit(job, r_pix, usual_folders(job)), r_pix)
    if FINISHED not in stages:
        log.info("r_pix %g: finding the best fit", r_pix)
    parallel_map = map_over(pool, job) if isinstance(pool, Pool) else serial_map
    posterior = fitted_after(stages, parallel_map, checkpoint, job, r_pix)
    n = len(posterior.names)
    walkers = request.walkers or job.sampler.walkers or default_walkers(n, pool.ranks_for_walkers)
    seed = job.sampler.seed if request.seed is None else request.seed
    log.info("r_pix %g: sampling %d parameters, %d walkers, %d rank(s)", r_pix, n, walkers, ranks)
    return Chain(
        path=chain_path(request.out, r_pix),
        job=job,
        r_pix=r_pix,
        seed=seed,
        moves=job.sampler.moves,
        pilot=posterior.pilot.to_arrays(),
        best_fit=posterior.start,
        covariance=posterior.covariance,
        versions=package_versions(),
        trace=empty_trace(walkers, n, seed, round(1000 * r_pix)),
        diagnostics=posterior.signs,
        best_log_prob=posterior(posterior.start),
    )


def _target(pool: Pool | BorrowedPool, chain: Chain) -> Target:
    log_posterior = pool.install(
        ResidentPosterior, chain.job, chain.r_pix, chain.pilot, str(chain.path)
    )
    evaluate = partial(pool.map, log_posterior)
    _check_same_likelihood(chain, evaluate)
    return Target.around(evaluate, chain.job, PilotState.from_arrays(chain.pilot), pool.size)


def _check_same_likelihood(chain: Chain, evaluate: Callable[[Array], list[float]]) -> None:
    """Refuse to resume a chain whose stored ln p today's code no longer reproduces.

    The job may be unchanged while a plugin, or this package, is not.
    """
    if chain.steps:
        drifts = np.abs(evaluate(chain.samples[-1, :8]) - chain.log_prob[-1, :8])
    else:
        drifts = np.abs(evaluate(chain.best_fit[None]) - np.array(chain.best_log_prob, float))
    if (drift := drifts.max()) == 0:
        return
    now, tolerance = package_versions(), chain.job.source.tolerance
    causes = [
        f"{k} was {v} and is {now.get(k)}" for k, v in chain.versions.items() if v != now.get(k)
    ]
    causes += [f"the plugin {name} may have changed" for name in chain.job.plugins]
    message = (
        f"the log-posterior of {chain.path} has changed by {drift:.2g} "
        f"({'; '.join(causes) or 'this may be another kind of processor'})"
    )
    allowed = SAMPLING.largest_change_on_resume
    if not (np.median(drifts) <= allowed and drift <= max(allowed, 2 * tolerance)):
        raise InputError(f"{message}. Undo the change, or choose another --out.")
    log.warning("%s, so the chain will not match an uninterrupted one bit for bit", message)


def _advance(chain: Chain, target: Target, request: Request, checkpoints: Checkpoints) -> Chain:
    """Step until the request is met. However that ends, every whole step is saved."""
    first, remark = chain.steps, ""
    progress = Progress(f"r_pix {chain.r_pix:g}", first, request.steps, chain.walkers)
    try:
        for step in until_done(chain.trace, target, chain.job.sampler, request.steps):
            chain = replace(chain, trace=step.trace, finished=step.last)
            remark = str(step.diagnostics or remark)
            progress.show(chain.steps, remark)
            if not step.last:
                checkpoints.offer(chain)
    finally:
        progress.close()
        if chain.steps > first:
            checkpoints.save(chain)
            log.info("r_pix %g: saved %d steps in %s", chain.r_pix, chain.steps, chain.path)
        if failed := chain.trace.failed:
            log.warning("r_pix %g: rejected %d proposals whose solve failed", chain.r_pix, failed)
    return chain
