"""The `[[mass]]`, `[[lens_light]]`, `[[source_light]]` and `[[point_source]]` tables."""

import math
from typing import Any

from slit_hpc.data.table import Table
from slit_hpc.data.words import match, suggestion
from slit_hpc.errors import InputError
from slit_hpc.io.jobfile.band_tables import band_names
from slit_hpc.io.jobfile.priors import UNLIMITED, check_tie, read_parameter
from slit_hpc.model.components import GROUPS, Address, Component, Free, Parameter, Tied
from slit_hpc.model.job import Job
from slit_hpc.profiles import registry

# What the message on a missing parameter suggests, where one range suits nearly every lens.
_EXAMPLES = {"gamma": "value = 2.0, min = 1.5, max = 2.5"}


def read_components(root: Table, group: str, images: list[str]) -> tuple[Component, ...]:
    """Read a group's components, each with its parameters in the registry's order.

    `images` are the names of the job's images, to which a component's `band` may refer.
    """
    entries = enumerate(root.tables(group))
    return tuple(read_component(group, f"{group}{i}", entry, images) for i, entry in entries)


def read_component(group: str, label: str, entry: Any, images: list[str]) -> Component:
    """Read one table of a group. `label` is its name in messages, such as "mass0"."""
    head = Table(label, {k: v for k, v in entry.items() if match(k, ["profile"])}, ["profile"])
    name = head.choice("profile", registry.names(group))
    profile = registry.lookup(group, name)
    if group != "mass" and any(match(k, ["amp", "point_amp", "source_amp"]) for k in entry):
        raise InputError(f"{label}: leave out the amplitude, which is solved for at every step")
    common = ("profile",) if group == "mass" else ("profile", "band")
    table = Table(label, entry, (*common, *profile.parameters, *profile.options))
    if missing := [k for k in profile.parameters if k not in table and k not in profile.defaults]:
        line = f"{missing[0]} = NUMBER"
        if not profile.frozen:
            prior = _EXAMPLES.get(missing[0], "value = START, min = LOW, max = HIGH")
            line = f"{missing[0]} = {{ {prior} }}, or {line} to fix it"
        raise InputError(
            f"{label} ({name}) is missing {', '.join(missing)}; add a line like {line}"
        )
    parameters = {
        k: read_parameter(table, k, profile.limits.get(k, UNLIMITED))
        if k in table
        else float(profile.defaults[k])
        for k in profile.parameters
    }
    for key, parameter in parameters.items():
        if profile.frozen and not isinstance(parameter, float):
            table.refuse(key, f"must be a number: the pilot fit fixes the light of a {name}")
    options = {
        k: table.whole(k, lo, hi, default) for k, (default, lo, hi) in profile.options.items()
    }
    bands = () if group == "mass" else band_names(entry, label, images)
    return Component(name, parameters, options, bands)


def resolve_ties(job: Job) -> Job:
    """Point every tie at the fixed or free parameter that its chain of ties ends in."""
    parameters = dict(job.parameters())
    ends = {k: _end(k, parameters) for k, p in parameters.items() if isinstance(p, Tied)}
    for group in GROUPS:
        for index, component in enumerate(getattr(job, group)):
            for key, limits in registry.lookup(group, component.profile).limits.items():
                if end := ends.get(name := f"{group}{index}.{key}"):
                    check_tie(name, end, parameters[end], limits)
    return job.with_parameters({name: Tied(end) for name, end in ends.items()})


def _end(name: str, parameters: dict[str, Parameter]) -> str:
    chain = [name]
    while isinstance(tie := parameters[chain[-1]], Tied):
        target = match(tie.target, parameters)
        if target is None:
            raise InputError(
                f"{chain[-1]} is tied to {tie.target!r}, which is not a parameter; "
                + suggestion(tie.target, parameters)
            )
        if target in chain:
            raise InputError(f"the ties form a loop: {' -> '.join([*chain, target])}")
        chain.append(target)
    return chain[-1]


def check_shapes(job: Job) -> None:
    """Refuse starting values that are each within limits but impossible together."""
    parameters = dict(job.parameters())

    def start(name: str) -> float:
        p = parameters[name]
        return start(p.target) if isinstance(p, Tied) else p.value if isinstance(p, Free) else p

    for name in parameters:
        _, label, key = Address.of(name)
        if key == "e1" and f"{label}.e2" in parameters:
            size = math.hypot(start(name), start(f"{label}.e2"))
            if size >= 1:
                raise InputError(f"{label}: sqrt(e1^2 + e2^2) = {size:g}, but must be below 1")
        widest = f"{label}.sigma_max"
        if key == "sigma_min" and widest in parameters and start(name) > start(widest):
            raise InputError(f"{name} = {start(name):g}: must not exceed {widest}")
