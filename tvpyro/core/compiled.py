"""The one way in which kernels are compiled and cached. Importing this loads numba."""

import functools
import hashlib
import inspect
import os
import pickle
import secrets
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import caching, serialize
from numba.core.compiler_lock import global_compiler_lock

from .borrowing import is_main
from .progress import is_watched

F = TypeVar("F", bound=Callable[..., Any])

Int = int | np.signedinteger  # kernels cast to numpy's integers, which numba treats as plain ones

# No fastmath: every lane rounds alike, however the paths are split among threads.
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}

_SOURCES: dict[str, str] = {}  # of each module with compiled code, as it was when imported

if hasattr(os, "register_at_fork"):  # a child must not inherit the lock from a compiling thread
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )


def kernel(function: F) -> F:
    """A function that Python calls. It is cached on disk, if any cache folder can be written."""
    compiled: Any = numba.njit(**OPTIONS)(function)
    if compiled is not function:  # which NUMBA_DISABLE_JIT leaves as it is
        compiled.compile = _keeping_ctrl_c()(compiled.compile)
    with suppress(RuntimeError, OSError):
        _remember(function.__module__)
        cache: Any = caching.FunctionCache(function)
        cache._cache_file = _CheckedFiles(Path(cache.cache_path), function)
        compiled._cache = cache
    return compiled


def part(function: F) -> F:
    """A function that only kernels call."""
    with suppress(OSError):
        _remember(function.__module__)
    options: dict[str, Any] = {**OPTIONS, "no_cpython_wrapper": True}
    return numba.njit(**options)(function)


@contextmanager
def _keeping_ctrl_c() -> Iterator[None]:
    """LLVM calls back into Python as it compiles, and drops a `KeyboardInterrupt` raised there."""
    before, dropped = sys.unraisablehook, list[BaseException]()

    def hook(event: Any) -> None:
        if isinstance(event.exc_value, KeyboardInterrupt):
            dropped.append(event.exc_value)
        else:
            before(event)

    try:
        if is_main():  # no other thread gets signals
            sys.unraisablehook = hook
        yield
    finally:
        if is_main():
            sys.unraisablehook = before
        if dropped:
            raise dropped[0] from None


def _remember(module: str) -> None:
    for name in {module, __name__} - _SOURCES.keys():
        _SOURCES[name] = inspect.getsource(sys.modules[name])


def _ingredients(module: str) -> bytes:
    """The source of a module and of the helpers that it imports, with the constants they see."""
    modules, found = [module], [numba.__version__, np.__version__]
    for name in modules:
        found.append(_SOURCES[name])
        for value in vars(sys.modules[name]).values():
            origin = getattr(value, "__name__" if inspect.ismodule(value) else "__module__", None)
            if origin in _SOURCES and origin not in modules:
                modules.append(origin)
            if isinstance(value, int | float | np.generic | np.ndarray):
                found.append(repr(np.asarray(value).tolist()))
    return repr(found).encode()


@functools.cache
def _announce() -> None:
    if is_watched():
        print("tvpyro: compiling kernels for a few seconds, to keep on disk.", file=sys.stderr)


class _CheckedFiles:
    """Stands in for numba's cache files, which carry no checksum and watch one source file only.

    Each starts with a digest of its code and of what that was compiled from, so a damaged file and
    a stale one both count as missing.
    """

    def __init__(self, folder: Path, function: Callable[..., Any]) -> None:
        self.folder, self.module, self.name = folder, function.__module__, function.__name__

    def _path(self, key: tuple[Any, ...]) -> Path:
        variant = repr((key[:2], sys.implementation.cache_tag))  # argument types, CPU and Python
        tag = hashlib.sha256(variant.encode()).hexdigest()[:16]
        return self.folder / f"{self.module}.{self.name}-{tag}.nbc"

    def _digest(self, code: bytes) -> bytes:
        return hashlib.sha256(_ingredients(self.module) + self.name.encode() + code).digest()

    def load(self, key: tuple[Any, ...]) -> Any:
        with suppress(OSError):
            content = self._path(key).read_bytes()
            if content[:32] == self._digest(content[32:]):
                return pickle.loads(content[32:])
        _announce()
        return None

    def save(self, key: tuple[Any, ...], data: Any) -> None:
        code, draft = serialize.dumps(data), self.folder / f"{secrets.token_hex(8)}.tmp"
        try:
            draft.write_bytes(self._digest(code) + code)
            draft.replace(self._path(key))
        except OSError:  # a full disk costs a compilation next time, and no more
            with suppress(OSError):
                draft.unlink()
