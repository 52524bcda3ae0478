"""Eight complex FFTs at once, one in each lane of a vector, by Stockham's self-sorting passes.

See Van Loan (1992), Computational Frameworks for the Fast Fourier Transform. It replaces scipy.fft
because the PSF is applied several times for each proposal, and a transform that a kernel can call
lets `fourier_filter` keep its data in the processor's cache and skip the padding.

A sequence is stored as a run of cells. A cell is a vector of eight real parts, followed by a vector
of eight imaginary parts.
"""

from itertools import count
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from slit_hpc.kernels.compiled import inlined, kernel
from slit_hpc.kernels.lanes import NARROW, loader, store
from slit_hpc.model.arrays import Array

CELL = 2 * NARROW
load = loader(NARROW)  # with 16 lanes, a sequence of 130 would overflow the first-level cache
Complex = tuple[Any, Any]

_SIN3 = float(np.sin(2 * np.pi / 3))
_COS5, _COS5B = (float(np.cos(2 * np.pi * k / 5)) for k in (1, 2))
_SIN5, _SIN5B = (float(np.sin(2 * np.pi * k / 5)) for k in (1, 2))


def fast_length(least: int) -> int:
    """The smallest length of at least `least` that has no prime factor above 5.

    scipy.fft has such a function, but importing it would add to every rank's memory.
    """
    return next(n for n in count(least) if 30**64 % n == 0)


def roots_of_unity(length: int, dtype: DTypeLike) -> Array:
    """The real and imaginary parts of exp(-2πi k / length), with the shape (length, 2).

    `transform` needs this table. The length must have no prime factor above 5.
    """
    angle = -2 * np.pi * np.arange(length) / length
    return np.column_stack([np.cos(angle), np.sin(angle)]).astype(dtype)


@kernel
def transform(work: Array, start: int, roots: Array) -> int:
    """Fourier transform the sequence that begins at `start`, and return where the result begins.

    The sequence fills one half of `work`, and the other half is scratch. To invert a transform,
    exchange the real and imaginary parts before and after this one, and divide by the length.
    """
    length = len(roots)
    left, stride, target = length, 1, length * CELL - start
    while left > 1:
        # The largest radix comes last, where the only group's factors are all 1.
        radix = 3 if left % 3 == 0 else 4 if left % 4 == 0 else 2 if left % 2 == 0 else 5
        left //= radix
        if radix == 5:
            _radix5(work, start, target, left, stride, roots)
        elif radix == 4:
            _radix4(work, start, target, left, stride, roots)
        elif radix == 3:
            _radix3(work, start, target, left, stride, roots)
        else:
            _radix2(work, start, target, left, stride, roots)
        start, target, stride = target, start, stride * radix
    return start


@inlined
def get(work: Array, at: int) -> Complex:
    """Read the cell of eight complex numbers that begins at the offset `at`."""
    return load(work, at, NARROW), load(work, at + NARROW, NARROW)


@inlined
def put(work: Array, at: int, z: Complex) -> None:
    """Write a cell of eight complex numbers at the offset `at`."""
    store(work, at, NARROW, z[0])
    store(work, at + NARROW, NARROW, z[1])


@kernel
def times(z: Complex, w: Complex) -> Complex:
    """The complex product of z and w."""
    return z[0] * w[0] - z[1] * w[1], z[0] * w[1] + z[1] * w[0]


@kernel
def _both(a: Complex, b: Complex) -> tuple[Complex, Complex]:
    """The complex sum a + b and the difference a - b."""
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


@kernel
def _mix(a: Complex, factor: float, b: Complex) -> Complex:
    """The complex number a + factor b, for a real factor."""
    return a[0] + factor * b[0], a[1] + factor * b[1]


@kernel
def _turned(a: Complex, factor: float, b: Complex) -> tuple[Complex, Complex]:
    """The complex numbers a - i factor b and a + i factor b, for a real factor."""
    real, imaginary = factor * b[1], factor * b[0]
    return (a[0] + real, a[1] - imaginary), (a[0] - real, a[1] + imaginary)


