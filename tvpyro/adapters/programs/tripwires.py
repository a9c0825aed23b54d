"""Notice when a sampled value reaches another thread, where no torch mode can follow it."""

from __future__ import annotations

import threading
import weakref
from collections.abc import Callable
from typing import Any

from torch import Tensor

from ...core import internals
from ..computation import tensors_in


class Tripwires:
    """A mode belongs to one thread, but a tensor's class goes with it.

    So the tensors that it is shown change class, though only once another thread exists.
    """

    def __init__(self, report: Callable[[list[Tensor]], None]) -> None:
        self.report, self.home = report, threading.get_ident()
        self.tensors: list[weakref.ref[Tensor]] = []
        self.are_set = False
        self.hook = internals.intercepted(threading.Thread, "start", self._start)

    def __enter__(self) -> None:
        self.are_set, self.outer = threading.active_count() > 1, _Wired.wires
        _Wired.wires = self
        self.hook.__enter__()

    def __exit__(self, *error: Any) -> None:
        self.hook.__exit__(*error)
        _Wired.wires = self.outer
        self._recast(_Wired, Tensor)

    def add(self, tensor: Tensor) -> None:
        self.tensors.append(weakref.ref(tensor))
        if self.are_set and type(tensor) is Tensor:
            tensor.__class__ = _Wired

    def _start(self, original: Any, thread: threading.Thread) -> None:
        self.are_set = True
        self._recast(Tensor, _Wired)
        original(thread)

    def _recast(self, old: type, new: type) -> None:
        for reference in self.tensors if self.are_set else ():
            if type(tensor := reference()) is old:
                tensor.__class__ = new


class _Wired(Tensor):
    wires: Tripwires | None = None  # one program is read at a time

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if any(x not in (cls, Tensor) for x in types):
            return NotImplemented  # leave the call to the program's own subclass
        with internals.as_plain_tensors():
            if (wires := cls.wires) and threading.get_ident() != wires.home:
                wires.report(tensors_in((args, tuple((kwargs or {}).values()))))
            return func(*args, **(kwargs or {}))

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.detach().clone().requires_grad_(self.requires_grad)
