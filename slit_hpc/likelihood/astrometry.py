"""The positions of a quasar's images, as data on the lens.

Each image is traced back to the source plane. Its distance from the common source, taken through
the lens's Jacobian, is its miss: how far it lies from where the lens would put it. The source's
position is eliminated, which leaves six numbers of a quad and two of a double.

The more a lens magnifies, the further multipoles move the images, which makes any given positions
less probable by a determinant. Without that term, fits drift to round lenses with flat slopes. The
determinant of the source's position is left out, as surveys favour magnified quasars by about as
much.

Among several bands, the one that measures the positions best constrains the lens. The positions in
the other bands only tie those bands' offsets to it.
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

_LOG_DETERMINANT_FLOOR = 25.0  # added to ln det before its square root is taken


class QuasarPlacement(NamedTuple):
    """A quasar's n images and its source under one lens.

    Positions are in arcseconds, and the k multipoles' amplitudes in units of their priors' sd.
    """

    positions: Array  # (n, 2): the measured x and y, with the band's offset added
    source: Array  # the x and y in the source plane that fit best
    source_covariance: Array  # (2, 2): the covariance of `source`, if the lens is known
    source_response: Array  # (k, 2): how each multipole moves `source`
    misses: Array  # (2n,): the whitened misses of the positions
    multipoles: Array  # (k, 2n): what each multipole takes from the misses
    response: Array  # (2n, 2n): the misses' derivatives in each number of `Astrometry.scatter`


class Astrometry:
    """The likelihood of a quasar's positions, from `fits`, its measurement in each exposure.

    `name` is the exposure that measures the positions best.
    """

    def __init__(self, job: Job, fits: dict[str, QuasarFit]) -> None:
        assert job.quasar
        self._job, self._space, self.fits = job, ParameterSpace(job), fits
        self.name = min(fits, key=lambda name: float(np.trace(fits[name].covariance)))
        covariance = fits[self.name].covariance
        covariance = covariance + job.quasar.astrometric_error**2 * np.eye(len(covariance))
        self.whitener = _whitener(covariance)  # of x, y, x, y... in that exposure
        self._others = {
            k: _whitener(covariance + f.covariance) for k, f in fits.items() if k != self.name
        }

    @classmethod
    def of(cls, job: Job, exposures: Exposures) -> "Astrometry | None":
        """The job's astrometry, or None unless a quasar has been measured in every band."""
        fits = {e.name: e.point_light.fit for e in exposures if e.point_light}
        return cls(job, fits) if len(fits) == len(job.bands) else None

    def placed(self, theta: Array) -> QuasarPlacement:
        """The quasar's source, and the misses of its images, under the lens θ."""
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
        unexplained = whites - sources @ common.T
        response = weights.transpose(0, 2, 1).reshape(len(weights), -1)
        response = response - common @ covariance @ (common.T @ response)
        return QuasarPlacement(
            positions,
            sources[0],
            covariance,
            -sources[1:],
            unexplained[0],
            unexplained[1:],
            response,
        )

    def scatter(self, theta: Array) -> Array:
        """The arcseconds by which the traced images miss their mean: every x, and then every y."""
        values = self._space.values(theta, self.name)
        beta = np.array(Lens(values.mass).trace(*(self.fits[self.name].positions + values.shift).T))
        return (beta - beta.mean(axis=1, keepdims=True)).ravel()

    def misses(self, theta: Array) -> Array:
        """The whitened misses of the positions in all bands, with the multipoles marginalised."""
        return self.constraint(theta).misses[:-1]

    def constraint(self, theta: Array, arcs: Array | None = None) -> Constraint:
        """The misses as rows of the linear system, and a last row whose square holds ln det.

        `arcs` is VᵀV, where V holds the multipoles' whitened patterns in the pixels. With it, the
        linear system marginalises the multipoles over the pixels and the positions together.
        Without it, they are marginalised here, over the positions alone.
        """
        placed = self.placed(theta)
        best_band, patterns = placed.misses, placed.multipoles
        if len(patterns) and arcs is None:
            best_band = Coupling(patterns).forward(best_band)
        misses = [best_band]
        for name, whitener in self._others.items():
            positions = self.fits[name].positions + self._space.values(theta, name).shift
            misses.append(whitener @ (positions - placed.positions).ravel())
        precision = np.eye(len(patterns)) + patterns @ patterns.T + (0 if arcs is None else arcs)
        # The added constant keeps the square root smooth, and its curvature slight.
        whole = np.concatenate(
            [*misses, [np.sqrt(np.linalg.slogdet(precision)[1] + _LOG_DETERMINANT_FLOOR)]]
        )
        return Constraint(whole, np.pad(patterns, [(0, 0), (0, whole.size - best_band.size)]))


def _whitener(covariance: Array) -> Array:
    return np.linalg.inv(np.linalg.cholesky(covariance))
