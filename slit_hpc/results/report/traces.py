"""The walkers' paths, with one column for each r_pix."""

import math
from collections.abc import Sequence

import numpy as np

from slit_hpc.results.combination import Combination
from slit_hpc.results.labels import axis_labels
from slit_hpc.results.report.style import (
    PAGE_WIDTH,
    TRUTH,
    StyledFigure,
    colour,
    in_style,
    r_pix_label,
)

_MOST_STEPS = 600  # that are drawn of each chain
_MOST_WALKERS = 32  # that are drawn of each chain


@in_style
def trace_figure(run: Combination, names: Sequence[str]) -> StyledFigure:
    """Draw the named parameters and the log-posterior against the step, with the burn-in shaded."""
    labels = [*axis_labels(names), r"$\Delta\ln p$"]
    columns = [run.names.index(name) for name in names]
    figure = StyledFigure((PAGE_WIDTH, height := 0.7 + 0.8 * len(labels)))
    figure.subplots_adjust(1 / PAGE_WIDTH, 0.45 / height, 0.98, 1 - 0.25 / height, 0.06, 0.12)
    grid = figure.subplots(len(labels), len(run.parts), sharex="col", sharey="row", squeeze=False)
    for index, (part, stack) in enumerate(zip(run.parts, grid.T, strict=True)):
        chain = part.chain
        steps = np.arange(0, chain.steps, math.ceil(chain.steps / _MOST_STEPS))
        # Walkers are chosen by rank in log-posterior, so that a stranded one is always shown.
        ranked = np.argsort(chain.log_prob[-1])[:: math.ceil(chain.walkers / _MOST_WALKERS)]
        shown = np.ix_(steps, ranked)
        paths = [chain.samples[..., column][shown] for column in columns]
        paths.append(chain.log_prob[shown] - chain.log_prob.max())
        for axes, path in zip(stack, paths, strict=True):
            axes.plot(steps, path, color=colour(index), linewidth=0.3, alpha=0.4, rasterized=True)
            axes.axvspan(0, part.diagnostics.burn_in, color="0.88", linewidth=0)
            axes.margins(x=0)
        for axes, name in zip(stack, names, strict=False):
            if name in run.truth:
                axes.axhline(run.truth[name], color=TRUTH, linewidth=0.6, linestyle="--")
        stack[0].set_title(r_pix_label(part.r_pix))
        stack[-1].set_xlabel("step")
    for axes, label in zip(grid[:, 0], labels, strict=True):
        axes.set_ylabel(label.replace(" [", "\n["))
    figure.align_ylabels()
    return figure
