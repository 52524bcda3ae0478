"""Whether what was read from a chain file holds together. A flaw raises `ValueError`."""

import math
import types
import typing
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import cache
from typing import Any

import numpy as np

from slit_hpc.model.chain import Chain
from slit_hpc.model.job import Job, Tied
from slit_hpc.model.observation import Observation

_hints = cache(typing.get_type_hints)


def check_chain(chain: Chain) -> None:
    """Types, shapes and ranges, so that damage shows here and not as a fault elsewhere."""
    for value, name in (chain.job, "job"), (chain.signs, "signs"):
        _require(value is None or _fits(value, type(value)), name)
    _require(isinstance(chain.job, Job), "job")
    _require(chain.job.images, "job")
    _require(not chain.signs or len(chain.signs.bands) == len(chain.job.images), "signs")
    _check_job(chain.job)
    trace, n = chain.trace, len(chain.names)
    _require(trace.samples.ndim == 3, "mcmc/chain")
    steps, walkers, _ = trace.samples.shape
    for name, array, shape in (
        ("mcmc/chain", trace.samples, (steps, walkers, n)),
        ("mcmc/log_prob", trace.log_prob, (steps, walkers)),
        ("mcmc/move", trace.move, (steps,)),
        ("mcmc/accepted", trace.accepted, (walkers,)),
        ("best_fit", chain.best_fit, (n,)),
        ("covariance", chain.covariance, (n, n)),
        ("pilot/periods", chain.periods, (n,)),
    ):
        _check_array(name, array, shape)
    _require(np.all(np.diag(chain.covariance) > 0), "covariance")
    _require(1 <= chain.r_pix < math.inf and walkers > 0 and trace.failed >= 0, "a number")
    _require(_fits(chain.best_log_prob, float | None), "best_log_prob")
    _require(_fits(chain.versions, Mapping[str, str]) and _fits(chain.moves, str), "an attribute")
    _require(0 <= trace.random_state[2] <= np.size(trace.random_state[1]), "the random state")
    np.random.RandomState().set_state(trace.random_state)


def _check_observation(seen: Observation) -> None:
    for name in "image", "noise", "mask":
        _check_array(f"job/{name}", getattr(seen, name), seen.grid.shape)
    _check_array("job/matrix", seen.grid.matrix, (2, 2))
    for name, kernel in ("psf", seen.psf), ("correlation", seen.correlation):
        if kernel is not None:
            _check_array(f"job/{name}", kernel, kernel.shape)
            _require(kernel.ndim == 2 and kernel.max() > 0, f"job/{name}")
    if seen.effective_psf:
        _check_array("job/values", seen.effective_psf.values, seen.effective_psf.values.shape)
        _require(seen.effective_psf.subpixels in (1, 2), "job/subpixels")
    _require(seen.mask.dtype == bool and seen.mask.any(), "job/mask")
    _require(seen.noise.min() > 0 and seen.grid.pixel_scale > 0, "job/noise or job/matrix")


def _check_job(job: Job) -> None:
    for label, band in job.bands.items():
        _check_observation(band.observation)
        shared = band.settings.same_source_as
        _require(not shared or shared in (other.name for other in job.bands.values()), label)
    parameters = dict(job.parameters())
    for name, p in parameters.items():
        _require(not isinstance(p, Tied) or not isinstance(parameters[p.target], Tied), name)
    for name, p in job.free().items():
        _require(p.min < p.max and (p.prior != "log_uniform" or p.min > 0), name)


def _check_array(name: str, array: Any, shape: tuple[int, ...]) -> None:
    _require(isinstance(array, np.ndarray) and array.shape == shape, f"the shape of {name}")
    if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
        raise ValueError(f"{name} holds values that are not finite")


def _require(condition: Any, name: str) -> None:
    if not condition:
        raise ValueError(f"{name} is not as it was written")


def _fits(value: Any, kind: Any) -> bool:
    """Whether a value is of an annotated type, all the way down."""
    origin, parts = typing.get_origin(kind) or kind, typing.get_args(kind)
    allowed: Any = int | float if origin in (int, float) else origin
    if kind is Any:
        return True
    if origin in (types.UnionType, typing.Union):
        return any(_fits(value, part) for part in parts)
    if not isinstance(origin, type):  # the alias of an array
        return isinstance(value, np.ndarray)
    if not isinstance(value, allowed):
        return False
    if origin is tuple:
        kinds = parts[:1] * len(value) if parts[-1] is ... else parts
        return len(kinds) == len(value) and all(map(_fits, value, kinds))
    if origin is Mapping:
        return all(_fits(item, parts[1]) for item in value.values())
    if is_dataclass(value):
        return all(_fits(getattr(value, f.name), _hints(origin)[f.name]) for f in fields(value))
    return True
