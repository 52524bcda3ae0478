"""What each hand-written piece would be with a library, numexpr or plain numba."""

import math
import types

import numba
import numexpr
import numpy as np
import scipy.fft
import scipy.optimize
from emcee.autocorr import integrated_time
from numba import uint64
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator, cg

from slit_hpc.kernels.compiled import inlined, kernel
from slit_hpc.profiles import light, power_law


def scipy_fft(self, image, adjoint=False):
    """For `FourierFilter.apply`."""
    shape = len(self._down), len(self._across)
    if not hasattr(self, "plain"):
        cells = self._transfer.transpose(2, 0, 3, 1).reshape(2, -1, shape[1])
        half = (cells[0] + 1j * cells[1])[: shape[0] // 2 + 1] * (2 * math.prod(shape))
        self.plain = half, half.conj()
    spectrum = scipy.fft.rfft2(np.asarray(image, self._dtype), shape[::-1], axes=(-1, -2))
    spectrum *= self.plain[adjoint]
    whole = scipy.fft.irfft2(spectrum, shape[::-1], axes=(-1, -2), overwrite_x=True)
    return np.ascontiguousarray(whole[..., : self._shape[0], : self._shape[1]])


def scipy_cg(matrix, preconditioner, x, residual, tolerance):
    """scipy stops on the residual's norm, so that is scaled to the cost that may be left."""
    left = 2 * float(residual @ preconditioner(residual))
    if left <= tolerance:
        return 0.0, 0
    a, m = (LinearOperator((x.size,) * 2, f, dtype=x.dtype) for f in (matrix, preconditioner))
    step, _ = cg(a, residual, rtol=math.sqrt(tolerance / left), M=m)
    x += step
    return float(residual @ step) / 2, 1


def scipy_bfgs(objective, point, expansion, *, enough, steps=12, movable=None, reach=math.inf):
    """L-BFGS-B, on parameters that are scaled by their errors."""
    space, start, best = objective.space, point, [point]
    sd = np.sqrt(np.diag(np.linalg.inv(expansion.hessian))) * (1 if movable is None else movable)

    def cost(u):
        theta = np.clip(start.theta + u * sd, space.lower, space.upper)
        shift = (theta - start.theta).astype(start.x.dtype) @ expansion.response
        trial = objective.at(theta, start.x + shift)
        best[0] = min(best[0], trial, key=lambda p: p.cost)
        return trial.cost, objective.gradient(trial) * sd

    room = np.minimum(steps * reach * space.prior_sd, space.upper - space.lower)
    ends = np.maximum(space.lower - start.theta, -room), np.minimum(space.upper - start.theta, room)
    bounds = scipy.optimize.Bounds(*(end / np.maximum(sd, 1e-30) for end in ends))
    options = {"ftol": enough / max(abs(start.cost), 1), "maxiter": 5 * steps}
    scipy.optimize.minimize(
        cost, 0 * sd, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return best[0]


def emcee_tau(values):
    return float(integrated_time(values, tol=0)[0])


def scipy_spline(self, columns, rows):
    """For `PointSpread.images`, on the PSF's footprint alone."""
    stack, sides = np.zeros((len(rows), *self._shape)), np.array(self._coefficients.shape)
    for image, *position in zip(stack, rows, columns, strict=True):
        corner = position - sides // 2
        first = np.clip(np.ceil(corner), 0, self._shape).astype(int)
        last = np.clip(first + sides, 0, self._shape)
        if np.all(last > first):
            image[first[0] : last[0], first[1] : last[1]] = ndimage.affine_transform(
                self._coefficients, [1, 1], first - corner, last - first, order=5, prefilter=False
            )
    return stack


@inlined
def _pow(base, exponent):
    return base**exponent


@inlined
def _exp(x):
    return math.exp(x)


def _recompiled(compiled, **names):
    function = compiled.py_func
    return kernel(types.FunctionType(function.__code__, {**function.__globals__, **names}))


numba_series = _recompiled(power_law._sum_series, power=_pow)
numba_sersic = _recompiled(light._sersic, power=_pow, _exp=_recompiled(light._exp, exp=_exp))


def numexpr_sersic(squared, scale, exponent, b):
    return numexpr.evaluate("exp(b - b * exp(exponent * log(scale * squared)))")


def numpy_enclosed(r, f, tau):
    """For `mass._truncated_mass`, which uses numexpr."""
    root = np.sqrt(tau**2 + r * r)
    logs = math.log(tau) + root / tau * np.log(r / (tau + root))
    return (tau**2 - 1 + 2 * r**2) * f + math.pi * (tau - root) + (tau**2 - 1) * logs


@numba.njit(fastmath=True)
def numba_gather(first, last, starts, corner, weights, width, source, image):
    one, up = uint64(1), uint64(width)
    for p in range(uint64(first), uint64(last)):
        total = np.float32(0)
        for k in range(uint64(starts[p]), uint64(starts[p + one])):
            at, w = uint64(corner[k]), uint64(4) * k
            total += weights[w] * source[at] + weights[w + one] * source[at + one]
            total += weights[w + uint64(2)] * source[at + up]
            total += weights[w + uint64(3)] * source[at + up + one]
        image[p] = total


@numba.njit(fastmath=True)
def numba_scatter(first, last, table, width, image, source):
    (pixel, corner, weights), one, up = table, uint64(1), uint64(width)
    for k in range(uint64(pixel.size)):
        at, w, value = uint64(corner[k]), uint64(4) * k, image[pixel[k]]
        source[at] += weights[w] * value
        source[at + one] += weights[w + one] * value
        source[at + up] += weights[w + uint64(2)] * value
        source[at + up + one] += weights[w + uint64(3)] * value


def _matrix(lensing):
    if not hasattr(lensing, "matrix"):
        from scipy.sparse import csr_array

        width, size = lensing.source_shape[1], math.prod(lensing.source_shape)
        columns = (lensing._corner[:, None] + np.uint32([0, 1, width, width + 1])).ravel()
        arrays = lensing._weights, columns.view(np.int32), 4 * lensing.rays.starts.view(np.int32)
        lensing.matrix = csr_array(arrays, shape=(lensing.rays.starts.size - 1, size))
    return lensing.matrix


def sparse_forward(self, source):
    return (_matrix(self) @ np.asarray(source, self.dtype).ravel()).reshape(self.rays.shape)


def sparse_adjoint(self, image, source):
    source += (_matrix(self).T @ np.asarray(image, self.dtype).ravel()).reshape(source.shape)


@numba.njit(fastmath=True)
def _reflected(i, n):
    while i < 0 or i >= n:
        i = -1 - i if i < 0 else 2 * n - 1 - i
    return i


@numba.njit(fastmath=True)
def numba_smooth(first, last, image, step, out):
    height, width = image.shape
    line, four, six = np.empty(width + 4 * step, image.dtype), np.float32(4), np.float32(6)
    middle = line[2 * step :]
    for row in range(first, last):
        a, b = image[_reflected(row - 2 * step, height)], image[_reflected(row - step, height)]
        d, e = image[_reflected(row + step, height)], image[_reflected(row + 2 * step, height)]
        c, target = image[row], out[row]
        for i in range(width):
            middle[i] = a[i] + e[i] + four * (b[i] + d[i]) + six * c[i]
        for i in range(2 * step):
            line[2 * step - 1 - i] = middle[_reflected(-1 - i, width)]
            middle[width + i] = middle[_reflected(width + i, width)]
        b, d, e = line[step:], line[3 * step :], line[4 * step :]
        for i in range(width):
            target[i] = (line[i] + e[i] + four * (b[i] + d[i]) + six * middle[i]) / np.float32(256)


@numba.njit(fastmath=True)
def _smoothed(image, step):
    out = np.empty_like(image)
    numba_smooth(0, len(image), image, step, out)
    return out


@numba.njit(fastmath=True)
def _down(image, weights, j):
    smoothed = _smoothed(image, 2 if j else 1)
    return weights * (image - smoothed), smoothed[::2, ::2].copy() if j else smoothed


@numba.njit(fastmath=True)
def _up(detail, coarser, j):
    rest, stride = -detail, 2 if j else 1
    for row in range(coarser.shape[0]):
        for i in range(coarser.shape[1]):
            rest[stride * row, stride * i] += coarser[row, i]
    return detail + _smoothed(rest, stride)


def numba_sample(self, weights):
    """For `Pyramid.sample`."""
    strides = [level.stride for level in self._levels]
    return [w[::s, ::s] * w.dtype.type(s * s) for w, s in zip(weights, strides, strict=True)]


def numba_weighted(self, image, weights, out):
    """For `Pyramid.weighted`."""
    details = []
    for j, weight in enumerate(weights[:-1]):
        detail, image = _down(image, weight, j)
        details.append(detail)
    image = image * weights[-1]
    for j in reversed(range(len(details))):
        image = _up(details[j], image, j)
    out[...] = image


@numba.njit(fastmath=True)
def numba_shrink(first, last, scratch, j, limits, factor, hard):
    """For `proximal._shrink_scale`, with soft thresholds."""
    numba_smooth(first, last, scratch[j % 2], 1 << j, scratch[1 - j % 2])
    image, smoothed, limit = scratch[j % 2].ravel(), scratch[1 - j % 2].ravel(), limits[j].ravel()
    before, total, keep = scratch[2 + j % 2].ravel(), scratch[3 - j % 2].ravel(), np.float32(j > 0)
    for i in range(image.size):
        detail, most = image[i] - smoothed[i], np.float32(factor) * limit[i]
        total[i] = keep * before[i] + detail - max(min(detail, most), -most)


def library_corner(figure, run, names):
    """The same content with the package corner: the combination filled, and each r_pix as lines."""
    import corner

    columns = [run.names.index(name) for name in names]
    style = {"fig": figure, "smooth": 1.0, "levels": (0.6827, 0.9545), "quiet": True}
    style |= {"plot_datapoints": False, "plot_density": False, "labels": names}
    corner.corner(run.samples[:, columns], fill_contours=True, **style)
    for index, part in enumerate(run.parts):
        corner.corner(part.samples[:, columns], color=f"C{index}", no_fill_contours=True, **style)
