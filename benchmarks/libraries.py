"""Each hand-written piece against its replacement, within a whole run.

    python -m benchmarks.libraries [WORD ...]

A run is a pilot fit and 30 steps of 48 walkers at r_pix 3, or a whole report. Words pick rows.
"""

import sys
import tempfile
import time
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from unittest.mock import patch

import numexpr
from threadpoolctl import threadpool_limits

import slit_hpc
from benchmarks import replacements as other
from benchmarks.measure import Table, timed
from slit_hpc.inversion import least_squares
from slit_hpc.inversion.threshold import proximal
from slit_hpc.kernels.fourier_filter import FourierFilter
from slit_hpc.model.job import Component
from slit_hpc.operators import lensing, starlet
from slit_hpc.operators.pyramid import Pyramid
from slit_hpc.profiles import light, mass, power_law
from slit_hpc.profiles.point_spread import PointSpread
from slit_hpc.results.report import build
from slit_hpc.sampling import convergence as diagnostics
from slit_hpc.sampling import pilot
from slit_hpc.search import from_job as search
from slit_hpc.simulation.suite import make_mock

_STEPS = 30
_CLUMP = {"Rs": 0.1, "alpha_Rs": 0.002, "r_trunc": 0.5, "center_x": 1.0, "center_y": 0.3}

# Each row's piece, what replaces it, its run, and the attributes that are swapped.
ROWS = [
    ("FFT", "`scipy.fft`", "plain", [(FourierFilter, "apply", other.scipy_fft)]),
    (
        "Conjugate gradients",
        "`scipy.sparse.linalg.cg`",
        "plain",
        [(least_squares, "conjugate_gradients", other.scipy_cg)],
    ),
    (
        "Gauss-Newton and BFGS",
        "scipy's L-BFGS-B",
        "plain",
        [(module, "minimise", other.scipy_bfgs) for module in (pilot, search)],
    ),
    (
        "Vectors in F and Fᵀ",
        "plain numba",
        "plain",
        [(lensing, "_gather", other.numba_gather), (lensing, "_scatter", other.numba_scatter)],
    ),
    (
        "F and Fᵀ",
        "`scipy.sparse`",
        "plain",
        [
            (lensing.Lensing, "forward", other.sparse_forward),
            (lensing.Lensing, "add_adjoint", other.sparse_adjoint),
        ],
    ),
    (
        "Vectors in starlets",
        "plain numba",
        "plain",
        [
            (starlet, "_smooth", other.numba_smooth),
            (Pyramid, "sample", other.numba_sample),
            (Pyramid, "weighted", other.numba_weighted),
        ],
    ),
    ("τ", "emcee's", "plain", [(diagnostics, "autocorrelation_time", other.emcee_tau)]),
    (
        "Vectors in thresholding",
        "plain numba",
        "threshold",
        [(proximal, "_shrink_scale", other.numba_shrink)],
    ),
    (
        "exp and log, power law",
        "plain numba",
        "slope",
        [(power_law, "_sum_series", other.numba_series)],
    ),
    ("exp and log, Sérsic", "plain numba", "light", [(light, "_sersic", other.numba_sersic)]),
    ("exp and log, Sérsic", "numexpr", "light", [(light, "_sersic", other.numexpr_sersic)]),
    ("Quintic spline", "`scipy.ndimage`", "quasar", [(PointSpread, "images", other.scipy_spline)]),
    ("numexpr in `TNFW`", "numpy", "clump", [(mass, "_truncated_mass", other.numpy_enclosed)]),
    ("Corner plot", "corner", "report", [(build, "draw_corner", other.library_corner)]),
]


@cache
def job(kind):
    choices = {"lens": "SIE", "camera": "ir", "configuration": "quad", "theta_e": 1.1, "snr": 300}
    choices |= {
        "slope": {"lens": "EPL"},
        "light": {"lens_light": True},
        "quasar": {"quasar": "LENSED_POSITION"},
    }.get(kind, {})
    made = make_mock(0, **choices).job
    if kind == "threshold":
        return replace(made, source=replace(made.source, solver="threshold"))
    return replace(made, mass=(*made.mass, Component("TNFW", _CLUMP))) if kind == "clump" else made


@cache
def finished_run():
    folder = tempfile.TemporaryDirectory()
    for r_pix in (2, 3):
        slit_hpc.sample_posterior(job("plain"), folder.name, r_pix=r_pix, steps=_STEPS)
    return folder


def run(kind, warming):
    """A short one is enough to compile the kernels."""
    if kind == "report":
        slit_hpc.write_report(slit_hpc.load_results(finished_run().name, 2 if warming else 100))
    elif warming:
        slit_hpc.reconstruct_source(job(kind), 2)
    else:
        with tempfile.TemporaryDirectory() as folder:
            slit_hpc.sample_posterior(job(kind), folder, r_pix=3, steps=_STEPS, walkers=48)


def measured(kind, swaps):
    """CPU seconds of a run, and of the calls to the swapped attributes within it."""
    spent = [0.0]

    def clocked(function):
        def call(*args, **kwargs):
            began = time.perf_counter()
            result = function(*args, **kwargs)
            spent[0] += time.perf_counter() - began
            return result

        return call

    with ExitStack() as stack:
        for owner, name, function in swaps:
            stack.enter_context(patch.object(owner, name, clocked(function)))
        run(kind, warming=True)
        spent[0] = 0.0
        return timed(run, kind, False).cpu, spent[0]


def main():
    rows = []
    numexpr.set_num_threads(1)
    threadpool_limits(1)
    run("plain", warming=False)  # loads what only a fit imports
    for piece, replacement, kind, swaps in ROWS:
        if sys.argv[1:] and not any(word in piece for word in sys.argv[1:]):
            continue
        whole, ours = measured(kind, [(o, name, getattr(o, name)) for o, name, _ in swaps])
        other_whole, theirs = measured(kind, swaps)
        row = {"Piece": piece, "Against": replacement, "Ours (s)": ours, "Theirs (s)": theirs}
        # The rest of each run is the same work, and so a clock that follows the machine's speed.
        slower = (1 - ours / whole) / (1 - theirs / other_whole)
        rows.append(row | {"Run (s)": whole, "The run with theirs": f"{slower - 1:+.0%}"})
        print(rows[-1], file=sys.stderr, flush=True)
    print(Table(rows).markdown())


if __name__ == "__main__":
    main()
