"""The Python objects that a program can reach by name, whether or not a run has read them.

Scoring recorded draws again shows only what those draws read, and a rare branch reads more.
"""

from __future__ import annotations

import argparse
import copy
import dis
import functools
import operator
import sys
from collections import UserDict
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from itertools import islice
from types import (
    CodeType,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any

import numpy as np
from pyro.poutine.messenger import Messenger
from torch import Tensor, nn
from torch import distributions as td

from .keeper import refill

MOST_OBJECTS, MOST_NUMBERS = 2**12, 2**20  # the nearest come first
FEW = 256  # entries of a container that are followed, and numbers for which there is always room
LIBRARIES = {"torch", "pyro", "tvpyro", "numpy", "scipy", *sys.stdlib_module_names}
# Libraries' classes that hold the user's things. The state of a logger or a queue must not move.
HOLDERS = (
    *(nn.Module, td.Distribution, td.Transform, Messenger),
    *(SimpleNamespace, argparse.Namespace, UserDict),
)
ATOMS = {bool, int, float, str, bytes, type(None)}
MISSING = object()


class Surroundings:
    """Keeps what each global, closure variable, attribute, entry and array holds now.

    `call` is a closure over the program and its arguments. `tensors` are only found, not kept.
    """

    def __init__(self, call: Callable[[], Any]) -> None:
        self.tensors: list[Tensor] = []
        self._names: list[tuple[Any, str, Any]] = []
        self._contents: list[tuple[Any, Any]] = []
        self._numbers = 0
        queue = [cell.cell_contents for cell in call.__closure__ or ()]
        self._homes = {_package(getattr(x, "__module__", None)) for x in queue} - LIBRARIES
        seen = set(map(id, queue))
        for x in queue:
            for part in self._visit(x):
                if type(part) not in ATOMS and id(part) not in seen and len(seen) < MOST_OBJECTS:
                    seen.add(id(part))
                    queue.append(part)

    def lend(self, undo: ExitStack) -> None:
        for owner, name, value in self._names:
            undo.callback(_bind, owner, name, _bound(owner, name))
            _bind(owner, name, value)
        for container, contents in self._contents:
            undo.callback(_put, container, _copy(container))
            _put(container, contents)

    def _visit(self, x: Any) -> Iterator[Any]:
        """Keeps what `x` holds, and yields it."""
        cls = type(x)  # `isinstance` would wake a proxy
        if issubclass(cls, Tensor):
            with suppress(ValueError):  # a lazy one has no size
                self.tensors += [x] * self._has_room(x.numel())
        elif issubclass(cls, np.ndarray):
            if x.flags.writeable and x.dtype.kind in "biuf" and self._has_room(x.size):
                self._contents.append((x, x.copy()))
        elif cls is FunctionType:
            yield from self._of_function(x)
        elif cls in (MethodType, staticmethod, classmethod, property):
            yield from (getattr(x, name, None) for name in ("__func__", "__self__", "fget"))
        elif issubclass(cls, functools.partial):
            yield from (x.func, x.args, x.keywords)
        elif issubclass(cls, ModuleType):
            if self._is_own(x.__name__):
                yield from self._named(vars(x), [key for key in vars(x) if key[:2] != "__"])
        elif issubclass(cls, type):
            if self._is_own(x.__module__):
                yield from (*x.__bases__, *self._named(x, list(vars(x))))
        else:
            yield from self._of_object(x)

    def _of_function(self, f: FunctionType) -> Iterator[Any]:
        cells = f.__closure__ or ()
        if not self._is_own(f.__globals__.get("__name__")):  # it may be a decorator's wrapper
            yield from filter(callable, (_bound(cell, "cell_contents") for cell in cells))
            return
        for cell in cells:
            yield from self._named(cell, ["cell_contents"])
        yield from self._named(f.__globals__, _globals_in(f.__code__))
        yield from (f.__defaults__, f.__kwdefaults__, vars(f))

    def _of_object(self, x: Any) -> Iterator[Any]:
        cls = type(x)
        if issubclass(cls, dict | list | set | tuple):
            yield from islice(x.values() if issubclass(cls, dict) else x, FEW)
            if not issubclass(cls, tuple) and self._has_room(len(x)):
                self._contents.append((x, _copy(x)))
        if self._is_own(cls.__module__) or issubclass(cls, HOLDERS):
            members = (item for base in cls.__mro__ for item in vars(base).items())
            slots = [key for key, kind in members if type(kind) is MemberDescriptorType]
            yield from (cls, _bound(x, "__dict__"), *self._named(x, slots))

    def _named(self, owner: Any, names: Iterable[str]) -> list[Any]:
        found = [(owner, name, _bound(owner, name)) for name in names]
        self._names += [entry for entry in found if entry[2] is not MISSING]
        return [value for _, name, value in found if name[:2] != "__" or callable(value)]

    def _has_room(self, size: int) -> bool:
        fits = size <= FEW or self._numbers + size <= MOST_NUMBERS
        self._numbers += size * fits
        return fits

    def _is_own(self, module: Any) -> bool:
        """Whether the user wrote it: it is not installed, or the program comes from it."""
        path = getattr(sys.modules.get(module), "__file__", None) or ""
        package = _package(module)
        return package not in LIBRARIES and ("-packages" not in path or package in self._homes)


def _package(module: Any) -> str:
    return str(module).partition(".")[0]


@functools.lru_cache(1024)
def _globals_in(code: CodeType) -> tuple[str, ...]:
    names = [x.argval for x in dis.get_instructions(code) if x.opname.endswith("_GLOBAL")]
    names += [name for x in code.co_consts if type(x) is CodeType for name in _globals_in(x)]
    return tuple(dict.fromkeys(names))


def _bound(owner: Any, name: str) -> Any:
    """`owner` is a module's globals, a class, or an object with slots."""
    if type(owner) is dict or issubclass(type(owner), type):
        return (owner if type(owner) is dict else vars(owner)).get(name, MISSING)
    try:
        return object.__getattribute__(owner, name)
    except (AttributeError, ValueError):
        return MISSING


def _bind(owner: Any, name: str, value: Any) -> None:
    if _bound(owner, name) is value:
        return
    kind: Any = type if issubclass(type(owner), type) else object
    if value is MISSING:
        (dict.__delitem__ if type(owner) is dict else kind.__delattr__)(owner, name)
    else:
        (dict.__setitem__ if type(owner) is dict else kind.__setattr__)(owner, name, value)


def _copy(container: Any) -> Any:
    kind = next((cls for cls in (dict, list, set) if isinstance(container, cls)), copy.copy)
    return kind(container)


def _put(container: Any, contents: Any) -> None:
    """It writes only where something has changed, since another thread may be reading."""
    if isinstance(container, np.ndarray):
        if container.tobytes() != contents.tobytes():
            container[...] = contents
    elif len(container) != len(contents) or any(
        map(operator.is_not, _entries(container), _entries(contents))
    ):
        refill(container, contents)


def _entries(container: Any) -> Iterable[Any]:
    return (*container, *container.values()) if isinstance(container, dict) else container
