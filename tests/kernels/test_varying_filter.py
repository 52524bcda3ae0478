import numpy as np
import pytest

from slit_hpc.kernels.varying_filter import VaryingFilter


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(1, 3), (4, 16), (13, 23)])
def test_the_filter_is_its_dense_matrix(shape, dtype):
    rng, size = np.random.default_rng(0), shape[0] * shape[1]
    lags = np.minimum([0, 1, 2, 22, 23, 47], size)
    taps = rng.normal(size=(lags.size, size))
    taps[:, 16:48], taps[:, 80:200] = 0, taps[:, :1]  # runs with none, and runs that are alike
    matrix = sum(row[:, None] * np.eye(size, k=-lag) for lag, row in zip(lags, taps, strict=True))
    image, varying = rng.normal(size=shape).astype(dtype), VaryingFilter(lags, taps.astype(dtype))
    for transpose, dense in (False, matrix), (True, matrix.T):
        expected = (dense @ image.ravel()).reshape(shape)
        np.testing.assert_allclose(varying.apply(image, transpose), expected, atol=1e-5)
