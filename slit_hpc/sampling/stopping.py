"""The rule by which a chain ends, which both `sample` and `calibrate` follow."""

from collections.abc import Iterator
from typing import NamedTuple

from slit_hpc.model.chain import Trace
from slit_hpc.model.job_tables import SamplerSettings
from slit_hpc.sampling.convergence import Convergence, diagnose, is_check_step
from slit_hpc.sampling.sampler import Target, extend


class Step(NamedTuple):
    """A chain after one more step."""

    trace: Trace
    diagnostics: Convergence | None  # only at the steps where convergence is judged
    last: bool  # whether the chain ends here


def until_done(
    trace: Trace, target: Target, settings: SamplerSettings, steps: int | None = None
) -> Iterator[Step]:
    """Extend a chain to `steps` in all, or else until it converges or reaches `max_steps`."""

    def may_end(count: int) -> bool:
        return count >= (steps or settings.max_steps) or (steps is None and is_check_step(count))

    for longer in extend(trace, target, settings.moves, may_end):
        count, diagnostics = len(longer.samples), None
        if steps is None and is_check_step(count):
            diagnostics = diagnose(longer.samples, longer.log_prob, settings.target_ess)
        last = count >= (steps or settings.max_steps) or bool(diagnostics and diagnostics.converged)
        yield Step(longer, diagnostics, last)
        if last:
            return
