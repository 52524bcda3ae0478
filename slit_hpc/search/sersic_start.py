"""A first lens, from a source that is one Sérsic profile.

Such a source cannot copy the image, so only a lens that makes the images seen will fit. This is
what finds compact sources, whose images are too small to guide a pixelated fit from afar.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from slit_hpc.errors import SolveError
from slit_hpc.fit.analytic_fit import AnalyticFit
from slit_hpc.inversion.exposure import Exposure, Exposures
from slit_hpc.model.arrays import Array
from slit_hpc.model.components import DATA_GROUP, Address, Component, Free, Parameter, Tied
from slit_hpc.model.job import Job
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.operators.starlet import smooth
from slit_hpc.profiles.lens import Lens

# Whose free parameters stay free beside the Sérsic source.
_FITTED_GROUPS = ("mass", "lens_light", DATA_GROUP)
_START_SD = 0.5  # the width of a pull towards the start, in units of the prior's width
_COMPLEXITY = 20.0  # in ln L, for the Sérsic's seven numbers, each known to about 5%


def fit_sersic(
    job: Job, exposures: Exposures, starts: Array, arcs: Sequence[Array]
) -> tuple[Array, float]:
    """The best θ found from any row of `starts`, and roughly minus its log-evidence.

    `arcs` has each exposure's image of the lensed light, point sources included.
    """
    exposures = tuple(e.of(e.observation, np.float64) for e in exposures)
    rays = [exposure.optics.rays(2 * exposure.support) for exposure in exposures]
    pairs = zip(exposures, arcs, strict=True)
    clearest = max(pairs, key=lambda pair: _signal(*pair).max())
    fits = []
    for start in starts:
        with suppress(SolveError):  # as at a lens that a plugin cannot compute
            trial = _with_sersic(job, start, *clearest)
            trial = AnalyticFit(trial, exposures, rays).improved(
                (*_FITTED_GROUPS, "source_light"), 0.5
            )
            fits.append((AnalyticFit(trial, exposures, rays).chi2(), trial))
    if not fits:
        return starts[0], np.inf
    chi2, best = min(fits, key=lambda fit: fit[0])
    fitted = {name: p.value for name, p in best.free().items()}
    space = ParameterSpace(job)
    position = {
        "ra_source": fitted.pop("source_light0.center_x"),
        "dec_source": fitted.pop("source_light0.center_y"),
    }
    theta = [
        fitted[name] if _is_kept(name) else position.get(Address.of(name).key, value)
        for name, value in zip(space.names, starts[0], strict=True)
    ]
    return np.clip(theta, space.lower, space.upper), float(chi2) / 2 + _COMPLEXITY


def _is_kept(name: str) -> bool:
    return Address.of(name).group in _FITTED_GROUPS


def _with_sersic(job: Job, theta: Array, exposure: Exposure, arcs: Array) -> Job:
    """The job at `theta`, with one Sérsic profile as its source, placed where the arcs land."""
    space = ParameterSpace(job)
    values, widths = space.named_values(theta), dict(zip(space.names, space.prior_sd, strict=True))
    changes: dict[str, Parameter] = {}
    for name, p in job.parameters():
        if not _is_kept(name) or (isinstance(p, Tied) and not _is_kept(p.target)):
            changes[name] = values[name]
        elif isinstance(p, Free):
            changes[name] = Free(
                values[name], p.min, p.max, "gaussian", values[name], _START_SD * widths[name]
            )
    model = space.values(theta, exposure.name)
    sersic = _sersic(
        exposure, Lens(model.mass).trace(*exposure.grid.shifted(model.shift).coordinates()), arcs
    )
    return replace(job.with_parameters(changes), source_light=(sersic,), point_source=())


def _signal(exposure: Exposure, arcs: Array) -> Array:
    return smooth((arcs / exposure.noise * exposure.mask).astype(np.float32), 0)


def _sersic(exposure: Exposure, beta: tuple[Array, Array], arcs: Array) -> Component:
    signal = _signal(exposure, arcs)
    weight = np.maximum(signal - 0.3 * signal.max(), 0) + 1e-20 * exposure.mask
    x, y = (float(np.average(b, weights=weight)) for b in beta)
    pixel, field = exposure.grid.pixel_scale, exposure.grid.pixel_scale * max(exposure.shape)
    scatter = np.average(np.hypot(beta[0] - x, beta[1] - y), weights=weight)
    return Component(
        "SERSIC_ELLIPSE",
        {
            "R_sersic": Free(float(np.clip(1.5 * scatter, pixel, field / 3)), pixel / 8, field / 2),
            "n_sersic": Free(1.0, 0.5, 3.0),
            **{e: Free(0.0, -0.5, 0.5) for e in ("e1", "e2")},
            "center_x": Free(x, x - field / 4, x + field / 4),
            "center_y": Free(y, y - field / 4, y + field / 4),
        },
    )
