"""How a message names a key of `[data]`, which depends on how the user gave it.

The pixel scale is `data.pixel_scale` in a job file, `--pixel-scale` for `slit-hpc init`, and
`pixel_scale` for `find_lens`. Whoever takes the keys from the user chooses with `keys_spelt_as`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Enum

_ARGUMENTS = ("image", "psf")  # which `init` takes by their position
# The keys that `init` and `find_lens` take. Any other can be set only in the job file.
_OPTIONS = (
    *_ARGUMENTS,
    *("pixel_scale", "axes", "cutout", "zero_point", "psf_supersampling", "psf_effective"),
    *("noise_map", "variance_map", "weight_map", "background_rms", "exposure_time", "gain"),
    *("mask", "invert_mask"),
)
_REPEATED_FLAGS = {"roles": "role"}  # lists, of which each flag gives one entry


class Spelling(Enum):
    """The ways in which a user can give a key of `[data]`."""

    JOB_KEY = "data.pixel_scale"
    FLAG = "--pixel-scale"
    KEYWORD = "pixel_scale"


_CHOSEN: ContextVar[Spelling | None] = ContextVar("spelling", default=None)


@contextmanager
def keys_spelt_as(spelling: Spelling) -> Iterator[None]:
    """Spell keys in this way in the errors that are raised within the block.

    Of nested blocks the outermost counts, because it is the nearest to the user. Notes and warnings
    always name the job's keys, as they say what to change in the job that is written.
    """
    token = _CHOSEN.set(_CHOSEN.get() or spelling)
    try:
        yield
    finally:
        _CHOSEN.reset(token)


@contextmanager
def keys_of_job() -> Iterator[None]:
    """Spell keys as a job file does within the block, whatever an outer block has chosen."""
    token = _CHOSEN.set(Spelling.JOB_KEY)
    try:
        yield
    finally:
        _CHOSEN.reset(token)


def spelt(key: str) -> str:
    """Return the name by which the user knows a key of `[data]`, such as "--pixel-scale"."""
    match _spelling_of(key):
        case Spelling.FLAG:
            return key.upper() if key in _ARGUMENTS else spelt_option(key)
        case Spelling.KEYWORD:
            return key
    return f"data.{key}"


def spelt_option(name: str) -> str:
    """Return the name of an option that is no key of a job: "--theta-e" as a flag, or "theta_e"."""
    return flag_of(name) if _CHOSEN.get() is Spelling.FLAG else name


def flag_of(name: str) -> str:
    """Return the flag that stands for an option, such as --theta-e for theta_e."""
    return "--" + _REPEATED_FLAGS.get(name, name).replace("_", "-")


def spelt_with(key: str, value: str | bool) -> str:
    """Return what the user would type to set a key to a word or to a truth value."""
    name, spelling = spelt(key), _spelling_of(key)
    if spelling is Spelling.FLAG:
        if isinstance(value, str):
            return f"{name} {value}"
        return name if value else f"--no-{name[2:]}"
    text = f'"{value}"' if isinstance(value, str) else str(value)
    if spelling is Spelling.KEYWORD:
        return f"{name}={text}"
    return f"{name} = {text if isinstance(value, str) else text.lower()}"


def _spelling_of(key: str) -> Spelling:
    return (_CHOSEN.get() if key in _OPTIONS else None) or Spelling.JOB_KEY
