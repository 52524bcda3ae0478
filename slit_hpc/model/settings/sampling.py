"""The constants that decide when a chain has converged, and how far it may leave its pilot fit."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SamplingLimits:
    """The fixed rules of sampling. A job's `[sampler]` table holds those that a user chooses."""

    least_autocorrelation_times: int = 20
    """The least length of a converged chain after its burn-in, in autocorrelation times. A shorter
    chain cannot measure its own autocorrelation time."""

    largest_drift: float = 1.01
    """The largest R-hat of a converged chain between the earlier and the later half of its steps,
    with all walkers pooled. Above it, the ensemble is still moving or spreading."""

    largest_r_hat: float = 1.1
    """The largest R-hat between the walkers of a converged chain (Gelman & Rubin 1992). Walkers
    that are each 20 autocorrelation times long give about 1.05 by chance."""

    burn_in_divisor: int = 5
    """The burn-in is the number of steps divided by this. It can be short, because the walkers
    start from the Gaussian about the best fit."""

    long_burn_in_divisor: int = 2
    """The divisor that takes the place of `burn_in_divisor` if the chain still drifts after the
    shorter burn-in."""

    lively_moves: int = 20
    """A walker that never moves in the later half of a chain counts as stranded, and is left out,
    if the median walker has made at least this many moves there. With fewer it may be chance."""

    sunk_margin: float = 8
    """A walker also counts as stranded if the upper quartile of its ln p lies far below the median
    of all walkers. This is the fixed part of that distance, in ln p."""

    sunk_gaps: float = 10
    """The rest of the distance at which a walker has sunk, in units of the gap between the 30th
    percentile and the median of ln p. It lets a wide posterior keep its tails."""

    most_guided_parameters: int = 40
    """With more free parameters than this, guided moves give way to mixed ones, because fitting
    their density would cost more time than it saves."""

    least_frame_match: float = 0.99
    """A lens whose rays match those of the pilot fit less well than this, on a scale on which 1 is
    perfect, pays an upper bound on the rise of the source's determinant. Without that it could
    spread the source over more of the image, and fit noise. Bright arcs stay above this match, and
    for them the bound would be far too high."""

    free_distance: float = 2.0
    """The distance from the best fit beyond which any lens pays for its determinant, in units of
    the posterior's edge (`Adjustment.edges`). At a smaller distance the charge would cut into the
    true tails of a posterior from faint arcs."""

    largest_change_on_resume: float = 0.05
    """The most by which a chain's stored ln p may typically have changed when it is resumed. On
    another kind of processor a few solves stop at another iteration, and differ by their tolerance.
    A larger change means that the likelihood is no longer the same."""

    largest_change_on_reopening: float = 1.0
    """The most by which a chain's stored ln p may have changed for its stored weights to be trusted
    in pictures. It is more than another processor or the solver's tolerance can explain."""


SAMPLING = SamplingLimits()
