"""From lenstronomy's lists of models, bounds, priors and constraints to a job's tables."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from slit_hpc.errors import InputError
from slit_hpc.io.lenstronomy.names import IDLE, NAMES

Kwargs = Mapping[str, Any]
Entry = dict[str, Any]
Place = tuple[str, int, str]  # a parameter's group, component and name

_SOLVED = ("amp", "point_amp", "source_amp")
# In [i, k, names], component k of the second group takes its values from i of the first.
JOINTS = {
    "joint_lens_with_lens": ("mass", "mass"),
    "joint_lens_with_light": ("lens_light", "mass"),
    "joint_lens_light_with_lens_light": ("lens_light", "lens_light"),
    "joint_source_with_source": ("source_light", "source_light"),
}


def component_tables(
    model: Kwargs, params: Kwargs, likelihood: Kwargs, constraints: Kwargs
) -> dict[str, list[Entry]]:
    """Return the tables of each group. A pixelated source is a STARLETS entry of `source_light`."""
    groups = {group: _entries(group, model, params) for group in NAMES}
    leaders: dict[Place, Place] = {}
    for key, (origin, follower) in JOINTS.items():
        for i, k, names in constraints.get(key) or ():
            if not (0 <= i < len(groups[origin]) and 0 <= k < len(groups[follower])):
                raise InputError(f"{key} = {[i, k, names]}: there is no such component")
            earlier = groups[origin][:i] if origin == "source_light" else ()
            index = i - sum(entry["profile"] == "STARLETS" for entry in earlier)
            groups[follower][k].update({name: {"tie": f"{origin}{index}.{name}"} for name in names})
            leaders |= {(follower, k, name): (origin, i, name) for name in names}
    for group, names in NAMES.items():
        for index, name, mean, sd in likelihood.get(names.prior) or ():
            place = group, index, name
            for _ in leaders:  # a prior on a joint parameter is one on the parameter it follows
                place = leaders.get(place, place)
            entries = groups[place[0]]
            if not (0 <= place[1] < len(entries) and name in entries[place[1]]):
                raise InputError(f"{names.prior}: component {index} has no parameter {name!r}")
            add_prior(entries[place[1]][name], mean, sd)
    return {group: [t for entry in groups[group] for t in _tables(entry)] for group in groups}


def parameter(name: str, start: Kwargs, fixed: Kwargs, lower: Kwargs, upper: Kwargs) -> Any:
    """Return a parameter's entry in a job: a fixed value, or a free one between its bounds."""
    if name in fixed:
        return fixed[name]
    return {"value": start[name], "min": lower.get(name), "max": upper.get(name)}


def add_prior(entry: Any, mean: Any, sd: Any) -> None:
    """Multiply a free parameter's prior by a Gaussian. On a fixed parameter it is a constant."""
    if not isinstance(entry, dict):
        return
    if "sd" in entry:
        first, second = np.square(entry["sd"]), np.square(sd)
        mean = (entry["mean"] * second + mean * first) / (first + second)
        sd = np.sqrt(first * second / (first + second))
    entry.update(prior="gaussian", mean=mean, sd=sd)


def _entries(group: str, model: Kwargs, params: Kwargs) -> list[Entry]:
    names = NAMES[group]
    profiles = model.get(names.profiles) or ()
    values = params.get(names.result) or []
    lists: Sequence[Any] = params.get(names.parameters) or [values] * 5  # a result is all fixed
    if len(lists) != 5 or any(len(part) != len(profiles) for part in lists):
        raise InputError(
            f"kwargs_params needs {names.parameters} = [init, sigma, fixed, lower, upper] or "
            f"{names.result}, with one dictionary for each of {list(profiles)}"
        )
    entries = []
    for profile, start, _, fixed, lower, upper in zip(profiles, *lists, strict=True):
        keys = (k for k in {**start, **fixed} if k not in (*_SOLVED, *IDLE.get(profile, ())))
        entry = {k: parameter(k, start, fixed, lower, upper) for k in keys}
        if profile.startswith("SLIT_STARLETS"):
            profile, entry = "STARLETS", {"n_scales": {**start, **fixed}.get("n_scales")}
        entries.append({"profile": profile, **entry})
    return entries


def _tables(entry: Entry) -> Iterator[Entry]:
    """Yield the job's tables for one of lenstronomy's components.

    A job has one table for each lensed image, and a range for the widths of Gaussians.
    """
    if entry["profile"] == "LENSED_POSITION":
        x = entry.get("ra_image", 0)
        for i in range(np.size(x["value"] if isinstance(x, dict) else x)):
            yield {key: _item(value, i) for key, value in entry.items()}
    elif entry["profile"] in ("MULTI_GAUSSIAN", "MULTI_GAUSSIAN_ELLIPSE") and "sigma" in entry:
        rest = {"e1": 0.0, "e2": 0.0, **entry, "profile": "MULTI_GAUSSIAN_ELLIPSE"}
        widths = rest.pop("sigma")
        if isinstance(widths, dict):
            raise InputError(f"{entry['profile']}: sigma must be among the fixed parameters")
        if np.allclose(widths, np.geomspace(min(widths), max(widths), len(widths))):
            ranges = [(min(widths), max(widths), len(widths))]
        elif not any(isinstance(value, dict) for value in rest.values()):
            ranges = [(width, width, 1) for width in widths]
        else:
            raise InputError(
                f"{entry['profile']}: a free shape needs sigma evenly spaced in its log"
            )
        for low, high, count in ranges:
            yield {**rest, "sigma_min": low, "sigma_max": high, "n_gaussians": count}
    else:
        yield entry


def _item(value: Any, index: int) -> Any:
    if isinstance(value, dict):
        return {key: _item(item, index) for key, item in value.items()}
    return value[index] if np.ndim(value) else value
