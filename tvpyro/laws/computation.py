"""What a function of one tensor computes, seen from the torch operations that it runs.

Two functions that run the same operations with the same constants agree everywhere, wherever they
keep those constants: in attributes, closures or globals.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from numbers import Real
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..core import internals
from ..core.internals import memory_behind
from ..core.site import copy64

SHAPE_QUERIES = {"__get__", "__len__", "size", "dim", "numel", "nelement", "is_floating_point"}
# Where a function that cannot be followed is tried: both signs, from 1e-9 to 1e9.
SCALES = [sign * 4.0**k for k in range(-15, 16) for sign in (1, -1)]


class _Memory(internals.OperationMode):
    """The memory that holds what depends on `x`, and whether it was read behind Python's back.

    TorchScript does that, and so does a second tensor on that memory, as `nn.Parameter(x)` is.
    """

    def __init__(self, x: Tensor) -> None:
        super().__init__()
        self.held = {memory_behind(x): x}
        self.is_recorded = self.was_read = False
        self.has_shaped = False  # whether values may have decided a shape, as in `x[x > 0]`
        self.is_pointwise = True  # of all operations in the step that is being recorded

    def hold(self, outputs: list[Tensor], inputs: list[Tensor]) -> None:
        """A view of a constant stays one."""
        old = set(map(memory_behind, inputs))
        self.held |= {memory_behind(x): x for x in outputs if memory_behind(x) not in old}

    def _shapes(self, func: Any, name: str, args: Any) -> bool:
        """Not every operation that takes a size or a mask from a tensor says so."""
        held = [x for x in tensors_in(args) if memory_behind(x) in self.held]
        if torch.Tag.pointwise not in func.tags and not all(map(torch.is_floating_point, held)):
            return True
        is_tagged = torch.Tag.dynamic_output_shape in func.tags and name != "index"
        return torch.Tag.data_dependent_output in func.tags or is_tagged or "sparse" in name

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        operation, kwargs = internals.operation(func), kwargs or {}
        with internals.unwatched():
            if not self.is_recorded:
                inputs = tensors_in((*args, *kwargs.values()))
                self.was_read |= any(memory_behind(x) in self.held for x in inputs)
            else:
                self.hold(tensors_in(operation.written(args, kwargs)), [])
                self.has_shaped |= self._shapes(func, operation.name, args)
                is_cast = operation.name == "_to_copy"
                self.is_pointwise &= is_cast or torch.Tag.pointwise in func.tags
            return operation.run(*args, **kwargs)


class Computation(TorchFunctionMode):
    """The operations that depend on `x`. What is computed without it counts as a constant."""

    def __init__(self, function: Callable[[Tensor], Tensor], x: Tensor) -> None:
        super().__init__()
        self.steps: list[bytes] = []
        self.escaped = False  # Python or unseen code read a value, so `steps` are not all
        self.shape = x.shape
        self.variables = {id(x): (0, x)}  # holding each tensor keeps its id from being reused
        self._memory = _Memory(x)
        with self._memory:
            with internals.watched(), self:
                self.result = function(x)
            self.steps += self._spelled(self.result)
        self.escaped |= self._memory.was_read

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, inputs = getattr(func, "__name__", ""), (args, sorted((kwargs or {}).items()))
        # Uninitialised memory is no constant.
        if "empty" not in name and not any(id(x) in self.variables for x in tensors_in(inputs)):
            return func(*args, **(kwargs or {}))
        step = [name.encode(), *self._spelled(inputs)]
        self._memory.is_recorded = self._memory.is_pointwise = True
        try:
            result = func(*args, **(kwargs or {}))
        except Exception:
            self.escaped = True  # if the function catches it, that is a branch
            raise
        finally:
            self._memory.is_recorded = False
        outputs = tensors_in([args[0] if result is None else result])
        self._memory.hold(outputs, tensors_in(inputs))
        self.escaped |= self._memory.has_shaped and len(outputs) != 1
        if outputs or name not in SHAPE_QUERIES:
            self.escaped |= not outputs
            self.steps += [func.__self__.__name__.encode()] if name == "__get__" else []
            self.steps += step
            if not self._memory.is_pointwise:  # a kernel of three equal entries is not one of five
                constants = (x for x in tensors_in(inputs) if id(x) not in self.variables)
                self.steps += [b"%a" % list(x.shape) for x in constants if _is_spelled_short(x)]
            for output in outputs:
                self.steps.append(_new_axes(output.shape, self.shape))
                self.variables.setdefault(id(output), (len(self.variables), output))
        return result

    def _spelled(self, x: Any) -> Iterator[bytes]:
        if id(x) in self.variables:
            yield b"variable %d" % self.variables[id(x)][0]
        elif isinstance(x, Tensor | Real):
            yield from _constant(x)
        elif isinstance(x, slice):
            yield from self._spelled((x.start, x.stop, x.step))
        elif isinstance(x, list | tuple):
            is_mask = len(x) and all(type(item) is bool for item in x)
            yield b"[%d]" % len(x) + b"mask" * is_mask
            for item in x:
                yield from self._spelled(item)
        elif hasattr(x, "tolist"):  # numpy's repr is rounded
            yield from self._spelled(x.tolist())
        elif callable(x) and not isinstance(x, type):  # as `apply_` takes
            self.escaped = True
        elif not isinstance(x, torch.device):
            yield repr(x).encode()


def witness(function: Callable[[Tensor], Tensor], x: Tensor) -> bytes | None:
    """A digest that changes with any constant that `function` reads, even one that `x` misses.

    None if it fails, or changes by itself, as it does where code runs unseen on random numbers.
    """
    with suppress(Exception):
        first, second = (Computation(function, x.clone()).steps for _ in range(2))
        if first == second:
            return hashlib.sha256(b"|".join(first)).digest()
    return None


def _constant(x: Any) -> Iterator[bytes]:
    """Its numbers, and what they omit: a mask is no index, and `copysign` sees a zero's sign."""
    if not isinstance(x, Tensor):
        x = torch.tensor(x, dtype=torch.float64, device="cpu")
    x = torch.view_as_real(x) if x.is_complex() else x
    yield as_bytes(x)
    if not x.is_floating_point() and x.dtype != torch.int64:
        yield str(x.dtype).encode()
    elif (is_signed := (x == 0) & x.signbit()).any():
        yield as_bytes(is_signed)


