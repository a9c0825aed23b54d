"""Random streams that are no sites: the global ones, and generators that a program can reach."""

from __future__ import annotations

import functools
import gc
import random
import sys
import weakref
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from itertools import islice
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import torch

from ...core import internals

GENERATORS = torch.Generator, random.Random, np.random.RandomState, np.random.BitGenerator
ATOMS = {str, bool, int, float, type(None), torch.Tensor, torch.nn.Parameter, torch.Size}
DATA = torch.Tensor, np.ndarray, np.generic, CodeType, ModuleType
LIBRARIES = {"torch", "pyro", "numpy", "scipy", "pandas", "matplotlib", "tvpyro"}
LIBRARIES |= sys.stdlib_module_names
MOST_OBJECTS, MOST_ITEMS = 50_000, 1000  # to look at, in all and in one container


class Streams:
    """Puts them all back when `undo` closes. Torch's is seeded, to make readings repeatable."""

    def __init__(self, program: Any, undo: ExitStack) -> None:
        self.program, self.undo = program, undo
        self.private: dict[int, Any] = {}
        undo.callback(torch.set_rng_state, torch.get_rng_state())
        undo.callback(random.setstate, random.getstate())
        undo.callback(np.random.set_state, internals.state_of_numpy_stream())
        torch.default_generator.manual_seed(0)
        if torch.cuda.is_initialized():
            undo.callback(torch.cuda.set_rng_state_all, torch.cuda.get_rng_state_all())
        if torch.backends.mps.is_available():
            undo.callback(torch.mps.set_rng_state, torch.mps.get_rng_state())

    def search(self) -> None:
        """A generator of numpy or Python calls no hook when it draws, so it must be found first."""
        for x in _reachable(self.program):
            if id(x) in self.private or x is torch.default_generator:
                continue
            self.private[id(x)] = x
            if not isinstance(x, random.SystemRandom):
                self.undo.callback(_set_state, x, _state(x))

    def marks(self) -> dict[int, Any]:
        """For each private generator, and under 0 for the global two, what any draw changes."""
        marks = {key: _mark(x) for key, x in self.private.items()}
        return marks | {0: (random.getstate(), internals.mark_of_numpy_stream())}


@contextmanager
def noticing_entropy() -> Iterator[list[None]]:
    """A generator that a run makes cannot be found beforehand. Without a seed, it is noise."""

    def seed(original: Any, generator: Any, a: Any = None, *args: Any, **kwargs: Any) -> None:
        if a is None:
            uses.append(None)
        original(generator, a, *args, **kwargs)

    with internals.counting_entropy() as uses, internals.intercepted(random.Random, "seed", seed):
        yield uses


def _state(x: Any) -> Any:
    if isinstance(x, np.random.RandomState):
        return x.get_state(legacy=False)
    if isinstance(x, torch.Generator):
        return x.get_state()
    return x.getstate() if isinstance(x, random.Random) else x.state


def _set_state(x: Any, state: Any) -> None:
    if isinstance(x, np.random.BitGenerator):
        x.state = state
    else:
        (x.setstate if isinstance(x, random.Random) else x.set_state)(state)


def _mark(x: Any) -> Any:
    if isinstance(x, np.random.BitGenerator):  # `spawn` leaves the state as it is
        return _plain(x.state), getattr(x.seed_seq, "n_children_spawned", 0)
    return None if isinstance(x, random.SystemRandom) else _plain(_state(x))


def _plain(state: Any) -> Any:
    if isinstance(state, dict):
        return [_plain(x) for x in state.values()]
    return np.asarray(state).tobytes() if isinstance(state, torch.Tensor | np.ndarray) else state


def _reachable(root: Any) -> list[Any]:
    """The generators that `root` holds or names. The nearest objects are looked at first."""
    found, kinds = [], dict[type, Any]()
    queue, seen = [root], {id(root), id(internals.numpy_stream())}
    for x in islice(queue, MOST_OBJECTS):
        if (kind := kinds.get(cls := type(x))) is None:
            kind = kinds[cls] = _kind(cls)
        if kind is GENERATORS:
            found.append(x)
            continue
        for part in kind(x):
            if type(part) not in ATOMS and id(part) not in seen:
                seen.add(id(part))
                queue.append(part)
    return found


def _kind(cls: type) -> Any:
    """What lists the parts of its instances, or GENERATORS."""
    if issubclass(cls, GENERATORS):
        return GENERATORS
    if cls is np.ndarray:
        return lambda x: x.flat[:MOST_ITEMS] if x.dtype == object else ()
    if cls is weakref.ref or cls is ContextVar:  # which refer to nothing, for the collector
        return lambda x: [x() if cls is weakref.ref else x.get(None)]
    if issubclass(cls, DATA):
        return _nothing
    if cls in (list, tuple, set, dict):
        return _items
    if issubclass(cls, type):
        return _of_class
    # Nothing else sees into slots, cells, partials, iterators and whatever is written in C.
    return _of_function if cls is FunctionType else gc.get_referents


def _nothing(x: Any) -> Iterable[Any]:
    return ()


def _items(x: Any) -> Iterable[Any]:
    items = x.values() if type(x) is dict else x
    return tuple(items if len(x) <= MOST_ITEMS else islice(items, MOST_ITEMS))


def _of_class(cls: type) -> Iterable[Any]:
    return () if _is_library(cls.__module__) else (*vars(cls).values(), *cls.__bases__)


def _of_function(fn: FunctionType) -> Iterable[Any]:
    parts = [*gc.get_referents(*fn.__closure__ or ()), fn.__defaults__, fn.__kwdefaults__, vars(fn)]
    if _is_library(fn.__globals__.get("__name__")):
        return parts
    names, opened = _names(fn.__code__), set()
    parts += [space[x] for space in (fn.__globals__, sys.modules) for x in names if x in space]
    for x in parts:  # which grows, to follow `package.module.generator`
        if type(x) is ModuleType and x not in opened and not _is_library(x.__name__):
            opened.add(x)
            parts += [vars(x)[name] for name in names if name in vars(x)]
    return parts


@functools.lru_cache(4096)
def _names(code: CodeType) -> frozenset[str]:
    inner = (_names(x) for x in code.co_consts if isinstance(x, CodeType))
    return frozenset(code.co_names).union(*inner)


def _is_library(module: Any) -> bool:
    return str(module).partition(".")[0] in LIBRARIES
