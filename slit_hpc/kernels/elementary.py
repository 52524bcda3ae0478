"""The exponential and the power function as plain arithmetic, which the compiler vectorises.

Without AVX-512, numpy and numba call the C library for one float64 at a time, which slows the power
law and the Sérsic profile at every proposal. The relative error here is under 1e-13, and NaN stays
NaN.
"""

import math

import numpy as np

from slit_hpc.kernels.compiled import inlined

_LN2 = math.log(2)
_EXPONENT_RANGE = 700.0  # e to this power is still a normal float64
_MANTISSA_BITS, _BIAS = 52, 1023
_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
_EXP_SERIES = tuple(1 / math.factorial(n) for n in reversed(range(13)))
_ATANH_SERIES = tuple(2 / (2 * n + 1) for n in reversed(range(10)))


@inlined
def power(base: float, exponent: float) -> float:
    """A positive `base` raised to `exponent`."""
    return exp(base if math.isnan(base) else exponent * _log(base))


@inlined
def exp(x: float) -> float:
    """e to the power x. Arguments beyond ±700 are treated as ±700."""
    held = min(x, _EXPONENT_RANGE) if x > -_EXPONENT_RANGE else -_EXPONENT_RANGE  # never NaN
    octaves = np.floor(held * (1 / _LN2) + 0.5)
    bits = np.int64(np.int64(np.int32(octaves) + np.int32(_BIAS)) << _MANTISSA_BITS)
    return (
        x if math.isnan(x) else _horner(_EXP_SERIES, held - octaves * _LN2) * bits.view(np.float64)
    )


@inlined
def _log(x: float) -> float:
    """The natural logarithm of a positive number, from its binary exponent and a series."""
    bits = np.float64(x).view(np.int64)
    octaves = (bits - _ROOT_HALF) >> _MANTISSA_BITS
    mantissa = np.int64(bits - (octaves << _MANTISSA_BITS)).view(np.float64)  # from √½ to √2
    s = (mantissa - 1) / (mantissa + 1)
    return np.int32(octaves) * _LN2 + s * _horner(_ATANH_SERIES, s * s)


@inlined
def _horner(series: tuple[float, ...], x: float) -> float:
    """The polynomial in x whose coefficients are `series`, highest power first."""
    total = series[0]
    for n in range(1, len(series)):
        total = total * x + series[n]
    return total
