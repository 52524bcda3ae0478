"""The log-posterior that each rank keeps, so that only θ and the result travel.

Workers import no more than this module needs, which spares them emcee, h5py and astropy.
"""

import math
from collections.abc import Mapping

from slit_hpc.errors import SolveError
from slit_hpc.inference.posterior import Posterior, stored_posterior
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Job


def or_nan(posterior: Posterior, theta: Array) -> float:
    """The log-posterior, or NaN where its solve fails, which a sampler rejects and counts."""
    try:
        return float(posterior(theta))
    except SolveError:
        return math.nan


class ResidentPosterior:
    """Built from a stored pilot state. It names the θ of a fault."""

    def __init__(
        self, job: Job, r_pix: float, pilot: Mapping[str, Array], name: str = "a chain"
    ) -> None:
        self._posterior = stored_posterior(job, r_pix, pilot, name)
        self._label = "θ = (" + ", ".join(f"{name} = %r" for name in job.free()) + ")"

    def __call__(self, theta: Array) -> float:
        return or_nan(self._posterior, theta)

    def describe(self, theta: Array) -> str:
        return "the proposal " + self._label % tuple(theta.tolist())
