"""The Python objects that a program holds or names, whether or not a run has read them."""

from __future__ import annotations

import functools
import gc
import sys
import weakref
from collections import deque
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from itertools import accumulate, islice
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import torch

ATOMS = {str, bytes, bool, int, float, type(None), torch.Size}
DATA = torch.Tensor, np.ndarray, np.generic, CodeType, ModuleType
LIBRARIES = {"torch", "pyro", "numpy", "scipy", "pandas", "matplotlib", "tvpyro"}
LIBRARIES |= sys.stdlib_module_names
MOST_ITEMS = 1000  # to look at in one container

Parts = Callable[[Any], Iterable[Any]]


def reachable(root: Any, parts: Parts, most: int, skipped: Iterable[type] = ()) -> list[Any]:
    """The nearest `most` objects, each of which has been shown to `parts`."""
    queue, seen, atoms = [root], {id(root)}, ATOMS.union(skipped)
    for x in islice(queue, most):
        for part in parts(x):
            if type(part) not in atoms and id(part) not in seen:
                seen.add(id(part))
                queue.append(part)
    return queue[:most]


def parts_of(x: Any) -> Iterable[Any]:
    cls: type = type(x)  # `isinstance` would wake a proxy
    return _kind(cls)(x)


@functools.lru_cache(1024)
def _kind(cls: type) -> Parts:
    if cls is np.ndarray:
        return lambda x: x.flat[:MOST_ITEMS] if x.dtype == object else ()
    if cls is weakref.ref or cls is ContextVar:  # which refer to nothing, for the collector
        return lambda x: [x() if cls is weakref.ref else x.get(None)]
    if issubclass(cls, DATA):
        return lambda x: ()
    if cls in (list, tuple, set, dict, deque):
        return _items
    if issubclass(cls, type):
        return lambda x: () if is_library(x.__module__) else (*vars(x).values(), *x.__bases__)
    # Nothing else sees into slots, cells, partials, iterators and whatever is written in C.
    return _of_function if cls is FunctionType else gc.get_referents


def _items(x: Any) -> Iterable[Any]:
    items = x.values() if type(x) is dict else x
    return tuple(items if len(x) <= MOST_ITEMS else islice(items, MOST_ITEMS))


def _of_function(fn: FunctionType) -> Iterable[Any]:
    parts = [*gc.get_referents(*fn.__closure__ or ()), fn.__defaults__, fn.__kwdefaults__, vars(fn)]
    if is_library(fn.__globals__.get("__name__")):
        return parts
    names, opened = names_in(fn.__code__), set()
    parts += [fn.__globals__[x] for x in names if x in fn.__globals__]
    # It may import a module, by a name that is relative to any package above it.
    packages = accumulate(
        f"{x}." for x in (fn.__globals__.get("__package__") or "").split(".") if x
    )
    paths = [(package + x).rstrip(".") for package in ("", *packages) for x in names]
    parts += [sys.modules[x] for x in paths if x in sys.modules]
    for x in parts:  # which grows, to follow `package.module.name`
        if type(x) is ModuleType and x not in opened and not is_library(x.__name__):
            opened.add(x)
            parts += [vars(x)[name] for name in names if name in vars(x)]
    return parts


@functools.lru_cache(4096)
def names_in(code: CodeType) -> tuple[str, ...]:
    """The globals, attributes and imports that it mentions."""
    inner = (name for x in code.co_consts if isinstance(x, CodeType) for name in names_in(x))
    return tuple(dict.fromkeys((*code.co_names, *inner)))


def copy_of_cached(fn: Any) -> tuple[Any, list[Any]]:
    """A `functools.lru_cache` function with a cache of its own, and the results already in it.

    Only the collector can see into a cache. It lists a bounded one as keys, each before its result.
    """

    def table(cached: Any) -> dict[Any, Any]:
        tables = [x for x in gc.get_referents(cached) if type(x) is dict and x is not vars(cached)]
        return tables[-1]

    options, entries, parts = fn.cache_parameters(), table(fn), gc.get_referents(fn)
    if options["maxsize"] is not None:
        keys, rest = set(map(id, entries)), iter(parts)
        entries = {x: next(rest) for x in rest if id(x) in keys}
    size = 0 if options["maxsize"] == 0 else None
    twin = functools.lru_cache(size, options["typed"])(fn.__wrapped__)
    table(twin).update(entries)
    return twin, list(entries.values())


def is_library(module: Any) -> bool:
    return package_of(module) in LIBRARIES


def package_of(module: Any) -> str:
    return str(module).partition(".")[0]
