"""Checks that what was read from a chain file holds together. A flaw raises `ValueError`."""

import math
import types
import typing
from collections.abc import Mapping
from dataclasses import is_dataclass
from functools import cache
from typing import Any

import msgspec
import numpy as np

from slit_hpc.model.arrays import Array
from slit_hpc.model.chain import Chain
from slit_hpc.model.components import Free, Parameter, Tied
from slit_hpc.model.diagnostics import JointDiagnostics
from slit_hpc.model.job import Job
from slit_hpc.model.observation import Observation

# msgspec cannot tell two kinds of record apart in one union, so `_check_parameter` does that.
_STAND_INS = {Parameter: Any, Array: np.ndarray, int: int | float}


def check_chain(chain: Chain) -> None:
    """Check a chain's types, shapes and ranges, so that damage shows here and not elsewhere."""
    _check_type("job", chain.job, Job)
    _check_type("signs", chain.diagnostics, JointDiagnostics | None)
    _check_type("best_log_prob", chain.best_log_prob, float | None)
    _check_type("versions", chain.versions, Mapping[str, str])
    _check_type("moves", chain.moves, str)
    _require(chain.job.images, "job")
    _require(
        not chain.diagnostics or len(chain.diagnostics.bands) == len(chain.job.images), "signs"
    )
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
    _require(0 <= trace.random_state[2] <= np.size(trace.random_state[1]), "the random state")
    np.random.RandomState().set_state(trace.random_state)


def _check_observation(observation: Observation) -> None:
    for name in "image", "noise", "mask":
        _check_array(f"job/{name}", getattr(observation, name), observation.grid.shape)
    _check_array("job/matrix", observation.grid.matrix, (2, 2))
    for name, kernel in ("psf", observation.psf), ("correlation", observation.correlation):
        if kernel is not None:
            _check_array(f"job/{name}", kernel, kernel.shape)
            _require(kernel.ndim == 2 and kernel.max() > 0, f"job/{name}")
    if observation.effective_psf:
        _check_array(
            "job/values", observation.effective_psf.values, observation.effective_psf.values.shape
        )
        _require(observation.effective_psf.subpixels in (1, 2), "job/subpixels")
    _require(observation.mask.dtype == bool and observation.mask.any(), "job/mask")
    _require(
        observation.noise.min() > 0 and observation.grid.pixel_scale > 0, "job/noise or job/matrix"
    )


def _check_job(job: Job) -> None:
    for label, band in job.bands.items():
        _check_observation(band.observation)
        shared = band.settings.same_source_as
        _require(not shared or shared in (other.name for other in job.bands.values()), label)
        _check_parameter(label, band.settings.offset_x)
        _check_parameter(label, band.settings.offset_y)
    parameters = dict(job.parameters())
    for name, p in parameters.items():
        _check_parameter(name, p)
        _require(not isinstance(p, Tied) or not isinstance(parameters[p.target], Tied), name)
    for name, p in job.free().items():
        _require(p.min < p.max and (p.prior != "log_uniform" or p.min > 0), name)


def _check_parameter(name: str, parameter: Any) -> None:
    _check_type(name, parameter, Tied if isinstance(parameter, Tied) else float | Free)


def _check_array(name: str, array: Any, shape: tuple[int, ...]) -> None:
    _require(isinstance(array, np.ndarray) and array.shape == shape, f"the shape of {name}")
    if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
        raise ValueError(f"{name} holds values that are not finite")


def _require(condition: Any, name: str) -> None:
    if not condition:
        raise ValueError(f"{name} is not as it was written")


def _check_type(name: str, value: Any, annotation: Any) -> None:
    """Check a value against a type annotation, down to the last field of each record."""
    try:
        msgspec.convert(value, _for_msgspec(annotation), from_attributes=True)
    except msgspec.ValidationError as error:
        raise ValueError(f"{name} is not as it was written: {error}") from None


@cache
def _for_msgspec(annotation: Any) -> Any:
    """Return an annotation with a `Struct` for each dataclass, whose instances msgspec trusts."""
    if annotation in _STAND_INS:
        return _STAND_INS[annotation]
    if is_dataclass(annotation) and isinstance(annotation, type):
        hints = typing.get_type_hints(annotation).items()
        return msgspec.defstruct(annotation.__name__, [(k, _for_msgspec(v)) for k, v in hints])
    origin, parts = typing.get_origin(annotation), typing.get_args(annotation)
    generic: Any = typing.Union if origin is types.UnionType else origin
    return generic[tuple(map(_for_msgspec, parts))] if parts else annotation
