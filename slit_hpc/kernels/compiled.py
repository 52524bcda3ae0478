"""Compilation of the hot kernels, and a disk cache that many ranks can share.

numba's own cache keeps an index that simultaneous writers corrupt, and fails outright where no
folder is writable. Here an entry is one file, named after everything that it depends on and
renamed into place. The cache only saves time: when it cannot be used, the kernel is compiled.
"""

import hashlib
import inspect
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

F = TypeVar("F", bound=Callable[..., Any])

# All of fast-math but the promise that no value is NaN or infinite: failures must stay visible.
_FAST_MATH = {"contract", "reassoc", "nsz", "arcp"}
_DIGEST_BYTES = 32
_KEPT_BYTES = 31 << 20  # glibc adapts to freed blocks of up to 32 MiB


def kernel(function: F) -> F:
    """Compile a function on first use, without the GIL, and cache it on disk."""
    return _compiled(function)


def inlined(function: F) -> F:
    """Compile a helper that is inlined into kernels. It must not create any array.

    Its calls then need no reference counting, which would slow the inner loops.
    """
    return _compiled(function, forceinline=True, _nrt=False)


def _compiled(function: F, **options: Any) -> F:
    options |= {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
    compiled = numba.njit(**options)(function)
    compiled._cache = _KernelCache(function)
    return cast(F, compiled)


def keep_freed_memory() -> None:
    """Keep the kernels' temporary arrays from going back to the system after each proposal.

    Faulting their pages in again can take longer than the arithmetic. glibc holds on to twice
    the largest block that it has seen freed, so show it a large one, which is never touched.
    """
    np.empty(_KEPT_BYTES, np.uint8)


class _KernelCache(NullCache):
    """A disk cache for one kernel, with a file for each signature that is compiled."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._source = Path(inspect.getfile(function))
        _file_digest(self._source)  # as imported, whatever happens to the file later

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)  # not context.refresh(), which takes 0.3 s to load the compiler
        name = self._entry_name(signature, context.codegen())
        for folder in self._folders():
            with suppress(OSError):
                content = (folder / name).read_bytes()
                digest, payload = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
                if hashlib.sha256(payload).digest() == digest:
                    return CompileResult._rebuild(context, *pickle.loads(payload))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # addresses that only this process knows
            return
        name = self._entry_name(signature, result.codegen)
        payload = dumps(result._reduce())
        for folder in self._folders():
            partial = folder / f"{uuid.uuid4().hex}.partial"
            try:
                folder.mkdir(parents=True, exist_ok=True)
                partial.write_bytes(hashlib.sha256(payload).digest() + payload)
                partial.replace(folder / name)
                return
            except OSError:
                with suppress(OSError):
                    partial.unlink()

    def _folders(self) -> list[Path]:
        """The cache's folders. Entries are read from any, and written to the first writable one."""
        if chosen := os.environ.get("NUMBA_CACHE_DIR"):
            return [Path(chosen, "slit_hpc")]
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        return [self._source.parent / "__pycache__", Path(home, "slit_hpc")]

    def _entry_name(self, signature: Any, codegen: Any) -> str:
        function = self._function
        identity = (
            function.__module__,  # which a loaded entry imports
            function.__code__.co_firstlineno,
            sorted(_ingredients(function, set())),
            _file_digest(Path(__file__)),
            str(signature),
            codegen.magic_tuple(),  # the processor and its features
            numba.__version__,
            numba.config.BOUNDSCHECK,  # type: ignore[attr-defined]
            sys.version_info[:2],
        )
        digest = hashlib.sha256(repr(identity).encode()).hexdigest()[:32]
        return f"{self._source.stem}.{function.__name__}.{digest}.kernel"


def _ingredients(function: Callable[..., Any], visited: set[Any]) -> set[str]:
    """The digests of the files, and the constants, that a kernel and its callees are made from."""
    visited.add(function)
    ingredients = {_file_digest(Path(inspect.getfile(function)))}
    names = inspect.getclosurevars(function)
    for name, value in {**names.globals, **names.nonlocals}.items():
        callee = getattr(value, "py_func", None)
        if callee is not None and callee not in visited:
            ingredients |= {f"{name}={callee.__qualname__}", *_ingredients(callee, visited)}
        elif isinstance(value, int | float | str | tuple):
            ingredients.add(f"{name}={value!r}")
    return ingredients


@cache
def _file_digest(path: Path) -> str:
    try:
        return hashlib.sha256(path.read_bytes()).hexdigest()
    except OSError:  # no source to compare with, so no entry may match
        return uuid.uuid4().hex
