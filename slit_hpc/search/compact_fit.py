"""Least squares for an isothermal lens with shear, and a compact, non-negative source.

Such a source cannot copy the arcs as a free-form one can, so only a lens that makes the images
seen, and no others, will fit. Its clumps have one shape in all bands, and their own fluxes.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from slit_hpc.kernels.compiled import kernel
from slit_hpc.kernels.elementary import exp
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import Point
from slit_hpc.model.parameters import ComponentValues
from slit_hpc.profiles.ellipse import ellipse, radius_squared
from slit_hpc.profiles.lens import Lens
from slit_hpc.search.arcs import AllArcs, Arcs

# The order of the seven numbers in a lens vector.
LENS_KEYS = ("theta_E", "e1", "e2", "center_x", "center_y", "gamma1", "gamma2")
CLUMP_SEPARATION = 0.7  # of θ_E: the furthest that two clumps of one source lie apart
# The furthest that a clump lies from the lens's centre, over θ_E. Beyond this its counter-image is
# lost in the galaxy's core.
CLUMP_OFFSET = 0.85
_OFFSET_SD = 0.01  # of θ_E: each such step beyond that offset is penalised as 1σ
_CLUMP_SIZE = 5  # the numbers that describe a clump: x, y, ln σ, e1 and e2
_WIDTHS = np.array([0.4, 1.0, 1.8])  # of a clump's three Gaussians, in units of its σ
_NARROWEST = 0.3  # pixels: one ray for each pixel would miss a narrower Gaussian
# The largest σ of a source, over θ_E. A wider source would stand in for the lens galaxy's own
# light.
_LARGEST_SHARE = 0.2
_LARGEST_ANGLE = 0.25  # arcseconds: the largest σ of a source, as few distant galaxies are larger
_CLUMP_SHAPE_SD = 0.2  # the prior's width on a clump's e1 and e2
_DIFFERENCE_STEP = 1e-4  # in each parameter's own unit, for finite differences


@dataclass(frozen=True, eq=False)
class LensPrior:
    """A prior on a lens vector: Gaussian within bounds, and uniform in θ_E, whose sd is inf."""

    mean: Array
    sd: Array
    lower: Array
    upper: Array

    @property
    def centre(self) -> Point:
        """The prior's mean for the x and y of the lens's centre, in arcseconds."""
        return float(self.mean[3]), float(self.mean[4])


@dataclass(frozen=True, eq=False)
class CompactFit:
    """A fitted lens with its source of clumps. With an empty lens vector, they are unlensed."""

    lens_vector: Array  # in the order of `LENS_KEYS`
    clumps: Array  # a row for each: x, y, ln σ, e1 and e2
    images: tuple[Array, ...]  # the model image in each band
    white: Array  # the whitened model, through all the bands
    gain: float  # in χ² over no source at all, less the priors' share

    @property
    def theta_E(self) -> float:
        """The Einstein radius, in arcseconds."""
        return float(self.lens_vector[0])

    @property
    def image(self) -> Array:
        """The model image in the first band."""
        return self.images[0]

    def in_band(self, index: int) -> "CompactFit":
        """This fit with the model image of the band `index` alone."""
        first = sum(image.size for image in self.images[:index])
        white = self.white[first : first + self.images[index].size]
        return replace(self, images=(self.images[index],), white=white)


def isothermal_lens(lens_vector: Array) -> Lens:
    """The `Lens`, an SIE and a shear, that a lens vector describes."""
    v = dict(zip(LENS_KEYS, lens_vector.tolist(), strict=True))
    shear = {key: v.pop(key) for key in ("gamma1", "gamma2")}
    return Lens((ComponentValues("mass0", "SIE", v), ComponentValues("mass1", "SHEAR", shear)))


def largest_source(theta_E: Array) -> Array:
    """The largest σ, in arcseconds, that a clump may have behind a lens of that θ_E.

    It grows again for a group's ring, where a large source is not mistaken for other light.
    """
    return np.maximum(
        np.minimum(_LARGEST_SHARE * theta_E, _LARGEST_ANGLE), _LARGEST_SHARE / 3 * theta_E
    )


def new_clump(position: Point | Array, size: float) -> Array:
    """One round clump of σ `size` at a position, in arcseconds, as an array of one row."""
    return np.array([[*position, math.log(size), 0.0, 0.0]])


def fit_compact(
    arcs: AllArcs, prior: LensPrior | None, lens_vector: Array, clumps: Array, steps: int
) -> CompactFit:
    """Fit a lens vector and its clumps to the arcs, with at most `steps` evaluations.

    To fit unlensed lumps instead, give no prior and an empty lens vector.
    """
    models, first = [_Model(band, lens_vector.size) for band in arcs.each], arcs.each[0]
    largest = (
        float(largest_source(lens_vector[0])) if prior else first.pixel * max(first.image.shape) / 8
    )
    sizes = math.log(_NARROWEST * arcs.pixel / 2), math.log(max(largest, arcs.pixel))
    one = [[-np.inf, -np.inf, sizes[0], -0.6, -0.6], [np.inf, np.inf, sizes[1], 0.6, 0.6]]
    bounds, mean = np.tile(one, len(clumps)), np.zeros(clumps.size)
    sd = np.tile([np.inf, np.inf, np.inf, _CLUMP_SHAPE_SD, _CLUMP_SHAPE_SD], len(clumps))
    if prior:
        bounds = np.hstack([[prior.lower, prior.upper], bounds])
        mean, sd = np.append(prior.mean, mean), np.append(prior.sd, sd)

    def solve(p: Array) -> Array:
        return np.concatenate([model.solve(p) for model in models])

    def misfit(p: Array) -> Array:
        return np.concatenate(
            [arcs.data - solve(p), (p - mean) / sd, _offset_penalties(p, lens_vector.size)]
        )

    def slopes(p: Array) -> Array:
        walls = [
            _offset_penalties(q, lens_vector.size) - _offset_penalties(p, lens_vector.size)
            for q in p + _DIFFERENCE_STEP * np.eye(p.size)
        ]
        pixels = (-model.slopes(p).T for model in models)
        return np.vstack([*pixels, np.diag(1 / sd), np.transpose(walls) / _DIFFERENCE_STEP])

    start = np.clip(np.append(lens_vector, clumps), bounds[0] + 1e-9, bounds[1] - 1e-9)
    scale = np.append(np.full(lens_vector.size, 0.1), np.tile([0.1, 0.1, 1, 0.3, 0.3], len(clumps)))
    total = float(arcs.data @ arcs.data)
    options = {
        "x_scale": scale,
        "max_nfev": steps,
        "ftol": 1 / max(total, 10),
        "tr_solver": "exact",
    }
    p = optimize.least_squares(misfit, start, slopes, bounds, **options).x
    gain = total - float(np.square(misfit(p)).sum())
    fitted_clumps = p[lens_vector.size :].reshape(-1, _CLUMP_SIZE)
    return CompactFit(
        p[: lens_vector.size],
        fitted_clumps,
        tuple(model.image() for model in models),
        solve(p),
        gain,
    )


def _offset_penalties(p: Array, lens_size: int) -> Array:
    """How far each clump lies beyond where it has a counter-image, in σ of a penalty.

    A clump without a counter-image would fit any lump in the image.
    """
    if not lens_size:
        return np.zeros(1)
    offsets = np.linalg.norm(p[lens_size:].reshape(-1, _CLUMP_SIZE)[:, :2] - p[3:5], axis=1) / p[0]
    return np.maximum(offsets - CLUMP_OFFSET, 0) / _OFFSET_SD


class _Model:
    """One band's model, for parameters `p` that hold the lens vector and then the clumps.

    The fluxes are solved at each `p`, and derivatives are taken with them fixed.
    """

    def __init__(self, arcs: Arcs, lens_size: int) -> None:
        self._arcs, self._n = arcs, lens_size

    def solve(self, p: Array) -> Array:
        """The whitened model at `p`, with the non-negative fluxes that fit best."""
        self._beta = self._traced(p)
        clumps = p[self._n :].reshape(-1, _CLUMP_SIZE)
        self._sky = np.concatenate([self._gaussians(clump, self._beta) for clump in clumps])
        self._blurred = self._arcs.blurred(self._sky)
        self._white = self._arcs.whiten(self._blurred).astype(float)
        gram = self._white @ self._white.T
        factor = np.linalg.cholesky(gram + np.diag(1e-7 * np.diag(gram) + 1e-30))
        target = np.linalg.solve(factor, self._white @ self._arcs.data)
        self._fluxes = optimize.nnls(factor.T, target)[0]
        return self._fluxes @ self._white

    def image(self) -> Array:
        """The image of the last solve."""
        return np.tensordot(self._fluxes, self._blurred, 1)

    def slopes(self, p: Array) -> Array:
        """The whitened model's derivative in each parameter, as rows, at the last solve."""
        fluxes = self._fluxes.reshape(-1, _WIDTHS.size)
        parts = np.einsum("ck,ckn->cn", fluxes, self._sky.reshape(*fluxes.shape, -1))
        rows = []
        for i, moved in enumerate(p + _DIFFERENCE_STEP * np.eye(p.size)):
            clumps = moved[self._n :].reshape(-1, _CLUMP_SIZE)
            beta = self._traced(moved) if i < self._n else self._beta
            changed = range(len(clumps)) if i < self._n else [(i - self._n) // _CLUMP_SIZE]
            changes = [fluxes[c] @ self._gaussians(clumps[c], beta) - parts[c] for c in changed]
            rows.append(np.sum(changes, axis=0) / _DIFFERENCE_STEP)
        white = self._arcs.whiten(self._arcs.blurred(np.array(rows)))
        used = self._white[self._fluxes > 0]
        return white - np.linalg.lstsq(used @ used.T, used @ white.T, rcond=1e-9)[0].T @ used

    def _traced(self, p: Array) -> tuple[Array, Array]:
        x, y = self._arcs.x, self._arcs.y
        return isothermal_lens(p[: self._n]).trace(x, y) if self._n else (x, y)

    def _gaussians(self, clump: Array, beta: tuple[Array, Array]) -> Array:
        x, y, log_size, e1, e2 = clump.tolist()
        variances = (math.exp(log_size) * _WIDTHS) ** 2 + (_NARROWEST * self._arcs.pixel) ** 2
        return _gaussian_rows(radius_squared(*beta, ellipse(e1, e2, x, y), 0.0), -0.5 / variances)


@kernel
def _gaussian_rows(squared: Array, factors: Array) -> Array:
    """Gaussians exp(factor r²) at the `squared` radii, with a row for each of the `factors`."""
    rows = np.empty((factors.size, squared.size))
    for n in range(factors.size):
        for i in range(squared.size):
            rows[n, i] = exp(max(factors[n] * squared[i], -40.0))
    return rows
