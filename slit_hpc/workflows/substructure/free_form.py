"""A correction to the potential that assumes no profile, and is sparse in starlets.

The unknowns are the starlet coefficients of its convergence, of either sign: one more linear block,
from which `Response` has eliminated the source and all else. Coefficients join one by one, for as
long as one stands above the noise, and each time all are solved for again. That is orthogonal
matching pursuit (Pati, Rezaiifar & Krishnaprasad 1993), in which the map of one coefficient is
called an atom. The threshold comes from draws of the noise, over all scales, places and both signs.
"""

import math
from dataclasses import dataclass

import numpy as np

from slit_hpc.likelihood.pilot_state import PilotState
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Job
from slit_hpc.model.settings.scan import SCAN
from slit_hpc.operators.starlet import Starlet
from slit_hpc.parallel.pool import Pool
from slit_hpc.workflows.substructure.scores import AgainstNoise, Scores, threshold_of
from slit_hpc.workflows.substructure.templates import one_pixel

_PROBE_SIGNIFICANCE = 10.0  # the significance, in σ, at which the response to an atom is solved for


class Atoms:
    """The maps of convergence from which a correction is built, from a pixel to about θ_E across.

    At each place and scale there is the wavelet, and the smooth kernel that is left after it. A
    wavelet has no net mass, so without the kernels a single clump would need many scales.
    """

    def __init__(self, places: PixelGrid, theta_host: float) -> None:
        n = max(round(math.log2(theta_host / places.pixel_scale)), 2)
        self._starlet = Starlet(places.shape, n + 1)
        self._mixing = np.vstack(
            [np.eye(n, n + 1), np.triu(np.ones((n + 1, n + 1)))[1:]], dtype="f4"
        )
        self.shape = (2 * n, *places.shape)
        self.sizes = places.pixel_scale * 2.0 ** np.r_[:n, 1 : n + 1]  # rough widths, in arcseconds
        middle = self.shape[1] // 2, self.shape[2] // 2
        self.peaks = np.array([self.image((kind, *middle)).max() for kind in range(2 * n)])

    def scores(self, pixel_scores: Array) -> Array:
        """The score of every atom, shape (kinds, rows, columns), from those of single pixels."""
        scales = self._starlet.forward(pixel_scores.reshape(self.shape[1:]))
        return np.tensordot(self._mixing, scales, 1)

    def image(self, index: tuple[int, ...]) -> Array:
        """The convergence of the atom with the index (kind, row, column), on the map's grid."""
        scales = np.zeros((self._starlet.n_scales, *self.shape[1:]), np.float32)
        scales[:, index[1], index[2]] = self._mixing[index[0]]
        return self._starlet.adjoint(scales)


@dataclass(frozen=True, eq=False)
class FreeForm(AgainstNoise):
    """The atoms of a free-form correction, in the order in which they joined it.

    The first few, however many, are a solution of their own, so one result serves any threshold.
    """

    significance: Array  # at each place, of the atom that matches best, with its sign
    maxima: Array  # the highest significance of any atom, for each draw of the noise
    indices: Array  # a row for each atom, as `Atoms.image` takes it
    heights: Array  # each atom's significance, once the earlier ones are fitted
    gram: Array  # tᵀ P t of the atoms, with their priors; `response` defines t and P
    pulls: Array  # tᵀ P y of each atom

    def count(self, false_alarm: float) -> int:
        """The number of atoms that join before one falls short of the threshold."""
        return int(np.cumprod(self.heights > self.threshold(false_alarm)).sum())

    def is_unfinished(self, false_alarm: float) -> bool:
        """Whether the pursuit stopped at its limit, so that more atoms might have joined."""
        return self.count(false_alarm) == SCAN.max_coefficients

    def amplitudes(self, count: int) -> Array:
        """The amplitudes of the first `count` atoms, when they are fitted together."""
        return np.linalg.solve(self.gram[:count, :count], self.pulls[:count])


def free_form(
    pool: Pool, job: Job, pilot: PilotState, places: PixelGrid, theta_host: float, draws: int
) -> FreeForm:
    """Build a correction atom by atom, with a threshold from at least `draws` draws of the noise.

    Call this on the pool's master.
    """
    scores = Scores(pool, job, pilot, places, [one_pixel(places)], draws)
    atoms = Atoms(places, theta_host)
    sd = scores.sd(atoms.scores)
    clump_rms, hole_rms = SCAN.clump_convergence_rms, SCAN.hole_convergence_rms
    up, down = (1 / np.hypot(sd, atoms.peaks[:, None, None] / rms) for rms in (clump_rms, hole_rms))

    def heights_of(atom_scores: Array) -> Array:
        """The significance √Δχ² of each atom, less what the prior on its amplitude costs."""
        return np.maximum(atom_scores * up, -atom_scores * down)

    maxima = np.array([heights_of(atoms.scores(drawn)).max() for drawn in scores.drawn], float)
    left = real = atoms.scores(scores.real)
    candidates = heights_of(real)
    signed = np.take_along_axis(np.copysign(candidates, real), candidates.argmax(axis=0)[None], 0)[
        0
    ]
    indices, heights, answers = np.empty((0, 3), int), list[float](), list[Array]()
    gram, pulls, priors = np.empty((0, 0)), np.empty(0), list[float]()
    # The pursuit goes down to the lowest threshold allowed, so that it serves any false-alarm rate.
    lowest = threshold_of(maxima, max(SCAN.false_alarm_range))
    while len(heights) < SCAN.max_coefficients:
        candidates = heights_of(left)
        candidates[*indices.T] = 0
        best = tuple(map(int, np.unravel_index(candidates.argmax(), candidates.shape)))
        if candidates[best] <= lowest:
            break
        heights.append(float(candidates[best]))
        priors.append((atoms.peaks[best[0]] / (clump_rms if left[best] > 0 else hole_rms)) ** 2)
        indices, amount = np.vstack([indices, best]), _PROBE_SIGNIFICANCE / sd[best]
        answers.append(atoms.scores(scores.of(amount * atoms.image(best).reshape(1, -1))) / amount)
        gram = np.array([answer[*indices.T] for answer in answers], float).T + np.diag(priors)
        pulls = real[*indices.T].astype(float)
        left = real - np.tensordot(np.linalg.solve(gram, pulls), answers, 1)
    return FreeForm(signed, maxima, indices, np.array(heights), gram, pulls)
