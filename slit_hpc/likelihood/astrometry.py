"""Where a quasar's images lie, as data on the lens.

Each image is traced back to the source plane. Its distance from the common source, taken through
the lens's Jacobian, is how far it lies from where the lens would put it. That source's position is
eliminated, which leaves six numbers of a quad and two of a double.

The more a lens magnifies, the further multipoles move the images, which makes any positions less
probable by a determinant. Without it, fits drift to round lenses with flat slopes. The source's own
determinant is left out, as surveys favour magnified quasars by about as much.

The image that measures the positions best constrains the lens. The others' positions only tie
their offsets to it.
"""

from typing import NamedTuple

import numpy as np

from slit_hpc.errors import SolveError
from slit_hpc.inversion.exposure import Exposures
from slit_hpc.inversion.system import Constraint
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Job
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.model.quasar import QuasarFit
from slit_hpc.operators.marginalisation import Coupling
from slit_hpc.profiles.lens import Lens
from slit_hpc.profiles.multipole_terms import multipole_terms

_LEVEL = 25.0


class Placed(NamedTuple):
    """A quasar under one lens. Multipoles are in units of their priors' sd."""

    positions: Array  # as measured, with the image's offset: a row for each
    source: Array  # the best x and y
    source_covariance: Array  # given the lens
    source_response: Array  # a row for each multipole, with how it moves `source`
    misses: Array  # whitened
    multipoles: Array  # a row for each, with what it takes from the misses
    response: Array  # of the misses, with a column for each number of `Astrometry.scatter`


class Astrometry:
    """The positions that the pilot fit measured in each of the job's images, by exposure."""

    def __init__(self, job: Job, fits: dict[str, QuasarFit]) -> None:
        assert job.quasar
        self._job, self._space, self.fits = job, ParameterSpace(job), fits
        self.name = min(fits, key=lambda name: float(np.trace(fits[name].covariance)))
        own = fits[self.name].covariance
        own = own + job.quasar.astrometric_error**2 * np.eye(len(own))
        self.whitener = _whitener(own)  # of x, y, x, y... in the best image
        self._others = {k: _whitener(own + f.covariance) for k, f in fits.items() if k != self.name}

    @classmethod
    def of(cls, job: Job, exposures: Exposures) -> "Astrometry | None":
        """None unless these are all the job's images, and a quasar has been measured in them."""
        fits = {e.name: e.point_light.fit for e in exposures if e.point_light}
        return cls(job, fits) if len(fits) == len(job.bands) else None

    def placed(self, theta: Array) -> Placed:
        """Under the lens θ."""
        values = self._space.values(theta, self.name)
        positions = self.fits[self.name].positions + values.shift
        lens = Lens(values.mass)
        beta, jacobians = lens.linearise(*positions.T)
        (a, b), (c, d) = jacobians
        with np.errstate(all="ignore"):
            inverses = np.array([[d, -b], [-c, a]]) / (a * d - b * c)
        pairs = self.whitener.reshape(-1, len(positions), 2)
        weights = np.einsum("rni,ijn->rnj", pairs, inverses)
        if not np.isfinite(weights.sum() + beta.sum()):
            raise SolveError("the lens has no finite magnification at an image of the quasar")
        terms = multipole_terms(self._job, lens)
        deflections = [positions.T - Lens((term,)).trace(*positions.T) for term in terms]
        whites = np.einsum("rnj,kjn->kr", weights, np.array([beta, *deflections]))
        common = weights.sum(axis=1)
        covariance = np.linalg.inv(common.T @ common)
        sources = whites @ common @ covariance
        left = whites - sources @ common.T
        response = weights.transpose(0, 2, 1).reshape(len(weights), -1)
        response = response - common @ covariance @ (common.T @ response)
        return Placed(positions, sources[0], covariance, -sources[1:], left[0], left[1:], response)

    def scatter(self, theta: Array) -> Array:
        """How far the images land from their mean in the source plane, in x and then in y."""
        values = self._space.values(theta, self.name)
        beta = np.array(Lens(values.mass).trace(*(self.fits[self.name].positions + values.shift).T))
        return (beta - beta.mean(axis=1, keepdims=True)).ravel()

    def misses(self, theta: Array) -> Array:
        """Whitened, with the multipoles marginalised."""
        return self.constraint(theta).misses[:-1]

    def constraint(self, theta: Array, arcs: Array | None = None) -> Constraint:
        """The misses, and a last one whose square holds the determinant.

        `arcs` is VᵀV of the multipoles' patterns in the images, with which they are then
        marginalised. Without it, that is done here.
        """
        placed = self.placed(theta)
        own, patterns = placed.misses, placed.multipoles
        if len(patterns) and arcs is None:
            own = Coupling(patterns).forward(own)
        misses = [own]
        for name, whitener in self._others.items():
            positions = self.fits[name].positions + self._space.values(theta, name).shift
            misses.append(whitener @ (positions - placed.positions).ravel())
        precision = np.eye(len(patterns)) + patterns @ patterns.T + (0 if arcs is None else arcs)
        # The constant keeps the root smooth, and its curvature slight.
        whole = np.concatenate([*misses, [np.sqrt(np.linalg.slogdet(precision)[1] + _LEVEL)]])
        return Constraint(whole, np.pad(patterns, [(0, 0), (0, whole.size - own.size)]))


def _whitener(covariance: Array) -> Array:
    return np.linalg.inv(np.linalg.cholesky(covariance))
