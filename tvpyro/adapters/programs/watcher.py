"""Which tensors from outside a program it really computes with, and which it writes to."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import Generator, Tensor

from ...core import internals
from .keeper import Keeper


class Watcher(internals.OperationMode):
    """Knows tensors by their memory, so that a view counts as what it shows."""

    def __init__(self, keeper: Keeper) -> None:
        super().__init__()
        self.keeper = keeper
        self.read: dict[int, Tensor] = {}
        self.made: set[int] = set()
        self.written: set[int] = set()
        self.counts_reads = True

    @contextmanager
    def watching(self) -> Iterator[None]:
        def tolist(original: Any, tensor: Tensor) -> Any:  # reads values with no operation
            self.count([tensor])
            return original(tensor)

        with self, internals.intercepted(Tensor, "tolist", tolist):
            yield

    @contextmanager
    def not_counting(self) -> Iterator[None]:
        before, self.counts_reads = self.counts_reads, False
        try:
            yield
        finally:
            self.counts_reads = before

    def count(self, tensors: Iterable[Tensor]) -> None:
        for memory, tensor in _by_memory(tensors if self.counts_reads else ()).items():
            if memory in self.keeper.lent:
                self.read[memory] = self.keeper.lent[memory][0]
            elif memory not in self.made:
                self.read.setdefault(memory, tensor)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name, lent = kwargs or {}, internals.operation_name(func), self.keeper.lent
        inputs = {} if name == "lift_fresh" else _by_memory((*args, *kwargs.values()))
        # `zeros_like`, `new_ones` and their kin take only the shape or the dtype.
        if not (name.endswith("_like") or name.startswith("new_")):
            self.count(inputs.values())
        for memory, tensor in _by_memory(internals.written_by(func, args, kwargs)).items():
            if not (memory in self.made or memory in lent or memory in self.written):
                self.written.add(memory)
                self.keeper.keep_memory(tensor)
        for generator in (x for x in (*args, *kwargs.values()) if isinstance(x, Generator)):
            self.keeper.undo.callback(generator.set_state, generator.get_state())
        result = func(*args, **kwargs)
        self.made.update(_by_memory([result]).keys() - inputs.keys())
        return result


def _by_memory(items: Iterable[Any]) -> dict[int, Tensor]:
    found = {}
    for item in items:
        if isinstance(item, Tensor):
            found[internals.memory_of(item)] = item
        elif isinstance(item, list | tuple):
            found.update(_by_memory(item))
    return found
