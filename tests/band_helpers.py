"""Small jobs with several images, or with a quasar, whose truth is known."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy import ndimage

from slit_hpc.model.band import Band, BandSettings, Origin
from slit_hpc.model.components import Free
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job_tables import SearchRecord
from slit_hpc.model.observation import Observation
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.model.quasar import Quasar
from slit_hpc.profiles.lens import Lens
from slit_hpc.simulation.render import lensed_image
from slit_hpc.simulation.suite import make_mock

FREE = ("mass0.theta_E", "mass0.e1", "mass1.gamma2")
SHIFT = 0.11, -0.07  # of the second image


def _mock(**choices):
    mock = make_mock(0, camera="ir", theta_e=0.9, lens="SIE", configuration="quad", **choices)
    truth = mock.truth.parameters
    job = mock.job.with_parameters({k: truth[k] for k in mock.job.free() if k not in FREE})
    job = replace(job, search=SearchRecord(0.9, 1000.0), source=replace(job.source, r_pix=(2,)))
    return replace(mock, job=job)


@cache
def lens_mock():
    return _mock(pixels=40, snr=150)


def true_lens(mock):
    space = ParameterSpace(mock.job)
    return Lens.at(space, [mock.truth.parameters[name] for name in space.names])


def named(job, *observations, **settings):
    """The job on those images. The settings are those of all but the first."""
    first, *rest = observations
    further = (Band(o, Origin(), BandSettings(f"b{i}", **settings)) for i, o in enumerate(rest, 1))
    return job.with_bands([Band(first, Origin(), BandSettings("b0")), *further])


def second_band(mock, gain=1.0):
    """The same source on larger, turned pixels, which lie `SHIFT` from where they are said to."""
    first, (cos, sin) = mock.job.observation, (np.cos(0.5), np.sin(0.5))
    grid = PixelGrid((36, 34), 0.1 * np.array([[cos, -sin], [sin, cos]]))
    arcs = gain * lensed_image(true_lens(mock), mock.truth.source, grid.shifted(SHIFT), first.psf)
    noise = np.full(grid.shape, np.median(first.noise))
    image = arcs + noise * np.random.default_rng(1).normal(size=grid.shape)
    return Observation(grid, image, noise, np.ones(grid.shape, bool), first.psf)


def two_bands(gain=1.0, **settings):
    mock, offset = lens_mock(), Free(0.0, prior="gaussian", mean=0.0, sd=0.2)
    job = replace(mock.job, search=None)
    images = job.observation, second_band(mock, gain)
    return named(job, *images, offset_x=offset, offset_y=offset, **settings)


@cache
def quasar_mock():
    """Its quasar is five times as bright as usual, and the job's PSF is a tenth too wide."""
    mock = _mock(pixels=44, snr=150, quasar="LENSED_POSITION")
    seen, truth = mock.job.observation, mock.truth
    points, images = 5 * truth.point_sources, truth.point_images * [1, 1, 5]
    noise = np.sqrt(np.median(seen.noise) ** 2 + points.clip(0) / 5000)
    image = truth.lensed_source + points + noise * np.random.default_rng(2).normal(size=noise.shape)
    wide = ndimage.gaussian_filter(seen.psf, 0.55)
    job = replace(
        mock.job.with_observation(
            Observation(seen.grid, image, noise, seen.mask, wide / wide.sum())
        ),
        point_source=(),
        quasar=Quasar(tuple(map(tuple, (images[:, :2] + 0.03).tolist())), 0.002),
        redshifts=(0.5, 2.0),
    )
    truth = replace(truth, point_sources=points, point_images=images)
    return replace(mock, job=job, truth=truth), seen.psf
