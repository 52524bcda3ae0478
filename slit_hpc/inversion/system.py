"""The linear problem for one lens: exposures by blocks.

Each exposure is y = H F s + g + B a + noise (Galan et al. 2021, Eqs. 6 and 9). The source s and any
pixelated lens light g are blocks. The columns of B are the images of analytic components, whose few
amplitudes a are eliminated: P removes whatever W B can fit. With x for the blocks' unknowns,

    χ² = ‖d - A x‖²,    d = P W y,    A x = P W (H F s + g).

A Gaussian prior on the amplitudes adds more data after the pixels: that R a is 0, with unit noise.

Patterns V that all exposures share, such as those of the mass's multipoles, are marginalised last:
d and A gain the factor S = (I + P V Vᵀ P)^(-1/2).
"""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from slit_hpc.errors import SolveError
from slit_hpc.inversion.blocks import Block, LensedSource
from slit_hpc.inversion.exposure import Exposure, Exposures, fitted_pixels
from slit_hpc.model.arrays import Array, joined
from slit_hpc.operators.lensing import Lensing
from slit_hpc.operators.marginalisation import Coupling

Unknowns = Mapping[str, Array]  # by block

RIDGE = 1e-9  # on columns of unit norm: keeps nearly equal components from cancelling


class Rows:
    """One exposure's rows of the system. Whitened images are flat."""

    def __init__(
        self,
        exposure: Exposure,
        columns: Array | None = None,
        priors: Array | None = None,
        moved: Array | None = None,
    ) -> None:
        """`columns` is B, as a stack of images that are already convolved with the PSF.

        `priors` is R, with a column for each of them. `moved` is what the exposure's fixed light
        gains at this lens, which the data lose.
        """
        self.exposure, self.columns = exposure, columns
        self.moved: Array | float = 0.0 if moved is None else moved
        self.priors = np.empty((0, 0)) if priors is None else priors
        self.data = self._padded(exposure.white_data)
        if moved is not None:
            self.data = self.data - self._padded(exposure.whitening.forward(moved))
        self._basis: Array | None = None
        if columns is not None:
            white = np.array([exposure.whitening.forward(c).ravel() for c in columns], float)
            white = np.hstack([white, self.priors.T]) if len(self.priors) else white
            self._mixing = _orthonormaliser(white)
            basis = self._mixing @ white
            # In float64, as the lens galaxy can be very bright.
            self.data = (self.data - (basis @ self.data) @ basis).astype(exposure.dtype)
            self._basis = basis.astype(exposure.dtype)

    def whiten(self, image: Array) -> Array:
        """P W y."""
        return self.project(self._padded(self.exposure.whitening.forward(image)))

    def whiten_adjoint(self, white: Array) -> Array:
        """Wᵀ r, which is the adjoint of `whiten` for an r that is already projected."""
        pixels = white[: white.size - len(self.priors)]
        return self.exposure.whitening.adjoint(pixels.reshape(self.exposure.shape))

    def shared(self) -> Array:
        """P V, with a row for each pattern."""
        return np.array([self.project(self._padded(v)) for v in self.exposure.white_shared])

    def project(self, white: Array) -> Array:
        """P r."""
        return white if self._basis is None else white - (self._basis @ white) @ self._basis

    def amplitudes(self, pixelated: Array) -> Array:
        """The best a, given the blocks' image."""
        if self._basis is None:
            return np.empty(0)
        left = self.exposure.whitening.forward(self.exposure.image - self.moved - pixelated)
        return (self._basis @ self._padded(left).astype(float)) @ self._mixing

    def log_normalisation(self) -> float:
        """The factor before exp(-χ²/2) in the pixels' density. Each amplitude must have a prior."""
        exposure = self.exposure
        total = exposure.whitening.log_det - exposure.mask.sum() * math.log(2 * math.pi) / 2
        if self._basis is not None:
            total += sum(np.linalg.slogdet(own)[1] for own in (self._mixing, self.priors))
        return float(total)

    def _padded(self, white: Array) -> Array:
        if not len(self.priors):
            return white.ravel()
        return np.concatenate([white.ravel(), np.zeros(len(self.priors), white.dtype)])


class Constraint(NamedTuple):
    """Whitened data that no block fits, such as where a quasar's images lie."""

    misses: Array
    shared: Array  # a row for each shared pattern, with what it takes from the misses


