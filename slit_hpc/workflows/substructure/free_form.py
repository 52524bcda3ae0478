"""A correction to the potential that assumes no profile, and is sparse in starlets.

The unknowns are the starlet coefficients of its convergence, of either sign: one more linear block,
from which `Response` has eliminated the source and all else. Coefficients join one by one, for as
long as one stands above the noise, and each time all are solved for again. That is orthogonal
matching pursuit (Pati, Rezaiifar & Krishnaprasad 1993).
"""

import math
from dataclasses import dataclass

import numpy as np

from slit_hpc.likelihood.pilot_state import PilotState
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Job
from slit_hpc.operators.starlet import Starlet
from slit_hpc.parallel.pool import Pool
from slit_hpc.workflows.substructure.scores import AgainstNoise, Scores, threshold_of
from slit_hpc.workflows.substructure.templates import one_pixel

_MOST_ATOMS = 20
# The prior's rms for an atom's peak convergence. Without it, a clump is as well matched by a hole
# on another image of the same knot, which is deeper than the lens has mass to give.
_CLUMP, _HOLE = 0.5, 0.1
_PROBE = 10.0  # σ, at which an atom's response is solved for
_LOWEST_RATE = 0.5  # the false-alarm rate down to whose threshold the pursuit goes on


class Atoms:
    """At each place, the wavelet of each scale, and the smooth kernel that is left after it.

    A wavelet has no net mass, so without the kernels a single clump would need many scales.
    """

    def __init__(self, places: PixelGrid, theta_host: float) -> None:
        n = max(round(math.log2(theta_host / places.pixel_scale)), 2)
        self._starlet = Starlet(places.shape, n + 1)
        self._mixing = np.vstack(
            [np.eye(n, n + 1), np.triu(np.ones((n + 1, n + 1)))[1:]], dtype="f4"
        )
        self.shape = (2 * n, *places.shape)
        self.sizes = places.pixel_scale * 2.0 ** np.r_[:n, 1 : n + 1]  # roughly across each
        middle = self.shape[1] // 2, self.shape[2] // 2
        self.peaks = np.array([self.image((kind, *middle)).max() for kind in range(2 * n)])

    def scores(self, of_pixels: Array) -> Array:
        """Of every atom."""
        scales = self._starlet.forward(of_pixels.reshape(self.shape[1:]))
        return np.tensordot(self._mixing, scales, 1)

    def image(self, index: tuple[int, ...]) -> Array:
        """One atom's convergence."""
        scales = np.zeros((self._starlet.n_scales, *self.shape[1:]), np.float32)
        scales[:, index[1], index[2]] = self._mixing[index[0]]
        return self._starlet.adjoint(scales)


@dataclass(frozen=True, eq=False)
class FreeForm(AgainstNoise):
    """The atoms are in the order in which they joined. Any first few are a solution."""

    significance: Array  # at each place, of the atom that matches best, with its sign
    maxima: Array
    indices: Array  # a row for each atom, as `Atoms.image` takes it
    heights: Array  # its significance, once the earlier ones are fitted
    gram: Array  # tᵀ P t of those atoms, with their priors
    pulls: Array  # tᵀ P y

    def count(self, false_alarm: float) -> int:
        """Of the atoms that join before one falls short of the threshold."""
        return int(np.cumprod(self.heights > self.threshold(false_alarm)).sum())

    def is_unfinished(self, false_alarm: float) -> bool:
        """Whether more atoms might have joined."""
        return self.count(false_alarm) == _MOST_ATOMS

    def amplitudes(self, count: int) -> Array:
        """Of the first so many, fitted together."""
        return np.linalg.solve(self.gram[:count, :count], self.pulls[:count])


def free_form(
    pool: Pool, job: Job, pilot: PilotState, places: PixelGrid, theta_host: float, draws: int
) -> FreeForm:
    """On the master, with at least so many draws."""
    scores = Scores(pool, job, pilot, places, [one_pixel(places)], draws)
    atoms = Atoms(places, theta_host)
    sd = scores.sd(atoms.scores)
    up, down = (1 / np.hypot(sd, atoms.peaks[:, None, None] / rms) for rms in (_CLUMP, _HOLE))

    def heights_of(own: Array) -> Array:
        """√Δχ² of each atom, with its prior's charge."""
        return np.maximum(own * up, -own * down)

    maxima = np.array([heights_of(atoms.scores(own)).max() for own in scores.drawn], float)
    left = real = atoms.scores(scores.real)
    found = heights_of(real)
    signed = np.take_along_axis(np.copysign(found, real), found.argmax(axis=0)[None], 0)[0]
    indices, heights, answers = np.empty((0, 3), int), list[float](), list[Array]()
    gram, pulls, priors = np.empty((0, 0)), np.empty(0), list[float]()
    lowest = threshold_of(maxima, _LOWEST_RATE)
    while len(heights) < _MOST_ATOMS:
        found = heights_of(left)
        found[*indices.T] = 0
        best = tuple(map(int, np.unravel_index(found.argmax(), found.shape)))
        if found[best] <= lowest:
            break
        heights.append(float(found[best]))
        priors.append((atoms.peaks[best[0]] / (_CLUMP if left[best] > 0 else _HOLE)) ** 2)
        indices, amount = np.vstack([indices, best]), _PROBE / sd[best]
        answers.append(atoms.scores(scores.of(amount * atoms.image(best).reshape(1, -1))) / amount)
        gram = np.array([answer[*indices.T] for answer in answers], float).T + np.diag(priors)
        pulls = real[*indices.T].astype(float)
        left = real - np.tensordot(np.linalg.solve(gram, pulls), answers, 1)
    return FreeForm(signed, maxima, indices, np.array(heights), gram, pulls)