def _is_spelled_short(x: Tensor) -> bool:
    return x.is_complex() or as_numbers(x).numel() != x.numel()


def _new_axes(shape: torch.Size, old: torch.Size) -> bytes:
    """A constant of equal entries is spelled as one number, so its width must show here."""
    shared = 0
    while shared < min(len(shape), len(old)) and shape[shared] == old[shared]:
        shared += 1
    return str(list(shape[shared:])).encode()


def tensors_in(items: Any) -> list[Tensor]:
    found = []
    for item in items:
        if isinstance(item, Tensor):
            found.append(item)
        elif isinstance(item, list | tuple):
            found += tensors_in(item)
        elif type(item) is slice:
            found += tensors_in((item.start, item.stop, item.step))
    return found


def as_numbers(x: Any) -> Tensor:
    """`x` in float64, without the axes along which broadcasting would restore it."""
    if not isinstance(x, Tensor):
        x = torch.tensor(x, dtype=torch.float64, device="cpu")
    x = copy64(x).cpu()
    for axis in range(x.dim()):
        if x.shape[axis] > 1 and (x == x.narrow(axis, 0, 1)).all():
            x = x.narrow(axis, 0, 1)
    while x.dim() and x.shape[0] == 1:
        x = x[0]
    return x + 0.0  # turns -0.0 into 0.0


def as_bytes(x: Any) -> bytes:
    numbers = as_numbers(x)
    return str(list(numbers.shape)).encode() + numbers.numpy().astype("<f8").tobytes()
