"""Put back the tensors, modules and attributes that a program changes."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Container, Iterator
from contextlib import ExitStack, contextmanager, suppress
from types import MethodType, ModuleType
from typing import Any

import torch
from pyro.poutine.trace_messenger import TraceHandler
from torch import Tensor
from torch.nn import Module
from torch.nn.parameter import is_lazy

from ...core import internals
from .holdings import bind, bound, containers_in, containers_of, holds, plain_copy, refill, slots_of
from .neighbours import Neighbours
from .reach import is_library


class Keeper:
    """Is shown each object before the program can change it, and restores it when `undo` closes."""

    def __init__(self, undo: ExitStack, neighbours: Neighbours) -> None:
        self.undo, self.neighbours = undo, neighbours
        self.theirs: dict[type, set[tuple[int, str]]] = {}  # the attributes that other threads set
        self.owners: dict[int, Any] = {}  # all whose attributes are kept
        self.modules: dict[int, Module] = {}  # every module that the program touched
        self.tensors: dict[int, Tensor] = {}  # the parameters and buffers that it found in place
        self.flagged: set[int] = set()  # all whose gradients are kept
        self.labels: dict[int, str] = {}  # what to call those of modules
        # By memory: each copy, with the tensor that was given it; and the data that it replaced.
        self.lent: dict[int, tuple[Tensor, Tensor]] = {}
        self.set_aside: dict[int, Tensor] = {}
        self.data: dict[int, Tensor] = {}  # what was set aside, by its tensor
        self.buffers: dict[int, Tensor] = {}  # by the memory that earlier views still show
        self.blank: list[Module] = []  # autoguides that have no parameters yet
        self.lazy: list[Tensor] = []
        self.is_paused = False

    def keep_attributes(self, owner: Any) -> None:
        self.owners[id(owner)], containers = owner, containers_of(owner)
        # Most are a module's empty tables of hooks, and copying those is slow.
        contents = [plain_copy(x) if x else () for x in containers]
        if self.neighbours.frames and not is_library(type(owner).__module__):
            self._notice_other_threads(type(owner))
            self.undo.callback(self._put_back_own, owner, type(owner), containers, contents)
        else:
            self.undo.callback(_refill_all, containers, contents)

    def _notice_other_threads(self, cls: type) -> None:
        def write(original: Any, owner: Any, name: str, *value: Any) -> None:
            is_handed_work = internals.innermost_mode() is not None
            if threading.get_ident() in self.neighbours.frames and not is_handed_work:
                self.theirs[cls].add((id(owner), name))
            original(owner, name, *value)

        if cls not in self.theirs:
            self.theirs[cls] = set()
            with suppress(TypeError):  # a class that is written in C takes no hook
                for name in "__setattr__", "__delattr__":
                    self.undo.enter_context(internals.intercepted(cls, name, write, away=True))

    def _put_back_own(self, owner: Any, cls: type, containers: list[Any], contents: Any) -> None:
        """No hook tells who wrote to a list, so one that another thread can reach is left."""
        state, before = containers[0], dict(contents[0])
        for name in {*state, *before}:
            if (id(owner), name) not in self.theirs[cls]:
                state.update({name: before[name]}) if name in before else state.pop(name, None)
        tables = {id(x) for name, x in before.items() if internals.is_table_of_a_module(name)}
        for x, content in zip(containers[1:], contents[1:], strict=True):
            if not holds(x, content) and (id(x) in tables or not self.neighbours.can_reach(x)):
                refill(x, content)

    def keep_containers(self, modules: list[Module]) -> None:
        """No hook sees `net.log.append(x)` or a new forward hook, on a module not yet used."""
        found = [
            x for net in modules if id(net) not in self.modules for x in containers_of(net)[1:]
        ]
        contents = [plain_copy(x) if x else () for x in found]

        def put_back() -> None:
            for x, content in zip(found, contents, strict=True):
                has_changed = (x or content) and not holds(x, content)
                if has_changed and not self.neighbours.can_reach(x):
                    refill(x, content)

        self.undo.callback(put_back)

    def keep_owners(self, fn: Callable[..., Any]) -> None:
        """The objects whose method the program is, also behind a partial, decorator or handler."""
        if isinstance(fn, functools.partial):
            for part in filter(callable, (fn.func, *fn.args)):
                self.keep_owners(part)
            classes = type(fn.args[0]).__mro__ if fn.args else ()
            if any(x is fn.func for cls in classes for x in vars(cls).values()):
                self.keep_owners(MethodType(fn.func, fn.args[0]))
        elif isinstance(owner := getattr(fn, "__self__", fn), Module):
            self.keep_module(owner)
        elif not isinstance(owner, ModuleType):
            name = "fn" if isinstance(owner, TraceHandler) else "__wrapped__"
            if callable(inner := getattr(owner, "__dict__", {}).get(name)):
                self.keep_owners(inner)
            if hasattr(owner, "__dict__") and not isinstance(owner, type):
                self.keep_attributes(owner)
            self._keep_the_rest(owner)

    def _keep_the_rest(self, owner: Any) -> None:
        """What no `__dict__` of an instance holds: its slots, its items, or a class's own."""
        is_class = isinstance(owner, type)
        if is_library((owner if is_class else type(owner)).__module__):
            return
        if self.neighbours.frames and self.neighbours.can_reach(owner):
            return
        held = {x: bound(owner, x) for x in (vars(owner) if is_class else slots_of(type(owner)))}
        for name, value in held.items():
            self.undo.callback(bind, owner, name, value)
        for x in containers_in(held | {"": owner})[1:]:
            self.undo.callback(refill, x, plain_copy(x))

    @contextmanager
    def paused(self) -> Iterator[None]:
        """For work on copies, whose modules are none of the program's."""
        self.is_paused = True
        try:
            yield
        finally:
            self.is_paused = False

    def ignore(self, module: Module) -> None:
        """A module that the program builds has no earlier state."""
        if not self.is_paused:
            self.modules[id(module)] = module

    def keep_module(self, module: Module) -> None:
        if self.is_paused or id(module) in self.modules:
            return
        self.modules[id(module)] = module
        if (script := internals.script_behind(module)) is not None:
            self.keep_module(script)
        if not internals.is_constructed(module):
            return
        self.keep_attributes(module)
        self.undo.callback(set_class, module, type(module))
        if isinstance(module, torch.jit.ScriptModule):
            inner, attributes = internals.scripted_attributes(module)
            for name, value in attributes.items():
                self.undo.callback(inner.setattr, name, value)
        if internals.is_blank_autoguide(module):
            self.blank.append(module)
        self._keep_own_tensors(module)
        if isinstance(module, torch.jit.ScriptModule):  # its parts run where no hook sees them
            for child in module.children():
                self.keep_module(child)

    def keep_what_was_built(self, restored: Container[int]) -> bool:
        """From now on, the parameters and buffers that runs have made count as found in place."""
        before = len(self.labels)
        for module in filter(internals.is_constructed, list(self.modules.values())):
            self._keep_own_tensors(module, restored)
        return len(self.labels) > before

    def _keep_own_tensors(self, module: Module, skipped: Container[int] = ()) -> None:
        for name, parameter in internals.own_parameters(module).items():
            if is_lazy(parameter) or internals.memory_of(parameter) not in skipped:
                self.keep_tensor(parameter)
                self.labels[id(parameter)] = f"{type(module).__name__}.{name}"
        for name, buffer in internals.own_buffers(module).items():
            if not is_lazy(buffer) and internals.memory_of(buffer) in self.lent:
                continue
            label = self.labels[id(buffer)] = f"{type(module).__name__}.{name}"
            if is_lazy(buffer):
                self.keep_tensor(buffer)
            else:  # a write to the buffer itself would spoil a backward pass that is under way
                self.buffers[internals.memory_of(buffer)] = buffer
                self.undo.callback(internals.set_buffer, module, name, buffer)
                internals.set_buffer(module, name, twin := buffer.clone())
                self.lend(twin, twin)
                self.labels[id(twin)] = label

    def keep_tensor(self, tensor: Tensor) -> None:
        """Let the program write only to a copy of this tensor's data."""
        if id(tensor) in self.tensors:
            return
        self.tensors[id(tensor)], data = tensor, tensor.data
        self.undo.callback(refill, vars(tensor), dict(vars(tensor)))
        self.undo.callback(set_class, tensor, type(tensor))
        self.keep_flags(tensor)
        self.undo.callback(setattr, tensor, "data", data)
        if is_lazy(tensor):
            self.lazy.append(tensor)
        else:
            self.undo.enter_context(internals.keeping_count_of_writes(tensor))
            self.set_aside[internals.memory_of(data)], self.data[id(tensor)] = tensor, data
            self.lend(tensor, data.clone())

    def keep_flags(self, tensor: Tensor) -> None:
        """Its gradient, and whether it wants one."""
        if tensor.is_leaf and id(tensor) not in self.flagged:
            self.flagged.add(id(tensor))
            if not (is_lazy(tensor) or tensor.is_inference()):
                self.undo.callback(setattr, tensor, "requires_grad", tensor.requires_grad)
            self.undo.callback(setattr, tensor, "grad", tensor.grad)

    def lend(self, tensor: Tensor, data: Tensor) -> None:
        if tensor.is_inference():  # it can hold only data of its own kind
            with torch.inference_mode():
                data = data.clone()
        tensor.data = data
        self.lent[internals.memory_of(data)] = tensor, data.data

    def keep_memory(self, tensor: Tensor) -> Callable[[], None]:
        """For any other tensor that the program is about to write to. Returns what puts it back."""
        whole = tensor.new_empty(0, dtype=torch.uint8).set_(tensor.untyped_storage())
        return self.undo.callback(functools.partial(_put_back, whole, whole.clone()))

    def keep_layout(self, tensor: Tensor) -> Callable[[], None]:
        """Likewise: `squeeze_`, `set_` and `.data =` write to no memory."""
        self.undo.enter_context(internals.keeping_count_of_writes(tensor))
        return self.undo.callback(functools.partial(_set_layout, tensor, tensor.data))

    def show_to_aliases(self, tensor: Tensor, value: Tensor) -> Tensor | None:
        """Put `value` in the data that was set aside too, which earlier views and arrays show.

        Returns that data, unless other processes share it or it cannot take the value.
        """
        data = self.data.get(id(tensor))
        if data is None or data.shape != value.shape or data.layout != torch.strided:
            return None
        if data.is_meta or 0 in data.stride() or data.is_cpu and data.is_shared():
            return None
        if not torch.equal(data, rounded := value.to(data)):
            self.keep_memory(data)
            with torch.inference_mode(data.is_inference()), torch.no_grad():
                data.copy_(rounded)
        return data if data.dtype == value.dtype else None


def _put_back(whole: Tensor, before: Tensor) -> None:
    if not (whole.is_meta or torch.equal(whole, before)):  # memory that is only read may be locked
        whole.copy_(before)


def _refill_all(containers: list[Any], contents: list[Any]) -> None:
    for container, content in zip(containers, contents, strict=True):
        if content or container:
            refill(container, content)


def _set_layout(x: Tensor, data: Tensor) -> None:
    now, before = (
        (internals.memory_of(y), y.dtype, y.shape, y.stride(), y.storage_offset())
        for y in (x, data)
    )
    if now != before:
        x.data = data


def set_class(x: Any, cls: type) -> None:
    """Lazy modules and their parameters change class when they first run."""
    if type(x) is not cls:
        x.__class__ = cls
