"""Which tensors from outside a program it really computes with, and which it writes to."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, suppress
from typing import Any

import torch
from torch import Generator, Tensor
from torch.distributions import Distribution
from torch.nn.parameter import is_lazy

from ...core import internals
from .keeper import Keeper
from .leftovers import Leftovers
from .writes import leaves_behind, written_by


class Watcher(internals.OperationMode):
    """Knows tensors by their memory, so that a view counts as what it shows."""

    def __init__(self, keeper: Keeper, leftovers: Leftovers | None) -> None:
        super().__init__()
        self.keeper, self.leftovers = keeper, leftovers
        self.read: dict[int, Tensor] = {}
        self.made: set[int] = set()
        self.generators: set[int] = set()  # those that will be put back
        # What puts back each layout and memory that was written to, and those of the last run.
        self.kept: dict[tuple[str, int], Callable[[], None]] = {}
        self.written: set[tuple[str, int]] = set()
        self.puts_back_copies = False  # those of parameters and buffers, before each run too
        self.on_result: Callable[[str, Any, Any], None] | None = None
        self.counts_reads = False
        self.errors = 0  # that operations and distributions' checks have raised
        self.is_running = self.is_lifted = False
        self._aside = _Aside(self)

    def read_hooks(self) -> Iterator[AbstractContextManager[None]]:
        """For the ways to read a tensor that show no operation, as `torch.tensor([x])` does."""

        def read(original: Any, tensor: Tensor, /, *args: Any, **kwargs: Any) -> Any:
            self.count([tensor])
            return original(tensor, *args, **kwargs)

        for name in (
            "tolist",
            "__float__",
            "__index__",
            "__complex__",
            "__dlpack__",
            "__reduce_ex__",
        ):
            yield internals.intercepted(Tensor, name, read)

    def hooks(self) -> Iterator[AbstractContextManager[None]]:
        """For the ways to change a tensor that take no operation, and one for speed."""

        def numpy(original: Any, tensor: Tensor, **options: Any) -> Any:
            self._before_change(tensor, in_memory=True)
            return original(tensor, **options)

        def backward(original: Any, tensors: Any, *args: Any, **kwargs: Any) -> None:
            for leaf in leaves_behind(tensors):
                self._keep_flags(leaf)
            original(tensors, *args, **kwargs)

        def set_flag(original: Any, tensor: Tensor, *args: Any, **kwargs: Any) -> Any:
            self._keep_flags(tensor)
            return original(tensor, *args, **kwargs)

        def add_hook(original: Any, tensor: Tensor, hook: Any) -> Any:
            handle = original(tensor, hook)
            with internals.unwatched():
                if self._is_the_users(tensor):
                    self.keeper.undo.callback(handle.remove)
            return handle

        def validate(original: Any, /, *args: Any, **kwargs: Any) -> None:
            """Most of a small program's operations are these checks, which change nothing."""
            if self.is_lifted:
                return original(*args, **kwargs)
            if not self.counts_reads:  # or a tensor that they leave, such as `probs`, would count
                self.lift()
            try:
                with self.not_counting():
                    original(*args, **kwargs)
            except ValueError:
                self.errors += 1
                raise
            finally:
                self.lower()

        yield internals.intercepted(Distribution, "__init__", validate)
        yield internals.intercepted(Tensor, "numpy", numpy)
        yield internals.intercepted(torch.autograd, "backward", backward)
        yield internals.intercepted(Tensor, "requires_grad_", set_flag)
        for name in "register_hook", "register_post_accumulate_grad_hook":
            yield internals.intercepted(Tensor, name, add_hook)
        yield internals.on_assignment("data", lambda x: self._before_change(x, in_memory=False))
        for name in "grad", "requires_grad":
            yield internals.on_assignment(name, self._keep_flags)

    def _keep_flags(self, tensor: Tensor) -> None:
        with internals.unwatched():
            if self._is_the_users(tensor):
                self.keeper.keep_flags(tensor)

    def _is_the_users(self, tensor: Tensor) -> bool:
        if self.is_running and not is_lazy(tensor):
            with suppress(NotImplementedError):  # what `torch.func` wraps has no memory
                return (
                    id(tensor) in self.keeper.tensors
                    or internals.memory_of(tensor) not in self.made
                )
        return False

    def _before_change(self, tensor: Tensor, in_memory: bool) -> None:
        if self.is_running and not self.is_lifted and not is_lazy(tensor):
            with internals.unwatched(), self.not_counting():
                self._keep([tensor], in_memory)

    def not_counting(self) -> _Aside:
        return self._aside

    def lift(self) -> None:
        """Until `lower`, for work that runs none of the program's own code."""
        if internals.innermost_mode() is self:
            self.is_lifted = True
            internals.lift_mode()

    def lower(self) -> None:
        if self.is_lifted:
            self.is_lifted = False
            internals.lower_mode(self)

    def count(self, tensors: Iterable[Tensor]) -> None:
        if self.counts_reads:
            self._count(_by_memory(tensors))

    def _count(self, tensors: dict[int, Tensor]) -> None:
        for memory, tensor in tensors.items():
            if memory in self.keeper.lent:
                self.read[memory] = self.keeper.lent[memory][0]
            elif memory not in self.made or self.leftovers and self.leftovers.holds(memory, tensor):
                self.read.setdefault(memory, tensor)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        operation, kwargs = internals.operation(func), kwargs or {}
        if self.counts_reads and operation.reads:
            self._count(_by_memory((*args, *kwargs.values())))
        if operation.writes or operation.may_hide_writes:
            self._keep(written_by(operation, args, kwargs))
        for x in (*args, *kwargs.values()) if operation.takes_generator else ():
            if isinstance(x, Generator) and internals.identity_of(x) not in self.generators:
                self.generators.add(internals.identity_of(x))
                self.keeper.undo.callback(x.set_state, x.get_state())
        try:
            result = operation.run(*args, **kwargs)
        except Exception:
            self.errors += 1
            raise
        if self.leftovers and self.leftovers.is_first_run:
            inputs = _by_memory((*args, *kwargs.values()))
            self.leftovers.follow(operation, inputs, _by_memory([result]))
        if self.on_result:
            self.on_result(operation.name, args, result)
        if operation.makes_new_memory and isinstance(result, Tensor):
            self.made.add(internals.memory_of(result))
        elif (
            operation.name == "lift_fresh"
        ):  # `torch.tensor`, or `from_numpy` on an array from outside
            is_old = internals.may_be_aliased(result)
            (self.made.discard if is_old else self.made.add)(internals.memory_of(result))
        elif operation.may_copy and not isinstance(result, int | float):
            inputs = _by_memory((*args, *kwargs.values()))
            self.made.update(_by_memory([result]).keys() - inputs.keys())
        return result

    def _keep(self, targets: list[Tensor], in_memory: bool = True) -> None:
        for tensor in targets:
            memory = internals.memory_of(tensor)
            is_copy = memory in self.keeper.lent
            is_kept = self.puts_back_copies if is_copy else memory not in self.made
            if not is_kept or tensor.layout != torch.strided:
                continue
            if not is_copy and id(tensor) not in self.keeper.tensors:
                self._note(("layout", id(tensor)), self.keeper.keep_layout, tensor)
            if in_memory:
                self._note(("memory", memory), self.keeper.keep_memory, tensor)

    def _note(self, key: tuple[str, int], keep: Callable[[Tensor], Any], tensor: Tensor) -> None:
        if key not in self.kept:
            self.kept[key] = keep(tensor)
        if key[1] not in self.keeper.set_aside:  # which must go on showing a saved parameter
            self.written.add(key)

    def put_back_data(self) -> None:
        """So that `y[y.isnan()] = 0` finds the same data in every run."""
        with internals.unwatched():
            while self.written:
                self.kept[self.written.pop()]()
            for tensor, data in (
                reversed(self.keeper.lent.values()) if self.puts_back_copies else ()
            ):
                if internals.memory_of(tensor) not in self.keeper.lent:  # after `.data =`
                    tensor.data = data


class _Aside:
    """Entered for each attribute of a `PyroModule`, where a generator would be slow."""

    def __init__(self, watcher: Watcher) -> None:
        self.watcher, self.before = watcher, list[bool]()

    def __enter__(self) -> None:
        self.before.append(self.watcher.counts_reads)
        self.watcher.counts_reads = False

    def __exit__(self, *error: Any) -> None:
        self.watcher.counts_reads = self.before.pop()


def _by_memory(items: Iterable[Any]) -> dict[int, Tensor]:
    found = {}
    for item in items:
        if isinstance(item, Tensor):
            found[internals.memory_of(item)] = item
        elif isinstance(item, list | tuple):
            found.update(_by_memory(item))
    return found
