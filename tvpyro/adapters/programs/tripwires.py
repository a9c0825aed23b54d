"""Notice when a sampled value reaches another thread, where the tracker cannot follow it."""

from __future__ import annotations

import threading
import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from torch import Tensor

from ...core import internals
from ...laws.computation import tensors_in

SHOWING = Tensor.__format__, Tensor.__repr__, Tensor.__reduce_ex__  # these look at the class


class Tripwires(internals.OperationMode):
    """Calls `report(tensors, is_draw)` with what other threads compute with.

    Work that the program starts or submits runs under this mode. A thread that waits on a queue of
    its own cannot be given one, but a tensor's class goes wherever the tensor does. So those that
    are added change class, though only once another thread exists.
    """

    def __init__(self, report: Callable[[list[Tensor], bool], None]) -> None:
        super().__init__()
        self.report, self.home = report, threading.get_ident()
        self.tensors: list[weakref.ref[Tensor]] = []
        self.are_set = self.is_submitting = False
        self.hooks = internals.Hooks(
            internals.intercepted(threading.Thread, "start", self._start),
            internals.intercepted(ThreadPoolExecutor, "submit", self._submit),
        )

    def lay(self) -> None:
        self.are_set, self.outer = threading.active_count() > 1, _Wired.wires
        _Wired.wires = self
        self.hooks.__enter__()

    def remove(self) -> None:
        self.hooks.__exit__()
        _Wired.wires, self.report = self.outer, lambda tensors, is_draw: None
        self._recast(_Wired, Tensor)

    def add(self, tensor: Tensor) -> None:
        self.tensors.append(weakref.ref(tensor))
        if self.are_set and type(tensor) is Tensor:
            tensor.__class__ = _Wired

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        with internals.unwatched():
            is_draw = internals.operation(func).is_random(args, kwargs)
            self.report(tensors_in((*args, *kwargs.values())), is_draw)
            return func(*args, **kwargs)

    def _watching(self, work: Callable[..., Any]) -> Callable[..., Any]:
        def watched(*args: Any, **kwargs: Any) -> Any:
            internals.lower_mode(self)
            try:
                return work(*args, **kwargs)
            finally:
                internals.lift_mode()

        return watched

    def _start(self, original: Any, thread: threading.Thread) -> None:
        self.are_set = True
        self._recast(Tensor, _Wired)
        if not self.is_submitting:  # a pool's thread outlives its task
            thread.run = self._watching(thread.run)  # type: ignore[method-assign]
        original(thread)

    def _submit(self, original: Any, pool: Any, work: Any, /, *args: Any, **kwargs: Any) -> Any:
        self.is_submitting = True
        try:
            return original(pool, self._watching(work), *args, **kwargs)
        finally:
            self.is_submitting = False

    def _recast(self, old: type, new: type) -> None:
        for reference in self.tensors if self.are_set else ():
            if type(tensor := reference()) is old:
                tensor.__class__ = new


class _Wired(Tensor):
    wires: Tripwires | None = None  # one program is read at a time

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, wires = kwargs or {}, cls.wires
        is_away = wires is not None and threading.get_ident() != wires.home
        with internals.as_plain_tensors():
            if wires and is_away:
                wires.report(tensors_in((*args, *kwargs.values())), False)
            if func in SHOWING:
                args = _plain(args)
            if all(x in (cls, Tensor) for x in types):
                result = func(*args, **kwargs)
                if wires and is_away and func is Tensor.detach:  # `Parameter` insists on one class
                    wires.add(result)
                return result
            args, kwargs = _plain(args), {key: _plain(x) for key, x in kwargs.items()}
        return func(*args, **kwargs)  # for the program's own subclass, which would refuse this one

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.detach().clone().requires_grad_(self.requires_grad)


def _plain(x: Any) -> Any:
    if type(x) in (list, tuple):
        return type(x)(map(_plain, x))
    return x.as_subclass(Tensor) if type(x) is _Wired else x
