"""Single operations: beside SLITronomy's, and beside the least time that they could take."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft

from benchmarks.cases import Cases, with_starlet_lens
from benchmarks.measure import Table, timed, typical_seconds
from benchmarks.slitronomy_peer import N_SCALES, Slitronomy
from slit_hpc.inversion.exposure import exposures_of
from slit_hpc.inversion.threshold.proximal import shrink_details
from slit_hpc.kernels.lanes import aligned
from slit_hpc.likelihood.forward import ForwardModel
from slit_hpc.model.job import Job
from slit_hpc.operators.lensing import Lensing
from slit_hpc.operators.pyramid import Pyramid
from slit_hpc.profiles.lens import Lens
from slit_hpc.sampling.pilot import without_fit
from slit_hpc.sampling.posterior import Posterior

_WORD = 4  # bytes, of a float32 or an index
_RAY = 5 * _WORD  # in F: a corner and four weights
_POINT = 16  # two float64


def operations(cases: Cases) -> Table:
    """The paper's Table 1: 100² pixels, r_pix 2, six scales, one ray a pixel, its own solver."""
    job = cases.job("paper_single", "threshold")
    ours, peer = _unfitted(job), Slitronomy(job, 2)
    theta, model = ours.start, _model(ours)
    peer.solve(theta)
    lensing, theirs = model.system(theta).lensing, peer.build_lensing(theta)
    source, their_source = (
        np.ones(lensing.source_shape, np.float32),
        np.ones(theirs.sourcePlane.grid_size),
    )
    image = model.exposures[0].white_data
    seconds = {
        "Build F": (
            typical_seconds(model.system, theta),
            typical_seconds(peer.build_lensing, theta),
        ),
        "F·x": (
            typical_seconds(lensing.forward, source),
            typical_seconds(theirs.source2image, their_source),
        ),
        "Fᵀ·y": (
            typical_seconds(lensing.adjoint, image),
            typical_seconds(theirs.image2source, image.ravel().astype(float)),
        ),
        "Solve for the source": (typical_seconds(ours, theta), timed(peer.solve, theta).cpu),
        "Solve for the source and the lens light": (
            typical_seconds(_unfitted(with_starlet_lens(job)), theta),
            timed(Slitronomy(job, 2, lens_light=True).solve, theta).cpu,
        ),
    }
    return Table(
        [
            {
                "Operation": name,
                "slit_hpc (ms)": 1e3 * a,
                "SLITronomy (ms)": 1e3 * b,
                "Ratio": b / a,
            }
            for name, (a, b) in seconds.items()
        ]
    )


def kernels(cases: Cases) -> Table:
    """The hot kernels at the sizes of paper_single at r_pix 3."""
    posterior = cases.sampled("paper_single", 3).posterior
    model = _model(posterior)
    lensing, psf = model.system(posterior.start).lensing, model.exposures[0].psf
    image, shape, rays = (
        model.exposures[0].white_data,
        lensing.source_shape,
        model.images["data0"].rays.x.size,
    )
    scratch, weights = (aligned(np.ones((n, *shape)), np.float32) for n in (4, N_SCALES))
    source, pyramid, sweeps = scratch[0], Pyramid(shape, N_SCALES), N_SCALES - 1
    sampled = pyramid.sample(weights)
    levels = sum(level.nbytes for level in sampled)
    table = rays * _RAY + source.nbytes + image.nbytes
    mass, mesh, grid = (
        model.space.values(posterior.start).mass,
        posterior.pilot.layout.mesh,
        posterior.pilot.layout.grid,
    )
    beta = Lens(mass).trace(model.images["data0"].rays.x, model.images["data0"].rays.y)
    floors = {
        "H·x": (lambda: psf.forward(image), _fft_floor(psf.fft_shape)),
        "Trace the rays": (
            lambda: Lens(mass).trace(model.images["data0"].rays.x, model.images["data0"].rays.y),
            _copy_floor(rays * 2 * _POINT),
        ),
        "Build F from them": (
            lambda: Lensing(
                model.images["data0"].rays, *mesh.locate(grid, *beta, np.float32), shape
            ),
            _copy_floor(rays * (_POINT + 8 + _RAY)),
        ),
        "F·x": (lambda: lensing.forward(source), _copy_floor(table)),
        "Fᵀ·y": (lambda: lensing.adjoint(image), _copy_floor(table + rays * _WORD)),
        # A scale moves its image, weights and detail on the way down, and four scratch back up.
        "Φᵀ q Φ s": (
            lambda: pyramid.weighted(source, sampled, scratch[1]),
            _copy_floor(7 * levels, 3 * levels),
        ),
        "Starlet and threshold": (
            lambda: shrink_details(scratch, weights, 1.0, False),
            _copy_floor(5 * sweeps * source.nbytes, weights.nbytes + scratch.nbytes),
        ),
    }
    rows = []
    for name, (function, (kind, floor)) in floors.items():
        seconds = typical_seconds(function)
        times = {"Time (µs)": 1e6 * seconds, "Floor (µs)": 1e6 * floor}
        rows.append({"Kernel": name, **times, "Over the floor": seconds / floor, "The floor": kind})
    sizes = f"{rays:,} rays, a {shape[0]} × {shape[1]} source and {N_SCALES} scales."
    return Table(rows, sizes)


def _unfitted(job: Job) -> Posterior:
    return Posterior(job, 2, without_fit(job, exposures_of(job), 2))


def _model(posterior: Posterior) -> ForwardModel:
    return ForwardModel(posterior.job, exposures_of(posterior.job), posterior.pilot.layouts)


def _copy_floor(traffic: int, resident: int | None = None) -> tuple[str, float]:
    """The time to move `traffic` bytes, at the speed of a copy within `resident` bytes."""
    source, target = np.ones((2, (resident or traffic) // 2), np.uint8)
    seconds = typical_seconds(np.copyto, target, source) / (2 * source.size)
    return f"{traffic / 1e6:.1f} MB at {1e-9 / seconds:.0f} GB/s", traffic * seconds


def _fft_floor(shape: tuple[int, ...]) -> tuple[str, float]:
    """A library's real FFT of the padded image and its inverse, with no product between them."""
    image = np.zeros(shape, np.float32)
    steps: list[Callable[[], Any]]
    try:
        import pyfftw
    except ImportError:
        name, spectrum = "scipy", scipy.fft.rfft2(image)
        steps = [lambda: scipy.fft.rfft2(image), lambda: scipy.fft.irfft2(spectrum, shape)]
    else:
        name, forward = "FFTW", pyfftw.builders.rfft2(image, planner_effort="FFTW_MEASURE")
        back = pyfftw.builders.irfft2(forward(), shape, planner_effort="FFTW_MEASURE")
        back.input_array[:] = 0
        steps = [forward.execute, back.execute]
    return f"{name}, {shape[0]} × {shape[1]} there and back", sum(map(typical_seconds, steps))
