import numpy as np
import pytest
from scipy import ndimage, signal

from slit_hpc.errors import InputError
from slit_hpc.model.grid import PixelGrid
from slit_hpc.operators.lensing import Lensing
from slit_hpc.operators.psf import Convolution
from slit_hpc.operators.rays import Rays
from slit_hpc.operators.starlet import Starlet, band_overlaps
from slit_hpc.operators.threads import use_threads
from slit_hpc.operators.whitening import Whitening

GRID = PixelGrid((13, 17), np.array([[-0.08, 0.03], [0.03, 0.08]]), (0.1, -0.2))


def assert_adjoint(operator, domain, rng):
    x = rng.normal(size=domain)
    image = operator.forward(x)
    y = rng.normal(size=image.shape)
    assert np.vdot(image, y) == pytest.approx(np.vdot(x, operator.adjoint(y)), rel=1e-10)


def test_rays_fill_their_pixels_evenly():
    sides = np.random.default_rng(0).integers(0, 4, GRID.shape)
    rays = Rays.regular(GRID, sides)
    assert rays.x.size == np.sum(sides**2)
    x, y = GRID.coordinates()
    np.testing.assert_allclose(rays.average(rays.x), x * (sides > 0), atol=1e-14)
    np.testing.assert_allclose(rays.average(rays.y), y * (sides > 0), atol=1e-14)
    column, _ = GRID.to_pixel(rays.x, rays.y)
    spread = rays.average((column - np.round(column)) ** 2)
    np.testing.assert_allclose(spread[sides == 3], (1 - 1 / 9) / 12)


@pytest.mark.parametrize(("interpolation", "order"), [("bilinear", 1), ("nearest", 0)])
def test_lensing_interpolates_like_scipy_and_has_its_adjoint(interpolation, order):
    rng = np.random.default_rng(1)
    rays = Rays.regular(GRID, rng.integers(0, 4, GRID.shape))
    column, row = rng.uniform(-3, 14, rays.x.size), rng.uniform(-3, 12, rays.x.size)
    lensing = Lensing(rays, column, row, (9, 11), interpolation, np.float64)
    source = rng.normal(size=(9, 11))
    values = ndimage.map_coordinates(source, [row, column], order=order, mode="grid-constant")
    np.testing.assert_allclose(lensing.forward(source), rays.average(values), atol=1e-13)
    np.testing.assert_allclose(
        lensing.to_sparse() @ source.ravel(), rays.average(values).ravel(), atol=1e-13
    )
    assert_adjoint(lensing, source.shape, rng)


@pytest.mark.parametrize("psf_shape", [(1, 1), (5, 7), (41, 39)])
def test_convolution_matches_the_direct_sum(psf_shape):
    rng = np.random.default_rng(2)
    psf, image = rng.random(psf_shape), rng.normal(size=GRID.shape)
    convolution = Convolution(psf, GRID.shape, np.float64)
    expected = signal.convolve2d(image, psf, "same")
    np.testing.assert_allclose(convolution.forward(image), expected, atol=1e-11)
    assert_adjoint(convolution, GRID.shape, rng)


def plain_starlet(image, n_scales):
    scales = []
    for j in range(n_scales - 1):
        taps = np.zeros(4 * 2**j + 1)
        taps[:: 2**j] = np.array([1, 4, 6, 4, 1]) / 16
        padded = np.pad(image, 2 * 2**j, "symmetric")
        smooth = signal.convolve2d(padded, np.outer(taps, taps), "valid")
        scales.append(image - smooth)
        image = smooth
    return np.array([*scales, image])


@pytest.mark.parametrize(("shape", "n_scales"), [((31, 40), 4), ((9, 7), 5), ((20, 20), 2)])
def test_starlet_matches_a_plain_one(shape, n_scales):
    rng = np.random.default_rng(3)
    starlet, image = Starlet(shape, n_scales, np.float64), rng.normal(size=shape)
    scales = starlet.forward(image)
    np.testing.assert_allclose(scales, plain_starlet(image, n_scales), atol=1e-13)
    np.testing.assert_allclose(starlet.inverse(scales), image, atol=1e-13)
    assert_adjoint(starlet, shape, rng)
    weights, fused = rng.random(scales.shape), np.empty(shape)
    starlet.weighted(image, weights, fused)
    np.testing.assert_allclose(fused, starlet.adjoint(weights * scales), atol=1e-13)


def test_band_overlaps_are_those_of_the_kernels():
    starlet, point = Starlet((129, 129), 5, np.float64), np.zeros((129, 129))
    point[64, 64] = 1
    kernels = starlet.forward(point)
    norms, overlaps = band_overlaps(5)
    np.testing.assert_allclose(norms, np.sum(kernels**2, (1, 2)), rtol=2e-3)
    np.testing.assert_allclose(overlaps[1], np.sum(starlet.forward(kernels[1]) ** 2, (1, 2)), 1e-2)


def test_threads_change_no_bit():
    rng = np.random.default_rng(4)
    image = rng.normal(size=(500, 450)).astype(np.float32)
    rays = Rays.regular(PixelGrid.square(image.shape, 1.0), 1)
    starlet = Starlet(image.shape, 3)

    def work():
        out = np.empty_like(image)
        starlet.weighted(image, starlet.forward(image), out)
        return Lensing(rays, 0.9 * rays.x + 220, 0.8 * rays.y + 250, image.shape).forward(out)

    with use_threads(3):
        shared = work()
    np.testing.assert_array_equal(shared, work())


def test_whitening_inverts_a_masked_covariance():
    rng = np.random.default_rng(5)
    blur = np.outer([0.15, 1, 0.15], [0.2, 1, 0.2])
    correlation = signal.correlate2d(blur, blur) / np.sum(blur**2)
    noise, mask = rng.uniform(1, 2, GRID.shape), rng.random(GRID.shape) > 0.15
    whitening = Whitening(noise, mask, correlation, np.float64)
    assert_adjoint(whitening, GRID.shape, rng)
    units = np.eye(mask.size).reshape(-1, *GRID.shape)
    covariance = np.array(
        [(noise * signal.convolve2d(noise * u, correlation, "same")).ravel() for u in units]
    )
    matrix = np.array([whitening.forward(u).ravel() for u in units]).T
    np.testing.assert_allclose(matrix @ covariance @ matrix.T, np.diag(mask.ravel()), atol=0.03)


def test_an_impossible_correlation_is_refused():
    with pytest.raises(InputError, match="positive definite"):
        Whitening(np.ones((9, 9)), np.ones((9, 9), bool), np.array([[0.95, 1.0, 0.95]]))
