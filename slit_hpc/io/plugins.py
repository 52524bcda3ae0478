"""Which plugins may run. A plugin is Python code, and a chain from someone else can name any file.

Loading a job, or naming a file with `--plugin`, runs it and marks it as the user's own. Reading a
run's results runs only the plugins that are so marked. The marks are empty files in the user's
cache folder, one for a plugin's path and one for its code, so that it may be edited or moved.
"""

import ast
import hashlib
import logging
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

from platformdirs import user_cache_path

from slit_hpc.profiles.registry import is_loaded, load_plugins

log = logging.getLogger(__name__)


def load_own_plugins(plugins: Sequence[str]) -> None:
    """Run plugins that the user has asked for, and remember that they are the user's."""
    load_plugins(plugins)
    for mark in (mark for plugin in plugins for mark in _marks(plugin)):
        with suppress(OSError):  # without a mark, a later report asks for --plugin
            mark.parent.mkdir(parents=True, exist_ok=True)
            mark.touch()


def load_stored_plugins(plugins: Iterable[str]) -> tuple[str, ...]:
    """Run those of a chain's plugins that are the user's own, and return their names."""
    allowed = tuple(plugin for plugin in plugins if is_loaded(plugin) or _is_own(plugin))
    for plugin in allowed:
        if not is_loaded(plugin):
            log.warning("running your plugin %s, which the run's job names", plugin)
    load_plugins(allowed)
    return allowed


def plugin_checksum(plugin: str) -> str:
    """A digest of a plugin's code, whatever its comments and layout. It is empty with no source."""
    try:
        code = ast.unparse(ast.parse(_file(plugin).read_bytes()))
    except (OSError, SyntaxError, ValueError):
        return ""
    return _digest(code)


def _is_own(plugin: str) -> bool:
    """Whether a plugin is marked as the user's.

    An installed module may belong to the administrator, but a file must also be owned by the user.
    """
    if not any(map(os.path.exists, _marks(plugin))) or not os.path.isfile(_file(plugin)):
        return False
    return not plugin.endswith(".py") or os.stat(plugin).st_uid == os.geteuid()


def _marks(plugin: str) -> list[Path]:
    folder, place = user_cache_path("slit_hpc") / "plugins", str(_file(plugin).resolve())
    if not plugin.endswith(".py"):
        return [folder / _digest(f"{plugin} in {place}")]
    return [folder / name for name in (_digest(place), plugin_checksum(plugin)) if name]


def _file(plugin: str) -> Path:
    """A plugin's own file, or that of its top package, which is found without running any code."""
    if plugin.endswith(".py"):
        return Path(plugin)
    try:
        spec = find_spec(plugin.partition(".")[0])
    except (ImportError, ValueError):
        spec = None
    return Path(spec and spec.origin or os.devnull)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogateescape")).hexdigest()[:32]
