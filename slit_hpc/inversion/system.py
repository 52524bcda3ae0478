"""The linear problem for one lens, with rows for each exposure and columns for each block.

Each exposure is y = H F s + g + B a + noise (Galan et al. 2021, Eqs. 6 and 9). Here y is the image,
F lenses the source, H blurs and bins it, and W whitens the noise. The source s and any pixelated
lens light g are blocks. The columns of B are the images of analytic components, whose few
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

# Added to the Gram matrix of unit columns, to keep nearly equal components from cancelling.
RIDGE = 1e-9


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
        """Whiten an image and remove what the analytic components can fit, which gives P W y."""
        return self.project(self._padded(self.exposure.whitening.forward(image)))

    def whiten_adjoint(self, white: Array) -> Array:
        """The image Wᵀ r, which is the adjoint of `whiten` for an r that is already projected."""
        pixels = white[: white.size - len(self.priors)]
        return self.exposure.whitening.adjoint(pixels.reshape(self.exposure.shape))

    def shared(self) -> Array:
        """The whitened and projected shared patterns P V, with a row for each pattern."""
        return np.array([self.project(self._padded(v)) for v in self.exposure.white_shared])

    def project(self, white: Array) -> Array:
        """Remove what the analytic components can fit from a whitened vector, which gives P r."""
        return white if self._basis is None else white - (self._basis @ white) @ self._basis

    def amplitudes(self, pixelated: Array) -> Array:
        """The analytic components' best amplitudes a, given the blocks' image `pixelated`."""
        if self._basis is None:
            return np.empty(0)
        left = self.exposure.whitening.forward(self.exposure.image - self.moved - pixelated)
        return (self._basis @ self._padded(left).astype(float)) @ self._mixing

    def log_normalisation(self) -> float:
        """The logarithm of the factor before exp(-χ²/2) in the probability density of the pixels.

        Each analytic amplitude must have a prior.
        """
        exposure = self.exposure
        total = exposure.whitening.log_det - exposure.mask.sum() * math.log(2 * math.pi) / 2
        if self._basis is not None:
            total += sum(np.linalg.slogdet(matrix)[1] for matrix in (self._mixing, self.priors))
        return float(total)

    def _padded(self, white: Array) -> Array:
        if not len(self.priors):
            return white.ravel()
        return np.concatenate([white.ravel(), np.zeros(len(self.priors), white.dtype)])


class Constraint(NamedTuple):
    """Whitened data that no block fits, such as where a quasar's images lie."""

    misses: Array  # the residuals, in σ
    shared: Array  # a row for each shared pattern, with what it takes from the misses


class LinearSystem:
    """The operator A and the data d of χ² = ‖d - A x‖², at one lens.

    A whitened vector runs through each exposure in turn, and then through the constraint.
    """

    def __init__(
        self,
        rows: Sequence[Rows],
        blocks: Sequence[Block],
        constraint: Constraint | None = None,
        coupled: bool = True,
    ) -> None:
        """Without `coupled`, the shared patterns stay at their mean, so that S = I."""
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
        """The first exposure, which is often the only one."""
        return self.rows[0].exposure

    @property
    def exposures(self) -> Exposures:
        """All the exposures, in the order of their rows."""
        return tuple(rows.exposure for rows in self.rows)

    @property
    def sources(self) -> list[LensedSource]:
        """The blocks that are pixelated sources."""
        return [block for block in self.blocks.values() if isinstance(block, LensedSource)]

    @property
    def source(self) -> LensedSource | None:
        """The pixelated source that the first exposure shows, if there is one."""
        return self.source_in(self.exposure)

    def source_in(self, exposure: Exposure) -> LensedSource | None:
        """The pixelated source that an exposure shows."""
        return next((source for source in self.sources if source.shows_in(exposure)), None)

    @property
    def lensing(self) -> Lensing:
        """The lensing operator F from the first exposure's source to that exposure's subpixels."""
        assert self.source is not None
        return self.source.lensing[self.exposure.name]

    def gathered(self, image: Array) -> Array:
        """Return Fᵀ y on the source's pixels, for an image y on the first exposure's pixels."""
        return self.lensing.adjoint(self.exposure.optics.shared(image))

    @property
    def fitted_pixels(self) -> int:
        """The number of fitted pixels in all the exposures together."""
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
        """The whitened model A x. Blocks that are not given count as zero."""
        return self.whiten([self.image(rows.exposure, unknowns) for rows in self.rows])

    def whiten(self, images: Sequence[Array]) -> Array:
        """The whitened vector S P W y, from an image y for each exposure."""
        return self._coupled(self._whitened(images))

    def whiten_adjoint(self, white: Array) -> list[Array]:
        """The transpose of `whiten`, as an image for each exposure, for a projected vector."""
        white = self._coupled(white)
        return [rows.whiten_adjoint(white[part]) for rows, part in self._parts]

    def add_adjoint(self, white: Array, totals: Unknowns) -> None:
        """Add Aᵀ r to the blocks that are given, for an r that is already projected."""
        white = self._coupled(white)
        for rows, part in reversed(self._parts):  # the last is still in the processor's cache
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
        """Remove what the analytic components can fit from a whitened vector, which gives P r."""
        rest = [white[-part.size :] for part in self._unfitted]
        return joined([*(rows.project(white[part]) for rows, part in self._parts), *rest])

    def shared_amplitudes(self, unknowns: Unknowns) -> Array:
        """The most probable amplitudes of the shared patterns, given the blocks' unknowns."""
        if not (self._coupling and (shared := self.exposure.shared)):
            return np.empty(0)
        fitted = self._whitened([self.image(rows.exposure, unknowns) for rows in self.rows])
        return shared.mean + self._coupling.amplitudes(self._uncoupled - fitted)

    def log_normalisation(self) -> float:
        """The logarithm of the factor before exp(-χ²/2) in the density of all the exposures'
        pixels.

        It includes the shared patterns, and leaves out the blocks' priors and any constraint.
        """
        of_rows = sum(rows.log_normalisation() for rows in self.rows)
        return of_rows + (self._coupling.log_det if self._coupling else 0)

    def _whitened(self, images: Sequence[Array]) -> Array:
        parts = (rows.whiten(image) for rows, image in zip(self.rows, images, strict=True))
        return joined([*parts, *self._unfitted])

    def _coupled(self, white: Array) -> Array:
        return self._coupling.forward(white) if self._coupling else white


class Solution(NamedTuple):
    """What a solver found. `cost` is E: ½ χ² plus the penalties, at their minimum."""

    unknowns: Unknowns
    cost: float
    iterations: int


def _orthonormaliser(vectors: Array) -> Array:
    """The matrix M that makes the rows of M @ vectors orthonormal, if they are independent."""
    gram = vectors @ vectors.T
    norms = np.sqrt(np.diag(gram))
    scale = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
    if not np.isfinite(gram).all():
        raise SolveError("an analytic component's image is not finite")
    factor = np.linalg.cholesky(gram * np.outer(scale, scale) + RIDGE * np.eye(len(gram)))
    return np.linalg.solve(factor, np.diag(scale))
