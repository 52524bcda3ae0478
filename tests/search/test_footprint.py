"""The pixels that `init` fits hold the whole of a bright arc."""

import numpy as np
import pytest

from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.observation import Observation
from slit_hpc.search.arcs import Arcs
from slit_hpc.search.footprint import Oval, footprint, with_whole_arcs
from slit_hpc.search.view import view_of
from slit_hpc.simulation.camera import blurred
from tests.job_files import gaussian


@pytest.mark.parametrize("theta_E", [0.9, 1.9], ids=["in the view", "beyond the view"])
def test_an_arc_is_followed_outwards_and_a_neighbour_is_not(theta_E):
    grid, psf = PixelGrid.square((150, 150), 0.1), gaussian(7, 0.9)
    x, y = grid.coordinates()
    z = (x + 1j * y) / theta_E
    source = z - z / abs(z) - 0.6  # behind an SIS
    arc = blurred(60 * np.exp(-np.hypot(source.real / 0.5, source.imag / 0.12)), psf)
    neighbour = 80 * np.exp(-abs(z + 3j) / 0.12)
    image = arc + neighbour + np.random.default_rng(0).normal(size=grid.shape)
    observation = Observation(grid, image, np.ones(grid.shape), np.ones(grid.shape, bool), psf)
    view = view_of(observation, (0, 0), 4.0, 0.1)
    # The search's source is compact, and so misses the arc's outskirts.
    core = view_of(
        Observation(grid, arc * (arc > 20), observation.noise, observation.mask, psf),
        (0, 0),
        4,
        0.1,
    )
    fit = Oval.circle((0, 0), theta_E), core.image
    arcs = Arcs(view, [], 0.0)
    near = footprint(arcs, *fit, view.image > 4)
    before, after = (
        np.any([oval.holds(x, y, 0) for oval in ovals], axis=0)
        for ovals in (near, with_whole_arcs(near, arcs, *fit, observation))
    )
    assert arc[~before].max() > 5 and arc[~after].max() < 2.5
    assert after.sum() < 1.25 * before.sum() and neighbour[after & ~before].max() < 0.1
