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
from slit_hpc.model.components import GROUPS
from slit_hpc.profiles.plugin_guard import guarded, guarded_potential

F = TypeVar("F", bound=Callable[..., Any])
Limits = Mapping[str, tuple[float, float]]
Options = Mapping[str, tuple[int, int, int]]
Periods = Mapping[str, float | Callable[[Mapping[str, int]], float]]  # or from the options

POSITIVE = (0.0, math.inf)
ELLIPTICITY = {"e1": (-1.0, 1.0), "e2": (-1.0, 1.0)}


@dataclass(frozen=True)
class Profile:
    """A profile's function, and what a job may say about it.

    Attributes:
        name: What a job calls it, in upper case.
        function: The profile itself, or None for lens light that is not drawn at each θ.
        parameters: The keys of its parameters.
        defaults: The values of the parameters that a job may leave out.
        limits: The lowest and the highest allowed value of each parameter that is bounded.
        options: The default, lowest and highest value of each whole number that cannot be sampled.
        blurred: Whether the PSF acts on its light.
        repeatable: Whether a job may have several such components.
        frozen: Whether the pilot fit fixes its light, so that none of its parameters can be
            sampled.
        periods: The period of each parameter that is an angle, in radians.
        potential: A mass profile's lensing potential, which takes the arguments of `function`.
    """

    name: str
    function: Any
    parameters: tuple[str, ...] = ()
    defaults: Mapping[str, float] = field(default_factory=dict)
    limits: Limits = field(default_factory=dict)
    options: Options = field(default_factory=dict)
    blurred: bool = True
    repeatable: bool = True
    frozen: bool = False
    periods: Periods = field(default_factory=dict)
    potential: Any = None


_PROFILES: dict[str, dict[str, Profile]] = {group: {} for group in GROUPS}
# No user's profile may take these names, on which the package relies. One that has the name of any
# other built-in profile replaces it, so that adding a profile here never breaks a plugin.
_RESERVED = (
    *("EPL", "PEMD", "SIE", "SIS", "POINT_MASS", "NFW", "TNFW", "MULTIPOLE"),
    *("SHEAR", "SHEAR_GAMMA_PSI", "CONVERGENCE"),
)
_LOADED_PLUGINS: set[str] = set()


def names(group: str) -> tuple[str, ...]:
    """The names of all the profiles of a group, such as "mass", in alphabetical order."""
    return tuple(sorted(_PROFILES[group]))


def lookup(group: str, name: str) -> Profile:
    """Find a profile of a group by its name, in any letter case, or raise `InputError`."""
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
    """Register the decorated function as a built-in profile, under each name of `aliases`.

    The function's signature gives the parameters and their defaults. `limits`, `options` and
    `periods` are as in `Profile`.
    """

    def register(function: F) -> F:
        for group in groups:
            for name in aliases:
                add(group, _describe(name, function, limits or {}, options or {}, periods or {}))
        return function

    return register


def potential_of(*aliases: str) -> Callable[[F], F]:
    """Register the decorated function as the lensing potential of the named mass profiles."""

    def register(function: F) -> F:
        for name in aliases:
            add("mass", replace(lookup("mass", name), potential=function))
        return function

    return register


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

    Make this call in a module or file that the job lists under `plugins`, so that every rank makes
    it too. A second call with the same name replaces the first.

    Args:
        name: The name by which jobs call the profile, in any letter case.
        function: The deflection, as `function(x, y, a, b=0.0, ...)`. It takes 1-D arrays of
            positions, which it must not change, and returns `(alpha_x, alpha_y)`, all in
            arcseconds. Its other arguments are the profile's parameters, and a job may leave out
            those that have a default.
        limits: The lowest and the highest allowed value of each parameter that is bounded, such as
            `{"core": (0, 5)}`.
        options: The arguments that are whole numbers and cannot be sampled, each with its default,
            lowest and highest value, such as `{"m": (4, 2, 16)}`.
        periods: The period of each parameter that is an angle, such as `{"phi": math.pi}`. A
            uniform prior that spans the period then wraps around, and has no edge.
        potential: A function that takes the same arguments as `function`, and returns the lensing
            potential in square arcseconds, whose gradient is the deflection. Only time delays need
            it.

    Raises:
        InputError: The name is reserved, like SIE, the function's arguments do not fit `limits`,
            `options`, `periods` or `potential`, or a period is not above 0.
    """
    key = name.upper()
    if key in _RESERVED:
        raise InputError(f"{key} is a built-in mass profile; give yours another name")
    entry = _describe(key, function, limits or {}, options or {}, periods or {})
    if not all(isinstance(p, int | float) and 0 < p < math.inf for p in entry.periods.values()):
        raise InputError(f"profile {key}: periods = {periods}; each must be a number above 0")
    if potential is not None:
        if _describe(key, potential, {}, options or {}, {}).parameters != entry.parameters:
            raise InputError(f"profile {key}: its potential must take the same arguments")
        entry = replace(entry, potential=guarded_potential(key, potential))
    add("mass", replace(entry, function=guarded(key, function)))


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