class LinearSystem:
    """A and d. A whitened vector runs through each exposure in turn, and then the constraint."""

    def __init__(
        self,
        rows: Sequence[Rows],
        blocks: Sequence[Block],
        constraint: Constraint | None = None,
        coupled: bool = True,
    ) -> None:
        """If it is not `coupled`, S is left out, and the shared patterns stay at their mean."""
        self.rows, self.blocks = tuple(rows), {block.name: block for block in blocks}
        assert len(self.blocks) == len(blocks), "two blocks have one name"
        self.dtype, self.constraint = rows[0].exposure.dtype, constraint
        ends = np.cumsum([0, *(r.data.size for r in rows)]).tolist()
        self._parts = [(r, slice(*span)) for r, span in zip(rows, pairwise(ends), strict=True)]
        misses = [constraint.misses.astype(self.dtype)] if constraint else []
        self._unfitted = [np.zeros_like(part) for part in misses]
        self._uncoupled = joined([*(r.data for r in rows), *misses])
        self._coupling: Coupling | None = None
        self.patterns: Array = np.empty((0, self._uncoupled.size), self.dtype)  # P V, in rows
        if shared := rows[0].exposure.shared:
            parts = [*(r.shared() for r in rows), *([constraint.shared] if constraint else [])]
            self.patterns = np.concatenate(parts, axis=1, dtype=self.dtype)
            self._coupling = Coupling(self.patterns) if coupled else None
            self._uncoupled = self._uncoupled - shared.mean.astype(self.dtype) @ self.patterns
        self.data = self._coupled(self._uncoupled)

    @property
    def exposure(self) -> Exposure:
        """The first one."""
        return self.rows[0].exposure

    @property
    def exposures(self) -> Exposures:
        """All of them."""
        return tuple(rows.exposure for rows in self.rows)

    @property
    def sources(self) -> list[LensedSource]:
        """The pixelated ones."""
        return [block for block in self.blocks.values() if isinstance(block, LensedSource)]

    @property
    def source(self) -> LensedSource | None:
        """That of the first exposure."""
        return self.source_in(self.exposure)

    def source_in(self, exposure: Exposure) -> LensedSource | None:
        """The pixelated source that an exposure shows."""
        return next((source for source in self.sources if source.shows_in(exposure)), None)

    @property
    def lensing(self) -> Lensing:
        """F, from that source to the first exposure's subpixels."""
        assert self.source is not None
        return self.source.lensing[self.exposure.name]

    def gathered(self, image: Array) -> Array:
        """Fᵀ y, for an image on that exposure's whole pixels."""
        return self.lensing.adjoint(self.exposure.optics.shared(image))

    @property
    def fitted_pixels(self) -> int:
        """Of all exposures."""
        return fitted_pixels(self.exposures)

    def image(self, exposure: Exposure, unknowns: Unknowns) -> Array:
        """The light that the given blocks add to one exposure."""
        total = None
        for name, x in unknowns.items():
            if (block := self.blocks[name]).shows_in(exposure):
                part = block.forward(exposure, x)
                total = part if total is None else total + part
        return np.zeros(exposure.shape, self.dtype) if total is None else total

    def forward(self, unknowns: Unknowns) -> Array:
        """A x, where the blocks that are not given are zero."""
        return self.whiten([self.image(rows.exposure, unknowns) for rows in self.rows])

    def whiten(self, images: Sequence[Array]) -> Array:
        """S P W y, from an image for each exposure."""
        return self._coupled(self._whitened(images))

    def whiten_adjoint(self, white: Array) -> list[Array]:
        """Its transpose, for an r that is already projected."""
        white = self._coupled(white)
        return [rows.whiten_adjoint(white[part]) for rows, part in self._parts]

    def add_adjoint(self, white: Array, totals: Unknowns) -> None:
        """Add Aᵀ r to the blocks that are given, for an r that is already projected."""
        white = self._coupled(white)
        for rows, part in reversed(self._parts):  # `forward` has left the last in the cache
            image = rows.whiten_adjoint(white[part])
            for name, total in totals.items():
                if self.blocks[name].shows_in(rows.exposure):
                    self.blocks[name].add_adjoint(rows.exposure, image, total)

    def adjoint(self, white: Array, name: str) -> Array:
        """One block's part of Aᵀ r, for an r that is already projected."""
        total = np.zeros(self.blocks[name].shape, self.dtype)
        self.add_adjoint(white, {name: total})
        return total

    def project(self, white: Array) -> Array:
        """P r."""
        rest = [white[-part.size :] for part in self._unfitted]
        return joined([*(rows.project(white[part]) for rows, part in self._parts), *rest])

    def shared_amplitudes(self, unknowns: Unknowns) -> Array:
        """The most probable ones, given the blocks."""
        if not (self._coupling and (shared := self.exposure.shared)):
            return np.empty(0)
        fitted = self._whitened([self.image(rows.exposure, unknowns) for rows in self.rows])
        return shared.mean + self._coupling.amplitudes(self._uncoupled - fitted)

    def log_normalisation(self) -> float:
        """That of all rows, with the shared patterns. It leaves out the blocks and a constraint."""
        own = sum(rows.log_normalisation() for rows in self.rows)
        return own + (self._coupling.log_det if self._coupling else 0)

    def _whitened(self, images: Sequence[Array]) -> Array:
        parts = (rows.whiten(image) for rows, image in zip(self.rows, images, strict=True))
        return joined([*parts, *self._unfitted])

    def _coupled(self, white: Array) -> Array:
        return self._coupling.forward(white) if self._coupling else white


class Solution(NamedTuple):
    """What a solver found. `cost` is minus the log-likelihood, up to a constant."""

    unknowns: Unknowns
    cost: float
    iterations: int


def _orthonormaliser(vectors: Array) -> Array:
    """M such that the rows of M @ vectors are orthonormal, as far as they are independent."""
    gram = vectors @ vectors.T
    norms = np.sqrt(np.diag(gram))
    scale = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
    if not np.isfinite(gram).all():
        raise SolveError("an analytic component's image is not finite")
    factor = np.linalg.cholesky(gram * np.outer(scale, scale) + RIDGE * np.eye(len(gram)))
    return np.linalg.solve(factor, np.diag(scale))
