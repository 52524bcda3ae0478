"""Every profile that a job can name, with lenstronomy's names and conventions.

A mass profile is `function(x, y, **values) -> (alpha_x, alpha_y)` on 1-D float64 arrays. A light
profile is `function(x, y, **values) -> (k, n)` array, with one row for each linear amplitude. A
point source is `function(lens, grid, **values) -> (x, y)` of its images.
"""

import difflib
import importlib
import inspect
import math
import runpy
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

from slit_hpc.errors import InputError
from slit_hpc.model.job import GROUPS
from slit_hpc.profiles.plugin_guard import guarded, guarded_potential

F = TypeVar("F", bound=Callable[..., Any])
Limits = Mapping[str, tuple[float, float]]
Options = Mapping[str, tuple[int, int, int]]
Periods = Mapping[str, float | Callable[[Mapping[str, int]], float]]  # perhaps by the options

POSITIVE = (0.0, math.inf)
ELLIPTICITY = {"e1": (-1.0, 1.0), "e2": (-1.0, 1.0)}


@dataclass(frozen=True)
class Profile:
    """A profile's function and what a job may say about it."""

    name: str
    function: Any  # None for lens light that is not drawn at each θ
    parameters: tuple[str, ...] = ()
    defaults: Mapping[str, float] = field(default_factory=dict)  # the others are required
    limits: Limits = field(default_factory=dict)  # inclusive; the others are unbounded
    options: Options = field(default_factory=dict)  # whole numbers: (default, lowest, highest)
    blurred: bool = True  # whether the PSF acts on it
    repeatable: bool = True  # whether a job may have several
    frozen: bool = False  # whether the pilot fixes its light, so that nothing of it can be sampled
    periods: Periods = field(default_factory=dict)  # of its angles
    potential: Any = None  # of a mass profile, with the arguments of `function`


_PROFILES: dict[str, dict[str, Profile]] = {group: {} for group in GROUPS}
_USER_PROFILES: set[str] = set()
_LOADED_PLUGINS: set[str] = set()


def names(group: str) -> tuple[str, ...]:
    """The profiles of a group, such as "mass"."""
    return tuple(sorted(_PROFILES[group]))


def lookup(group: str, name: str) -> Profile:
    """The profile of that name, in any letter case."""
    key = name.upper()
    if key not in _PROFILES[group]:
        close = difflib.get_close_matches(key, names(group), n=1)
        hint = f" (did you mean {close[0]}?)" if close else ""
        raise InputError(
            f"unknown {group} profile {name!r}{hint}; choose from {', '.join(names(group))}"
        )
    return _PROFILES[group][key]


def add(group: str, entry: Profile) -> None:
    """Put a built-in profile into the registry."""
    _PROFILES[group][entry.name] = entry


def profile(
    *aliases: str,
    groups: Iterable[str] = ("mass",),
    limits: Limits | None = None,
    options: Options | None = None,
    periods: Periods | None = None,
) -> Callable[[F], F]:
    """Decorate a built-in profile. Its signature gives the parameters and their defaults."""

    def register(function: F) -> F:
        for group in groups:
            for name in aliases:
                add(group, _describe(name, function, limits or {}, options or {}, periods or {}))
        return function

    return register


def potential_of(*aliases: str) -> Callable[[F], F]:
    """Decorate the lensing potential of built-in mass profiles."""

    def register(function: F) -> F:
        for name in aliases:
            add("mass", replace(lookup("mass", name), potential=function))
        return function

    return register


def yield_to_plugins(*aliases: str) -> None:
    """Let a user's profile replace those built-in ones."""
    _USER_PROFILES.update(aliases)


def register_mass_profile(
    name: str,
    function: Callable[..., Any],
    *,
    limits: Limits | None = None,
    options: Options | None = None,
    periods: Mapping[str, float] | None = None,
    potential: Callable[..., Any] | None = None,
) -> None:
    """Make a deflection field of your own available to jobs as `profile = "NAME"`.

    Make this call in a module or file that the job lists under `plugins`, so that every rank
    makes it too. A second call with the same name replaces the first.

    Args:
        name: What jobs call it, in any letter case.
        function: `function(x, y, a, b=0.0, ...)` takes 1-D arrays of positions, which it must not
            change, and returns `(alpha_x, alpha_y)`, all in arcseconds. Its other arguments are
            the profile's parameters.
        limits: The lowest and highest value of each parameter that is not unbounded.
        options: The arguments that are whole numbers and cannot be sampled, each with its
            (default, lowest, highest).
        periods: The period of each parameter that is an angle, so that it can wrap.
        potential: Takes the arguments of `function`, and returns the lensing potential in square
            arcseconds, whose gradient is the deflection. Only time delays need it.

    Raises:
        InputError: The name is a built-in profile's, or the function's arguments do not fit.
    """
    key = name.upper()
    if key in _PROFILES["mass"] and key not in _USER_PROFILES:
        raise InputError(f"{key} is a built-in mass profile; give yours another name")
    entry = _describe(key, function, limits or {}, options or {}, periods or {})
    if not all(isinstance(p, int | float) and 0 < p < math.inf for p in entry.periods.values()):
        raise InputError(f"profile {key}: periods = {periods}; each must be a number above 0")
    if potential is not None:
        if _describe(key, potential, {}, options or {}, {}).parameters != entry.parameters:
            raise InputError(f"profile {key}: its potential must take the same arguments")
        entry = replace(entry, potential=guarded_potential(key, potential))
    add("mass", replace(entry, function=guarded(key, function)))
    _USER_PROFILES.add(key)


def load_plugins(plugins: Iterable[str]) -> None:
    """Run the modules and .py files that register profiles, each once in a process."""
    for plugin in plugins:
        if (key := _plugin_key(plugin)) in _LOADED_PLUGINS:
            continue
        try:
            if plugin.endswith(".py"):
                runpy.run_path(key)
            else:
                importlib.import_module(key)
        except (Exception, SystemExit) as error:  # the user's code can fail in any way
            raise InputError(
                f"plugin {plugin!r} could not be loaded: {type(error).__name__}: {error}"
            ) from error
        _LOADED_PLUGINS.add(key)


def is_loaded(plugin: str) -> bool:
    """Whether this process has already run that module or file."""
    return _plugin_key(plugin) in _LOADED_PLUGINS


def _plugin_key(plugin: str) -> str:
    return str(Path(plugin).resolve()) if plugin.endswith(".py") else plugin


def _describe(
    name: str, function: Callable[..., Any], limits: Limits, options: Options, periods: Periods
) -> Profile:
    if not callable(function):
        raise InputError(f"profile {name}: {function!r} is not a function")
    arguments = list(inspect.signature(function).parameters.values())
    if len(arguments) < 2 or any(
        a.kind not in (a.POSITIONAL_OR_KEYWORD, a.KEYWORD_ONLY) for a in arguments
    ):
        raise InputError(
            f"profile {name}: the function must take x, y and then each parameter by name, "
            "without *args or **kwargs"
        )
    known = [a.name for a in arguments[2:]]
    for key in (*limits, *options, *periods):
        if key not in known:
            raise InputError(f"profile {name}: {key!r} is none of its arguments {known}")
    parameters = [a for a in arguments[2:] if a.name not in options]
    defaults = {a.name: float(a.default) for a in parameters if a.default is not a.empty}
    keys = tuple(a.name for a in parameters)
    return Profile(name, function, keys, defaults, limits, options, periods=periods)
