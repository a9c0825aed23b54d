"""Float64 values of what a program computes from its latents, while it runs as it always does.

Running the program itself in float64 would change it: `dose == 0.1` is false of a widened float32.
So each operation is done twice, and the program sees only its own result. Every comparison, index
and branch is then the user's, and a score that reads the shadows has no float32 rounding.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from ..core import internals
from ..core.site import compact
from ..laws import plans
from .computation import tensors_in

# These jump, yet give floats. Where the two results are a jump apart, the program's own holds.
STEPS = {"floor", "ceil", "round", "trunc", "frac", "remainder", "fmod", "floor_divide", "histc"}
STEPS |= {"sign", "sgn", "heaviside", "threshold", "hardshrink", "eq", "ne", "lt", "le", "gt", "ge"}
JUMP = 1e-4
SHAKE = 2.0**-22  # at least four times the rounding of float32


class _Shadow(NamedTuple):
    dtype: torch.dtype
    size: int  # of the memory that it stands for, in bytes
    data: Tensor  # laid out as that memory is


class Shadows(internals.OperationMode):
    """For one run. Shadows belong to memory, so views and writes in place keep them.

    Once a latent has reached Python anything may depend on it, and it `follows_all` operations. If
    it `shakes`, what float32 has rounded out of its sight is moved by about that rounding.
    """

    def __init__(self, follows_all: bool = False, shakes: bool = False) -> None:
        super().__init__()
        self.follows_all, self.shakes = follows_all, shakes
        self.has_gaps = False  # whether there may have been such rounding
        self.operations = self.cells = 0
        self._followed: WeakKeyDictionary[Any, _Shadow | None] = WeakKeyDictionary()
        self._is_aside = self._is_lifted = self._is_read = False

    def follow(self, x: Tensor, exact: Tensor | None = None) -> Tensor:
        """`exact` is what `x` was rounded from. Then `x` must have its memory to itself."""
        if x.layout is not torch.strided:
            return x
        memory = x.untyped_storage()
        if exact is None or not x.is_floating_point():
            self._followed.setdefault(memory, None)
            return x
        if exact.stride() != x.stride() or exact.storage_offset() or x.storage_offset():
            whole = exact.new_zeros(memory.nbytes() // x.element_size())
            _as(whole, x).copy_(exact)
            exact = whole
        self._followed[memory] = _Shadow(x.dtype, memory.nbytes(), exact)
        return x

    def wide(self, x: Any) -> Any:
        """An argument of a function, with all its floats in float64."""
        if type(x) in (list, tuple):
            return type(x)(map(self.wide, x))
        if not (isinstance(x, Tensor) and x.is_floating_point()):
            return x
        if (shadow := self._shadow(x)) is not None:
            return _as(shadow, x)
        if x.dtype == torch.float64:
            return x
        if x.layout is torch.strided and 0 in x.stride():
            return _double(compact(x)).expand(x.shape)
        return _double(x)

    @contextmanager
    def aside(self) -> Iterator[None]:
        """For work that is not the program's, at full speed."""
        self._is_aside, self._is_lifted = True, internals.innermost_mode() is self
        if self._is_lifted:
            internals.lift_mode()
        try:
            yield
        finally:
            if self._is_lifted:
                internals.lower_mode(self)
            self._is_aside = self._is_lifted = False

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Within `aside`: all is followed, and converting a tensor to float64 gives its shadow."""
        before = self.follows_all
        self._is_aside, self._is_read, self.follows_all = False, True, True
        if self._is_lifted:
            internals.lower_mode(self)
        try:
            yield
        finally:
            if self._is_lifted:
                internals.lift_mode()
            self._is_aside, self._is_read, self.follows_all = True, False, before

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        operation, kwargs = internals.operation(func), kwargs or {}
        with internals.unwatched():
            if self._is_aside or operation.makes_a_view or not operation.reads:
                result = operation.run(*args, **kwargs)
                if operation.name == "lift_fresh" and not self._is_aside:  # from Python or numpy
                    self._shake(result)
                return result
            is_read = self._is_read and operation.name == "_to_copy"
            if is_read and kwargs.get("dtype", args[0].dtype) == torch.float64:
                return operation.run(self.wide(args[0]), **kwargs)
            inputs = tensors_in((*args, *kwargs.values()))
            self.operations += 1
            if not (self.follows_all or any(_memory(x) in self._followed for x in inputs)):
                return operation.run(*args, **kwargs)
            if operation.writes:
                return self._write(operation, args, kwargs)
            return self._compute(operation, args, kwargs, inputs)

    def _compute(
        self, operation: internals.Operation, args: Any, kwargs: Any, inputs: list[Tensor]
    ) -> Any:
        result = operation.run(*args, **kwargs)
        self.follows_all |= isinstance(result, int | float)
        outputs, old = tensors_in([result]), set(map(internals.memory_of, inputs))
        if all(internals.memory_of(x) in old for x in outputs):
            return result
        self.cells += sum(self.follow(x).numel() for x in outputs)
        dtypes = {x.dtype for x in outputs if x.is_floating_point()}
        is_exact = dtypes == {torch.float64} and all(self._shadow(x) is None for x in inputs)
        if not dtypes or is_exact or operation.is_random(args, kwargs):
            return result
        try:
            # Whole numbers times a Python float take the default dtype.
            has_floats = any(x.is_floating_point() for x in inputs)
            with nullcontext() if has_floats else plans.in_float64():
                twins = tensors_in([self._in_float64(operation, args, kwargs)])
            for x, twin in zip(outputs, twins, strict=True):
                if "linalg" in operation.name:  # pivots must be those of the shadow's factors
                    x.copy_(twin)
                if x.is_floating_point():
                    twin = twin.view(x.shape).double()
                    self.follow(x, _settled(twin, x) if _jumps(operation, kwargs) else twin)
        except (RuntimeError, TypeError, ValueError):  # it has no float64 form
            self.has_gaps = True
            for x in outputs:
                self._shake(x)
        return result

    def _write(self, operation: internals.Operation, args: Any, kwargs: Any) -> Any:
        targets, is_done = tensors_in(operation.written(args, kwargs)), False
        if all(x.is_floating_point() for x in targets) and not operation.is_random(args, kwargs):
            with suppress(RuntimeError, TypeError, ValueError):
                for x in targets:
                    if self._shadow(x) is None:
                        whole = x.new_empty(0).set_(x.untyped_storage())
                        self.follow(whole, whole.to(torch.float64, copy=True))
                if all(self._shadow(x) is not None for x in targets):
                    self._in_float64(operation, args, kwargs)
                    is_done = True
            self.has_gaps |= not is_done
        result = operation.run(*args, **kwargs)
        for x in targets:
            if not is_done and x.layout is torch.strided:
                self._followed[x.untyped_storage()] = None
            elif _jumps(operation, kwargs) and self._shadow(x) is not None:
                self.wide(x).copy_(_settled(self.wide(x), x))
        return result

    def _in_float64(self, operation: internals.Operation, args: Any, kwargs: Any) -> Any:
        kwargs = {key: self.wide(x) for key, x in kwargs.items()}
        if getattr(kwargs.get("dtype"), "is_floating_point", False):
            kwargs["dtype"] = torch.float64
        return operation.run(*self.wide(args), **kwargs)

    def _shadow(self, x: Tensor) -> Tensor | None:
        """None if it may be stale, as when numpy can write to the memory."""
        found = self._followed.get(memory := _memory(x))
        if found is None or found[:2] != (x.dtype, memory.nbytes()) or internals.may_be_aliased(x):
            return None
        return found.data

    def _shake(self, x: Tensor) -> None:
        """By an amount that its digits decide, so that a constant moves alike in every run."""
        if self.shakes and x.dtype == torch.float32 and x.layout is torch.strided:
            share = (x.view(torch.int32).long() * 2654435761 % 1021).double() / 510 - 1
            is_count = (x == x.round()) & (x.abs() < 2**16)
            self.follow(x, x.double() * (1 + SHAKE * share * ~is_count))


def _memory(x: Tensor) -> Any:
    return x.untyped_storage() if x.layout is torch.strided else Tensor


def _double(x: Tensor) -> Tensor:
    return (x.cpu() if x.is_mps else x).double()


def _as(shadow: Tensor, x: Tensor) -> Tensor:
    return shadow.as_strided(x.shape, x.stride(), x.storage_offset())


def _jumps(operation: internals.Operation, kwargs: Any) -> bool:
    return operation.name.rstrip("_") in STEPS or bool(kwargs.get("rounding_mode"))


def _settled(twin: Tensor, x: Tensor) -> Tensor:
    return twin.where((twin - x).abs() < JUMP, x)
