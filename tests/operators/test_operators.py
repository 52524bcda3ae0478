import numpy as np
import pytest
from scipy import linalg, ndimage, signal

from slit_hpc.errors import InputError
from slit_hpc.kernels.threads import use_threads
from slit_hpc.model.grid import PixelGrid
from slit_hpc.operators.lensing import Lensing
from slit_hpc.operators.mesh import Mesh
from slit_hpc.operators.psf import Convolution
from slit_hpc.operators.pyramid import Pyramid
from slit_hpc.operators.rays import Rays
from slit_hpc.operators.starlet import Starlet, scale_overlaps
from slit_hpc.operators.whitening import Whitening
from tests.plain import plain_starlet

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


def plain_smoothing(image, j):
    taps = np.zeros(4 * 2**j + 1)
    taps[:: 2**j] = np.array([1, 4, 6, 4, 1]) / 16
    return signal.convolve2d(np.pad(image, 2 * 2**j, "symmetric"), np.outer(taps, taps), "valid")


@pytest.mark.parametrize(("shape", "n_scales"), [((31, 40), 4), ((9, 7), 5), ((20, 20), 2)])
def test_starlet_matches_a_plain_one(shape, n_scales):
    rng = np.random.default_rng(3)
    starlet, image = Starlet(shape, n_scales, np.float64), rng.normal(size=shape)
    scales = starlet.forward(image)
    np.testing.assert_allclose(scales, plain_starlet(image, n_scales), atol=1e-13)
    np.testing.assert_allclose(starlet.inverse(scales), image, atol=1e-13)
    assert_adjoint(starlet, shape, rng)


def weighted(image, weights):
    pyramid, out = Pyramid(image.shape, len(weights), image.dtype), np.empty_like(image)
    pyramid.weighted(image, pyramid.sample(weights), out)
    return out


def plain_pyramid(image, n_scales):
    """Each scale's coefficients, on the pixels that it keeps."""
    scales = []
    for j in range(n_scales - 1):
        smooth = plain_smoothing(image, min(j, 1))
        scales.append(image - smooth)
        image = smooth[::2, ::2] if j else smooth
    return [*scales, image]


@pytest.mark.parametrize(
    ("shape", "n_scales"), [((31, 40), 4), ((9, 7), 7), ((20, 32), 2), ((33, 65), 5)]
)
def test_pyramid_is_the_hessian_of_its_plain_sum(shape, n_scales):
    rng = np.random.default_rng(6)
    (x, y), weights = rng.normal(size=(2, *shape)), rng.random((n_scales, *shape))
    strides = [2 ** max(j - 1, 0) for j in range(n_scales)]
    terms = zip(
        strides, weights, plain_pyramid(x, n_scales), plain_pyramid(y, n_scales), strict=True
    )
    expected = sum(n * n * np.sum(q[::n, ::n] * a * b) for n, q, a, b in terms)
    assert np.vdot(y, weighted(x, weights)) == pytest.approx(expected, rel=1e-11)
    assert np.vdot(x, weighted(y, weights)) == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("scale", range(5))
def test_pyramid_weighs_each_scale_as_the_whole_starlet_does(scale):
    image, weights = np.zeros((128, 128)), np.zeros((5, 128, 128))
    image[48:80, 48:80] = np.random.default_rng(7).normal(size=(32, 32))
    weights[scale] = np.exp(np.arange(128) / 20)
    expected = np.sum(weights * plain_starlet(image, 5) ** 2)
    assert np.vdot(image, weighted(image, weights)) == pytest.approx(expected, rel=0.01)


def test_mesh_locates_like_numpy():
    rng = np.random.default_rng(8)
    mesh = Mesh.zoomed(*(rng.uniform(1, 3, n) for n in GRID.shape))
    column, row = rng.uniform(0, 16, 2500), rng.uniform(0, 12, 2500)
    expected = np.interp(column, range(17), mesh.columns), np.interp(row, range(13), mesh.rows)
    for dtype, error in (np.float64, 1e-12), (np.float32, 1e-5):
        located = mesh.locate(GRID, *GRID.to_sky(column, row), dtype)
        np.testing.assert_allclose(located, expected, atol=error)
    outside = Mesh.regular(GRID.shape).locate(GRID, *GRID.to_sky(column - 30, row + 30))
    np.testing.assert_allclose(outside, [column - 30, row + 30])


def test_scale_overlaps_are_those_of_the_kernels():
    starlet, point = Starlet((129, 129), 5, np.float64), np.zeros((129, 129))
    point[64, 64] = 1
    kernels = starlet.forward(point)
    norms, overlaps = scale_overlaps(5)
    np.testing.assert_allclose(norms, np.sum(kernels**2, (1, 2)), rtol=2e-3)
    np.testing.assert_allclose(overlaps[1], np.sum(starlet.forward(kernels[1]) ** 2, (1, 2)), 1e-2)


def test_threads_change_no_bit():
    rng = np.random.default_rng(4)
    image = rng.normal(size=(500, 450)).astype(np.float32)
    rays = Rays.regular(PixelGrid.square(image.shape, 1.0), 1)
    starlet = Starlet(image.shape, 4)

    def work():
        out = weighted(image, starlet.forward(image))
        lensing = Lensing(rays, 0.9 * rays.x + 220, 0.8 * rays.y + 250, image.shape)
        return lensing.adjoint(lensing.forward(out))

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


@pytest.mark.parametrize("tent", [[1, 2, 1], [1, 2, 3, 2, 1]])
def test_resampled_noise_comes_out_white_at_the_scales_of_arcs(tent):
    line = np.correlate(tent, tent, "full") / np.dot(tent, tent)
    mask = np.ones((32, 32), bool)
    whitening = Whitening(np.ones(mask.shape), mask, np.outer(line, line), np.float64)
    along = linalg.toeplitz(np.pad(line[line.size // 2 :], (0, 32))[:32])
    matrix = np.array([whitening.forward(u).ravel() for u in np.eye(mask.size).reshape(-1, 32, 32)])
    covariance = matrix.T @ np.kron(along, along) @ matrix
    assert whitening.expected_chi2 == pytest.approx(np.trace(covariance))
    y, x = np.indices(mask.shape) - 15.5
    for width in 1.5, 3, 6:  # a blob's true variance, over that which the fit takes
        blob = whitening.forward(np.exp(-(x**2 + y**2) / (2 * width**2))).ravel()
        assert blob @ covariance @ blob / (blob @ blob) == pytest.approx(1, abs=0.15)


def test_an_impossible_correlation_is_refused():
    with pytest.raises(InputError, match="positive definite"):
        Whitening(np.ones((9, 9)), np.ones((9, 9), bool), np.array([[0.95, 1.0, 0.95]]))
