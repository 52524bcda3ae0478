"""`init --quasar` names the images in the order of their fluxes."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from slit_hpc.search.look import Hints
from slit_hpc.search.quasar_look import quasar_look
from tests.band_helpers import quasar_mock


def test_the_brightest_image_comes_first_though_its_core_is_spread():
    """A saturated core spills its charge, which leaves it a lower peak than a fainter image's."""
    mock, psf = quasar_mock()
    observation, images = mock.job.observation, mock.truth.point_images
    images = images[np.argsort(-images[:, 2])]
    x, y = observation.grid.coordinates()
    second = mock.truth.point_sources * (np.hypot(x - images[1, 0], y - images[1, 1]) < 0.4)
    spread = ndimage.gaussian_filter(1.15 * images[0, 2] / images[1, 2] * second, 0.7)
    (look,) = quasar_look(
        [replace(observation, image=observation.image - second + spread, psf=psf)], Hints()
    )
    np.testing.assert_allclose(look.points, images[[1, 0, 2, 3], :2], atol=0.03)
