"""The detection of cosmic rays on images that are too small for its library."""

import subprocess
import sys

SCRIPT = """
import numpy as np
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.observation import Observation
from slit_hpc.search.cosmic_rays import sharp_pixels

for n in range(1, 12):
    for shape in (n, n), (n, 40), (40, n):
        image, ones = np.random.default_rng(n).normal(size=shape), np.ones(shape)
        image[n // 2, n // 2] = 500
        grid = PixelGrid(shape, 0.1 * np.eye(2))
        sharp = sharp_pixels(Observation(grid, image, ones, ones > 0, np.ones((1, 1))))
        assert sharp.shape == shape and sharp.any() == (n >= 8), shape
"""


def test_no_image_is_small_enough_to_corrupt_memory():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
