"""What the Python objects around a program hold now, kept to be lent back to it.

Scoring recorded draws again shows only what those draws read, and a rare branch reads more.
"""

from __future__ import annotations

import argparse
import array
import copy
import functools
import operator
import sys
import types
import weakref
from collections import ChainMap, UserDict, UserList, deque
from collections.abc import Callable, Iterable, MappingView
from contextlib import ExitStack, suppress
from itertools import islice
from typing import Any

import numpy as np
from pyro.poutine.messenger import Messenger
from torch import Tensor, nn
from torch import distributions as td

from . import reach
from .bookmark import CONTAINERS, KEYED, Bookmark, copy_of
from .holdings import MISSING, bound, containers_of, slots_of

MOST_OBJECTS, MOST_NUMBERS = 2**12, 2**20  # the nearest come first
FEW = 256  # entries of a container that are followed, and numbers for which there is always room
# Libraries' classes that hold the user's things. The state of a logger or a queue must not move.
HOLDERS = (
    *(nn.Module, td.Distribution, td.Transform, Messenger),
    *(types.SimpleNamespace, argparse.Namespace, UserDict, UserList, ChainMap),
)
LINKS = (  # which only lead to other objects
    *(types.MethodType, types.BuiltinMethodType, types.MethodWrapperType, functools.partial),
    *(staticmethod, classmethod, property, functools.partialmethod, functools.cached_property),
    *(types.MappingProxyType, MappingView, weakref.ref, tuple, frozenset),
)
CACHED = type(functools.cache(len))


class Surroundings:
    """Keeps each global, closure variable, attribute, entry and array that a program can reach.

    `call` is a closure over the program and its arguments, and `owners` are objects that it was
    seen to use. `tensors` are only found, not kept.
    """

    def __init__(self, call: Callable[[], Any], owners: Iterable[Any]) -> None:
        self.tensors: list[Tensor] = []
        self.bookmark = Bookmark()
        self._contents = self.bookmark.contents
        self._caches: dict[int, Any] = {}
        self._pinned: set[int] = set()  # held where nothing can stand in for them
        self._numbers = 0
        for owner in owners:
            self._pin([vars(owner)])
            self._contents |= {id(x): (x, copy_of(x)) for x in containers_of(owner)}
        given = [x for cell in call.__closure__ or () for x in self._named(cell, ["cell_contents"])]
        self._homes = {reach.package_of(getattr(x, "__module__", None)) for x in given}
        self._held = reach.reachable(given, self._visit, MOST_OBJECTS)  # so no id is used again

    def lend(self, undo: ExitStack) -> Bookmark:
        """The user may be looping over a container whose keys have changed, so a copy stands in."""
        twins = self._caches | {
            key: copy.copy(old)
            for key, (x, old) in self._contents.items()
            if type(x) in KEYED and key not in self._pinned
            if len(x) != len(old) or any(map(operator.is_not, x, old))
        }

        def lent(x: Any) -> Any:
            if type(x) is tuple and twins:
                items = tuple(map(lent, x))
                return items if any(map(operator.is_not, items, x)) else x
            return twins.get(id(x), x)

        kept = Bookmark({key: (owner, lent(x)) for key, (owner, x) in self.bookmark.names.items()})
        for key, (x, old) in self._contents.items():
            if twins and isinstance(old, dict):
                old = {k: lent(v) for k, v in old.items()}
            elif twins and isinstance(old, list | deque):
                old = list(map(lent, old))
            kept.contents[key] = twins.get(key, x), old
        undo.callback(kept.now().put_back)
        kept.put_back()
        return kept

    def _visit(self, x: Any) -> Iterable[Any]:
        """Keeps what `x` holds, and returns what is to be followed from there."""
        cls = type(x)
        if issubclass(cls, Tensor):
            with suppress(ValueError):  # a lazy one has no size
                self.tensors += [x] * self._has_room(x.numel())
            return self._named(vars(x), vars(x).keys() - {"unconstrained"})  # which is Pyro's
        if issubclass(cls, np.ndarray | bytearray | array.array):
            numbers = np.asarray(x)
            if numbers.flags.writeable and self._has_room(numbers.size):
                self._contents[id(x)] = x, copy_of(x)
            return self._pin(reach.parts_of(x))
        if issubclass(cls, types.ModuleType):
            names = [key for key in vars(x) if key[:2] != "__"]
            return self._named(vars(x), names) if self._is_own(x.__name__) else ()
        if issubclass(cls, type):
            is_own = self._is_own(x.__module__)
            return (*x.__bases__, *self._named(x, list(vars(x)))) if is_own else ()
        if cls is types.FunctionType and self._is_own(x.__globals__.get("__name__")):
            for cell in x.__closure__ or ():
                self._named(cell, ["cell_contents"])
            self._named(x, ["__defaults__", "__kwdefaults__"])
            self._named(x.__globals__, reach.names_in(x.__code__))
            self._pin([vars(x)])
            return reach.parts_of(x)
        if cls is CACHED and self._is_own(x.__module__):
            self._caches[id(x)], results = reach.copy_of_cached(x)
            return self._pin([x.__wrapped__, *results])
        return self._of_object(x)

    def _of_object(self, x: Any) -> list[Any]:
        cls, parts = type(x), list[Any]()
        if issubclass(cls, (*CONTAINERS, tuple)):
            parts += islice(x.values() if issubclass(cls, dict) else x, FEW)
            if not issubclass(cls, tuple) and (id(x) in self._contents or self._has_room(len(x))):
                self._contents[id(x)] = x, copy_of(x)
            elif cls is not tuple:
                self._pin(parts)
        elif issubclass(cls, LINKS):
            parts += self._pin(reach.parts_of(x))
        if self._is_own(cls.__module__) or issubclass(cls, HOLDERS):
            parts += cls, *self._pin([bound(x, "__dict__")]), *self._named(x, slots_of(cls))
        elif callable(x):  # it may be a decorator's wrapper
            parts += filter(callable, (*reach.parts_of(x), bound(x, "__wrapped__")))
        return parts

    def _pin(self, parts: Iterable[Any]) -> list[Any]:
        for x in (parts := list(parts)):
            self._pinned.add(id(x))
            if type(x) is tuple:
                self._pin(x[:FEW])
        return parts

    def _named(self, owner: Any, names: Iterable[str]) -> list[Any]:
        found = {name: x for name in names if (x := bound(owner, name)) is not MISSING}
        self.bookmark.names |= {(id(owner), name): (owner, x) for name, x in found.items()}
        return [x for name, x in found.items() if name[:2] != "__" or callable(x)]

    def _has_room(self, size: int) -> bool:
        fits = size <= FEW or self._numbers + size <= MOST_NUMBERS
        self._numbers += size * fits
        return fits

    def _is_own(self, module: Any) -> bool:
        """Whether the user wrote it: it is not installed, or the program comes from it."""
        path = getattr(sys.modules.get(module), "__file__", None) or ""
        is_home = "-packages" not in path or reach.package_of(module) in self._homes
        return is_home and not reach.is_library(module)
