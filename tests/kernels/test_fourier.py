import numpy as np
import pytest
from scipy.fft import next_fast_len

from slit_hpc.kernels.fourier import CELL, fast_length, roots_of_unity, transform
from slit_hpc.kernels.fourier_filter import FourierFilter
from slit_hpc.kernels.lanes import NARROW, aligned_zeros
from slit_hpc.kernels.threads import use_threads


@pytest.mark.parametrize("length", [1, 2, 3, 4, 5, 6, 27, 32, 50, 120, 144])
def test_each_lane_holds_its_own_fft(length):
    rng = np.random.default_rng(length)
    cells = rng.normal(size=(length, 2, NARROW)).astype(np.float32)
    work = np.concatenate([cells.ravel(), np.full(cells.size, np.nan, np.float32)])
    start = transform(work, 0, roots_of_unity(length, np.float32))
    result = work[start : start + length * CELL].reshape(cells.shape)
    expected = np.fft.fft(cells[:, 0] + 1j * cells[:, 1].astype(float), axis=0)
    np.testing.assert_allclose(result[:, 0] + 1j * result[:, 1], expected, atol=1e-6 * length)


@pytest.mark.parametrize(
    ("shape", "padded"),
    [((1, 3), (1, 5)), ((16, 32), (30, 32)), ((31, 17), (32, 25)), ((37, 65), (45, 72))],
)
def test_the_filter_is_a_circular_convolution(shape, padded):
    rng = np.random.default_rng(0)
    kernel, images = rng.normal(size=padded).astype(np.float32), rng.normal(size=(2, *shape))
    fourier = FourierFilter(kernel, shape)
    transfer = np.fft.fft2(kernel.astype(float))
    for adjoint, factor in (False, transfer), (True, transfer.conj()):
        expected = np.fft.ifft2(np.fft.fft2(images, padded) * factor).real
        expected = expected[:, : shape[0], : shape[1]]
        np.testing.assert_allclose(
            fourier.apply(images, adjoint), expected, atol=1e-5 * expected.std()
        )


def test_the_filter_remembers_nothing_and_ignores_threads():
    rng = np.random.default_rng(1)
    fourier = FourierFilter(rng.normal(size=(540, 500)).astype(np.float32), (510, 470))
    image = rng.normal(size=(510, 470))
    first = fourier.apply(image)
    assert np.isnan(fourier.apply(np.where(image > 4, np.nan, image))).all()
    with use_threads(3):
        np.testing.assert_array_equal(fourier.apply(image), first)


def test_an_image_of_another_shape_is_refused():
    with pytest.raises(ValueError, match="shape"):
        FourierFilter(np.ones((8, 8), np.float32), (4, 4)).apply(np.ones((4, 5)))


def test_scratch_starts_a_cache_line():
    arrays = [aligned_zeros(n, np.ones(1, np.float32)) for n in range(1, 20)]
    assert [(a.size, a.ctypes.data % 64) for a in arrays] == [(n, 0) for n in range(1, 20)]


def test_fast_lengths_are_scipys():
    assert all(fast_length(n) == next_fast_len(n, real=True) for n in range(1, 2200, 7))
