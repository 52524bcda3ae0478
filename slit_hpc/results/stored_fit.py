"""The best fit that a chain holds, brought back for its grade and its pictures."""

import logging
from contextlib import suppress
from functools import cached_property

from slit_hpc.errors import SlitError
from slit_hpc.likelihood.pilot_state import PilotState
from slit_hpc.model.chain import Chain
from slit_hpc.model.diagnostics import JointDiagnostics
from slit_hpc.model.settings.sampling import SAMPLING
from slit_hpc.sampling.posterior import (
    Posterior,
    relearnt_posterior,
    stored_pilot,
    stored_posterior,
)
from slit_hpc.version import LIKELIHOOD

log = logging.getLogger(__name__)


class StoredFit:
    """The pilot fit of a chain. Nothing is solved until a picture or a diagnostic needs it."""

    def __init__(self, chain: Chain) -> None:
        self.chain, self.job, self.r_pix = chain, chain.job, chain.r_pix
        self.start = chain.best_fit

    @cached_property
    def pilot(self) -> PilotState:
        """The frozen state, as it was stored."""
        return stored_pilot(self.job, self.chain.pilot, str(self.chain.path))

    @property
    def signs(self) -> JointDiagnostics:
        """The diagnostics of the best fit. They are measured if the chain does not store them."""
        return self.chain.diagnostics or self.posterior.signs

    @property
    def posterior(self) -> Posterior:
        """The log-posterior from the stored pixels and weights, which draws the source at any θ."""
        return self._reopened[0]

    @property
    def is_relearnt(self) -> bool:
        """Whether the stored weights no longer suit the solver, and `posterior` has new ones."""
        return self._reopened[1]

    @cached_property
    def _reopened(self) -> tuple[Posterior, bool]:
        chain = self.chain
        stored = chain.job, chain.r_pix, chain.pilot, str(chain.path)
        allowed = SAMPLING.largest_change_on_reopening
        if chain.likelihood == LIKELIHOOD:
            if (change := self._change(posterior := stored_posterior(*stored))) > allowed:
                log.warning(
                    "the log-posterior of %s has changed by %.2g since it was sampled, so the "
                    "pictures may not be the chain's. Was a plugin or the file changed?",
                    *(chain.path, change),
                )
            return posterior, False
        with suppress(SlitError):
            if self._change(posterior := stored_posterior(*stored)) <= allowed:
                return posterior, False
        return relearnt_posterior(chain), True

    def _change(self, posterior: Posterior) -> float:
        """Return how far today's ln p lies from the stored one, at the first walker's last step."""
        return abs(posterior(self.chain.samples[-1, 0]) - self.chain.log_prob[-1, 0])