@inlined
def _root(roots: Array, k: int) -> Complex:
    return roots[np.uint64(k), 0], roots[np.uint64(k), 1]


@inlined
def _radix2(work: Array, start: int, target: int, groups: int, stride: int, roots: Array) -> None:
    run, gap = stride * CELL, groups * stride * CELL
    for group in range(groups):
        k = group * stride
        w = _root(roots, k)
        for q in range(0, run, CELL):
            i, o = start + k * CELL + q, target + 2 * k * CELL + q
            y0, y1 = _both(get(work, i), get(work, i + gap))
            put(work, o, y0)
            put(work, o + run, times(y1, w) if group else y1)


@inlined
def _radix3(work: Array, start: int, target: int, groups: int, stride: int, roots: Array) -> None:
    run, gap = stride * CELL, groups * stride * CELL
    for group in range(groups):
        k = group * stride
        w1, w2 = _root(roots, k), _root(roots, 2 * k)
        for q in range(0, run, CELL):
            i, o = start + k * CELL + q, target + 3 * k * CELL + q
            x0 = get(work, i)
            even, odd = _both(get(work, i + gap), get(work, i + 2 * gap))
            y1, y2 = _turned(_mix(x0, -0.5, even), _SIN3, odd)
            put(work, o, _mix(x0, 1.0, even))
            put(work, o + run, times(y1, w1) if group else y1)
            put(work, o + 2 * run, times(y2, w2) if group else y2)


@inlined
def _radix4(work: Array, start: int, target: int, groups: int, stride: int, roots: Array) -> None:
    run, gap = stride * CELL, groups * stride * CELL
    for group in range(groups):
        k = group * stride
        w1, w2, w3 = _root(roots, k), _root(roots, 2 * k), _root(roots, 3 * k)
        for q in range(0, run, CELL):
            i, o = start + k * CELL + q, target + 4 * k * CELL + q
            a, b = _both(get(work, i), get(work, i + 2 * gap))
            c, d = _both(get(work, i + gap), get(work, i + 3 * gap))
            (y0, y2), (y1, y3) = _both(a, c), _turned(b, 1.0, d)
            put(work, o, y0)
            put(work, o + run, times(y1, w1) if group else y1)
            put(work, o + 2 * run, times(y2, w2) if group else y2)
            put(work, o + 3 * run, times(y3, w3) if group else y3)


@inlined
def _radix5(work: Array, start: int, target: int, groups: int, stride: int, roots: Array) -> None:
    run, gap = stride * CELL, groups * stride * CELL
    for group in range(groups):
        k = group * stride
        w1, w2, w3, w4 = (
            _root(roots, k),
            _root(roots, 2 * k),
            _root(roots, 3 * k),
            _root(roots, 4 * k),
        )
        for q in range(0, run, CELL):
            i, o = start + k * CELL + q, target + 5 * k * CELL + q
            x0 = get(work, i)
            a, b = _both(get(work, i + gap), get(work, i + 4 * gap))
            c, d = _both(get(work, i + 2 * gap), get(work, i + 3 * gap))
            y1, y4 = _turned(_mix(_mix(x0, _COS5, a), _COS5B, c), _SIN5, _mix(b, _SIN5B / _SIN5, d))
            y2, y3 = _turned(
                _mix(_mix(x0, _COS5B, a), _COS5, c), _SIN5B, _mix(b, -_SIN5 / _SIN5B, d)
            )
            put(work, o, _mix(_mix(x0, 1.0, a), 1.0, c))
            put(work, o + run, times(y1, w1) if group else y1)
            put(work, o + 2 * run, times(y2, w2) if group else y2)
            put(work, o + 3 * run, times(y3, w3) if group else y3)
            put(work, o + 4 * run, times(y4, w4) if group else y4)
