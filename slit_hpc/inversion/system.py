"""The linear problem for one lens: exposures by blocks.

Each exposure is y = H F s + g + B a + noise (Galan et al. 2021, Eqs. 6 and 9). The source s and any
pixelated lens light g are blocks. The columns of B are the images of analytic components, whose few
amplitudes a are eliminated: P removes whatever W B can fit. With x for the blocks' unknowns,

    χ² = ‖d - A x‖²,    d = P W y,    A x = P W (H F s + g).

A Gaussian prior on the amplitudes adds more data after the pixels: that R a is 0, with unit noise.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from slit_hpc.errors import SolveError
from slit_hpc.inversion.blocks import Block, LensedSource
from slit_hpc.inversion.exposure import Exposure
from slit_hpc.model.arrays import Array
from slit_hpc.operators.lensing import Lensing

Unknowns = Mapping[str, Array]  # by block

RIDGE = 1e-9  # on columns of unit norm: keeps nearly equal components from cancelling


class Rows:
    """One exposure's rows of the system. Whitened images are flat."""

    def __init__(
        self, exposure: Exposure, columns: Array | None = None, priors: Array | None = None
    ) -> None:
        """`columns` is B, as a stack of images that are already convolved with the PSF.

        `priors` is R, with a column for each of them.
        """
        self.exposure, self.columns = exposure, columns
        self.priors = np.empty((0, 0)) if priors is None else priors
        self.data = self._padded(exposure.white_data)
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

    def project(self, white: Array) -> Array:
        """P r."""
        return white if self._basis is None else white - (self._basis @ white) @ self._basis

    def amplitudes(self, pixelated: Array) -> Array:
        """The best a, given the blocks' image."""
        if self._basis is None:
            return np.empty(0)
        left = self.exposure.whitening.forward(self.exposure.image - pixelated)
        return (self._basis @ self._padded(left).astype(float)) @ self._mixing

    def _padded(self, white: Array) -> Array:
        if not len(self.priors):
            return white.ravel()
        return np.concatenate([white.ravel(), np.zeros(len(self.priors), white.dtype)])


class LinearSystem:
    """A and d. A whitened vector runs through the pixels of each exposure in turn."""

    def __init__(self, rows: Sequence[Rows], blocks: Sequence[Block]) -> None:
        self.rows, self.blocks = tuple(rows), {block.name: block for block in blocks}
        self.dtype = rows[0].exposure.dtype
        self.data = _joined([r.data for r in rows])
        ends = np.cumsum([0, *(r.data.size for r in rows)]).tolist()
        self._parts = [(r, slice(*span)) for r, span in zip(rows, pairwise(ends), strict=True)]

    @property
    def exposure(self) -> Exposure:
        """The first one."""
        return self.rows[0].exposure

    @property
    def source(self) -> LensedSource | None:
        """The first pixelated source."""
        return next((b for b in self.blocks.values() if isinstance(b, LensedSource)), None)

    @property
    def lensing(self) -> Lensing:
        """F, from that source to the first exposure's subpixels."""
        assert self.source is not None
        return self.source.lensing[self.exposure.name]

    def gathered(self, image: Array) -> Array:
        """Fᵀ y, for an image on whole pixels."""
        return self.lensing.adjoint(self.exposure.optics.shared(image))

    @property
    def fitted_pixels(self) -> int:
        """Of all exposures."""
        return sum(int(r.exposure.mask.sum()) for r in self.rows)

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
        if len(self.rows) == 1:  # the usual case, in the solvers' innermost loop
            rows = self.rows[0]
            return rows.whiten(self.image(rows.exposure, unknowns))
        return np.concatenate([r.whiten(self.image(r.exposure, unknowns)) for r in self.rows])

    def add_adjoint(self, white: Array, totals: Unknowns) -> None:
        """Add Aᵀ r to the blocks that are given, for an r that is already projected."""
        for rows, part in self._parts:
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
        return _joined([rows.project(white[part]) for rows, part in self._parts])


class Solution(NamedTuple):
    """What a solver found. `cost` is minus the log-likelihood, up to a constant."""

    unknowns: Unknowns
    cost: float
    iterations: int


def _joined(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _orthonormaliser(vectors: Array) -> Array:
    """M such that the rows of M @ vectors are orthonormal, as far as they are independent."""
    gram = vectors @ vectors.T
    norms = np.sqrt(np.diag(gram))
    scale = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
    if not np.isfinite(gram).all():
        raise SolveError("an analytic component's image is not finite")
    factor = np.linalg.cholesky(gram * np.outer(scale, scale) + RIDGE * np.eye(len(gram)))
    return np.linalg.solve(factor, np.diag(scale))
