"""Changes of grid: the zoomed mesh, binned observations and shifted points."""

import numpy as np
import pytest
from scipy.signal import fftconvolve

from slit_hpc.model.binning import binned
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.observation import Observation
from slit_hpc.operators.mesh import Mesh
from slit_hpc.profiles.point_spread import PointSpread


def gaussian(shape, column, row, sigma):
    rows, columns = np.indices(shape)
    squared = (rows - row) ** 2 + (columns - column) ** 2
    return np.exp(-squared / (2 * sigma**2)) / (2 * np.pi * sigma**2)


def test_a_picture_survives_the_mesh():
    down, across = (1 + 3 * np.exp(-((np.arange(n) - 14) ** 2) / 20) for n in (30, 36))
    mesh, image = Mesh.zoomed(down, across), gaussian((30, 36), 16, 13, 3.5)
    nodes = mesh.from_grid(image)
    assert nodes.shape == mesh.shape and min(mesh.shape) > 50
    assert mesh.to_grid(nodes).sum() == pytest.approx(image.sum(), rel=0.01)
    assert mesh.to_grid(nodes) == pytest.approx(image, abs=0.03 * image.max())


@pytest.mark.parametrize("factor", [2, 3])
def test_binning_keeps_positions_noise_and_blur(factor):
    shape, psf = (62, 71), gaussian((21, 21), 10, 10, 2.0)
    grid = PixelGrid(shape, np.array([[-0.03, 0.04], [0.04, 0.03]]), (0.5, -0.2))
    sharp, ones = gaussian(shape, 33.3, 28.6, 5.0), np.ones(shape)
    fine = Observation(grid, fftconvolve(sharp, psf, "same"), ones, ones > 0, psf)
    coarse = binned(fine, factor)
    centroid = [np.average(v, weights=coarse.image) for v in coarse.grid.coordinates()]
    assert centroid == pytest.approx(grid.to_sky(33.3, 28.6), abs=1e-5)
    assert coarse.noise == pytest.approx(1 / factor)
    unblurred = binned(Observation(grid, sharp, ones, ones > 0, psf), factor).image
    blurred = fftconvolve(unblurred, coarse.psf, "same")
    assert blurred == pytest.approx(coarse.image, abs=0.05 * coarse.image.max())


@pytest.mark.parametrize(("column", "row"), [(12.0, 9.0), (10.37, 14.81), (-1.5, 3.25)])
def test_a_point_is_the_shifted_psf(column, row):
    spread = PointSpread(gaussian((21, 25), 12, 10, 1.8), (24, 30))
    (image,) = spread.images(np.array([column]), np.array([row]))
    assert image == pytest.approx(gaussian((24, 30), column, row, 1.8), abs=1e-4)
