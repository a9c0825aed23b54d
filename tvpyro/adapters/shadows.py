"""Float64 values of what a program computes from its latents, while it runs as it always does.

Running the program itself in float64 would change it: `dose == 0.1` is false of a widened float32.
So each operation is done twice, and the program sees only its own result. Every comparison, index
and branch is then the user's, and a score that reads the shadows has no float32 rounding. Where
the two results differ by more than rounding, the program's own holds.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary, WeakSet

import torch
from torch import Tensor

from ..core import internals
from ..core.site import compact
from ..laws import plans
from ..laws.computation import tensors_in
from . import straying
from .crossings import Crossings

SHAKE = 2.0**-22  # at least four times the rounding of float32
SLIGHT = 1e-4  # in a log-probability


class _Shadow(NamedTuple):
    dtype: torch.dtype
    size: int  # of the memory that it stands for, in bytes
    data: Tensor  # laid out as that memory is


class Shadows(internals.OperationMode):
    """For one run. Shadows belong to memory, so views and writes in place keep them.

    Once a latent has reached Python anything may depend on it, and it `follows_all` operations. If
    it `shakes`, what float32 has rounded out of its sight is moved by about that rounding. If it
    `clamps`, `probs` stay as far from 0 and 1 as torch keeps them in their own dtype. Unless it
    `settles`, the float64 result holds however far it is from the program's own.
    """

    def __init__(
        self,
        follows_all: bool = False,
        shakes: bool = False,
        clamps: bool = True,
        settles: bool = True,
    ) -> None:
        super().__init__()
        self.follows_all, self.shakes = follows_all, shakes
        self.clamps, self.settles = clamps, settles
        self.has_gaps = False  # whether there may have been such rounding
        self.has_strayed = False  # whether the program's own value has held against its twin
        self.spilled = 0.0  # about how much, if it `follows_all`
        self.knows_source = False  # of the tensors that are now being made from Python's numbers
        self.has_shared = False  # a float32 array, on which numpy may then work in float32
        self.operations = self.cells = 0
        self.seeds: list[int] = []  # of torch's stream, at each of the program's draws from it
        self._followed: WeakKeyDictionary[Any, _Shadow | None] = WeakKeyDictionary()
        self._out_of_range: WeakSet[Any] = WeakSet()  # with all that is computed from it
        self.is_aside = self._is_lifted = self._is_read = False

    def __enter__(self) -> Shadows:
        self._crossings = Crossings(self) if self.follows_all else nullcontext()
        self._crossings.__enter__()
        return super().__enter__()

    def __exit__(self, *error: Any) -> None:
        super().__exit__(*error)
        self._crossings.__exit__(*error)

    def follow(self, x: Tensor, exact: Tensor | None = None) -> Tensor:
        """`exact` is what `x` was rounded from. Then `x` must have its memory to itself."""
        memory = _memory(x)
        if exact is None or not x.is_floating_point() or _is_sparse(x):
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
        if self._is_lost(x):
            self.has_gaps = True
            if self.shakes:
                return _shaken(x)
        elif self.shakes and x.layout is torch.strided and internals.may_be_aliased(x):
            return _shaken(x)  # another library may have computed it
        if x.layout is torch.strided and 0 in x.stride():
            return _double(compact(x)).expand(x.shape)
        return _double(x)

    def let_out(self, x: Tensor) -> Tensor:
        """What to hand to Python or numpy for `x`, where any factor may multiply its rounding."""
        if (exact := self._shadow(x)) is None or torch.equal(exact := _as(exact, x), x.double()):
            return x
        self.has_gaps = True
        self.spill((exact - x).abs().nan_to_num(0.0, 0.0).sum().item())
        return _moved(x, exact).to(x.dtype) if self.shakes else x

    def let_in(self, x: Tensor, exact: Tensor) -> None:
        """`x` is new, and was rounded from Python's or numpy's numbers."""
        self.spill((exact - x.detach()).abs().nan_to_num(0.0, 0.0).max().item())
        if self.shakes and x.dtype != torch.float64:
            self.follow(x, _moved(x.detach(), exact))

    def spill(self, error: float) -> None:
        self.spilled += error
        self.has_gaps |= self.spilled > SLIGHT

    def spill_rounding_of(self, x: Tensor) -> None:
        """For a tensor whose exact value is unknown."""
        is_short = x.is_floating_point() and x.dtype != torch.float64
        if self.follows_all and is_short and x.layout is torch.strided and x.numel():
            size = x.detach().abs().nan_to_num(0.0, 0.0).masked_fill(_is_count(x), 0.0).max()
            self.spill(torch.finfo(x.dtype).eps * size.item())

    @contextmanager
    def aside(self) -> Iterator[None]:
        """For work that is not the program's, at full speed."""
        before = self.is_aside, self._is_lifted
        self.is_aside, self._is_lifted = True, internals.innermost_mode() is self
        if self._is_lifted:
            internals.lift_mode()
        try:
            yield
        finally:
            if self._is_lifted:
                internals.lower_mode(self)
            self.is_aside, self._is_lifted = before

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Within `aside`: all is followed, and converting a tensor to float64 gives its shadow."""
        before = self.follows_all
        self.is_aside, self._is_read, self.follows_all = False, True, True
        if self._is_lifted:
            internals.lower_mode(self)
        try:
            yield
        finally:
            if self._is_lifted:
                internals.lift_mode()
            self.is_aside, self._is_read, self.follows_all = True, False, before

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        operation, kwargs = internals.operation(func), kwargs or {}
        if operation.may_draw and not self.is_aside and kwargs.get("generator") is None:
            self.seeds.append(torch.initial_seed())
        with internals.unwatched():
            if self.is_aside or operation.makes_a_view or not operation.reads:
                result = operation.run(*args, **kwargs)
                is_new = operation.name == "lift_fresh" or not operation.makes_a_view
                if is_new and not self.is_aside and "empty" not in operation.name:
                    self._take_in(tensors_in([result]))
                elif Tensor in self._followed and not self.is_aside and any(map(_is_sparse, args)):
                    self._lose(tensors_in([result]))  # its values
                return result
            is_read = self._is_read and operation.name == "_to_copy"
            if is_read and kwargs.get("dtype", args[0].dtype) == torch.float64:
                return operation.run(self.wide(args[0]), **kwargs)
            inputs = tensors_in((*args, *kwargs.values()))
            self.operations += 1
            if not (self.follows_all or any(_memory(x) in self._followed for x in inputs)):
                return operation.run(*args, **kwargs)
            for x in filter(self._is_stale, inputs):  # as when `deepcopy` reads it as bytes
                self.follows_all = self.has_gaps = True
                if (shadow := self._followed[_memory(x)]) and shadow.dtype != x.dtype:
                    self.spill_rounding_of(shadow.data.to(shadow.dtype))
            if operation.writes:
                return self._write(operation, args, kwargs, inputs)
            return self._compute(operation, args, kwargs, inputs)

    def _compute(
        self, operation: internals.Operation, args: Any, kwargs: Any, inputs: list[Tensor]
    ) -> Any:
        result = operation.run(*args, **kwargs)
        self.follows_all |= isinstance(result, int | float)
        if isinstance(result, float):  # as for `alpha=z`
            self.has_gaps = True
            if self.shakes and (exact := operation.run(*self.wide(args), **kwargs)) != result:
                own = torch.tensor(result, dtype=inputs[0].dtype, device="cpu")
                return _moved(own, own.new_tensor(exact, dtype=torch.float64)).item()
            return result
        outputs, old = tensors_in([result]), set(map(internals.memory_of, inputs))
        if all(internals.memory_of(x) in old for x in outputs):
            return result
        self.cells += sum(self.follow(x).numel() for x in outputs)
        is_sparse = Tensor in self._followed and any(map(_is_sparse, inputs))
        if is_sparse or any(x.is_complex() for x in (*inputs, *outputs)):
            self._lose(outputs, inputs)
            return result
        dtypes = {x.dtype for x in outputs if x.is_floating_point()}
        is_exact = dtypes == {torch.float64} and not any(
            self._shadow(x) is not None or self._is_lost(x) for x in inputs
        )
        if not dtypes or is_exact or operation.is_random(args, kwargs):
            return result
        try:
            # Whole numbers times a Python float take the default dtype.
            has_floats = any(x.is_floating_point() for x in inputs)
            with nullcontext() if has_floats else plans.in_float64():
                twins = self._in_float64(operation, args, kwargs)
            twins = [twin.view(x.shape) for x, twin in zip(outputs, twins, strict=True)]
            if has_floats and self._may_stray(operation, kwargs, inputs):
                batch = inputs[0].shape[:-2] if "linalg" in operation.name else None
                probe = functools.partial(self._probes, operation, args, kwargs)
                twins = self._settled(operation, inputs, outputs, twins, probe, batch)
            self._note_range(operation, inputs, outputs, twins)
            for x, twin in zip(outputs, twins, strict=True):
                if twin.dtype == torch.float64:
                    self.follow(x, twin)
        except (RuntimeError, TypeError, ValueError):  # it has no float64 form
            self._lose(outputs, inputs)
        return result

    def _write(
        self, operation: internals.Operation, args: Any, kwargs: Any, inputs: list[Tensor]
    ) -> Any:
        targets, is_done = tensors_in(operation.written(args, kwargs)), False
        is_random, probes = operation.is_random(args, kwargs), None
        if all(x.is_floating_point() for x in targets) and not is_random:
            with suppress(RuntimeError, TypeError, ValueError):
                for x in targets:
                    if self._shadow(x) is None:
                        self.follow(whole := _whole(x), self.wide(whole).clone())
                if all(self._shadow(x) is not None for x in targets):
                    if self._may_stray(operation, kwargs, inputs):
                        probes = self._probes(operation, args, kwargs)
                    self._in_float64(operation, args, kwargs)
                    is_done = True
        result = operation.run(*args, **kwargs)
        lost = [x for x in targets if not is_done or self._shadow(x) is None]
        for x in lost:
            self._followed[_memory(x)] = None
        if not is_random:
            self._lose(lost)
        if not lost:
            twins = self.wide(targets)
            settled = (
                self._settled(operation, inputs, targets, twins, lambda: probes) if probes else []
            )
            for twin, x in zip(twins, settled, strict=False):
                twin.copy_(x)
            self._note_range(operation, inputs, targets, twins)
        return result

    def _in_float64(
        self, operation: internals.Operation, args: Any, kwargs: Any, share: float = 1.0
    ) -> list[Tensor]:
        """On inputs that lie this share of the way from the program's own to their shadows."""
        args = args if self.clamps else straying.unclamped(operation.name, args)
        args, kwargs = (
            self._toward(args, share),
            {k: self._toward(kwargs[k], share) for k in kwargs},
        )
        if getattr(kwargs.get("dtype"), "is_floating_point", False):
            kwargs["dtype"] = torch.float64
        result = operation.run(*args, **kwargs)
        return tensors_in(operation.written(args, kwargs) or [result])

    def _toward(self, x: Any, share: float) -> Any:
        if share == 1:
            return self.wide(x)
        if type(x) in (list, tuple):
            return type(x)(self._toward(part, share) for part in x)
        if not (isinstance(x, Tensor) and x.is_floating_point()):
            return x
        return (1 - share) * _double(x) + share * self.wide(x) if share else _double(x).clone()

    def _may_stray(self, operation: internals.Operation, kwargs: Any, inputs: list[Tensor]) -> bool:
        return not straying.is_steady(operation.name, kwargs) or self._has_left_range(inputs)

    def _has_left_range(self, inputs: list[Tensor]) -> bool:
        return bool(self._out_of_range) and any(_memory(x) in self._out_of_range for x in inputs)

    def _note_range(
        self,
        operation: internals.Operation,
        inputs: list[Tensor],
        outputs: list[Tensor],
        twins: list[Tensor],
    ) -> None:
        is_inherited = self._has_left_range(inputs)
        for x, twin in zip(outputs, twins, strict=True):
            if is_inherited or straying.leaves_range(operation.name, x, twin):
                self._out_of_range.add(_memory(x))

    def _probes(self, operation: internals.Operation, args: Any, kwargs: Any) -> straying.Probes:
        same, halfway = (self._in_float64(operation, args, kwargs, share) for share in (0.0, 0.5))
        return same, halfway

    def _settled(
        self,
        operation: internals.Operation,
        inputs: list[Tensor],
        outputs: list[Tensor],
        twins: list[Tensor],
        probe: Callable[[], straying.Probes],
        batch: torch.Size | None = None,
    ) -> list[Tensor]:
        """The twins, but for the program's own values where they have strayed."""
        if not self.settles:
            return twins
        found, has_left_range = list(twins), self._has_left_range(inputs)
        strays = straying.strays(
            operation.name, outputs, twins, probe, batch, has_left_range, self.shakes
        )
        for k, is_own in enumerate(strays):
            if is_own is not None and (x := outputs[k]).is_floating_point():
                self.has_gaps |= bool((is_own & ~_is_count(x)).any())
                self.has_strayed = True
                found[k] = (_shaken(x) if self.shakes else _double(x)).where(is_own, twins[k])
        return found

    def _take_in(self, tensors: list[Tensor]) -> None:
        """They come from Python or numpy."""
        for x in tensors:
            self.has_gaps |= self.shakes and self.follow(x).is_floating_point()
            if not self.knows_source and (self.has_shared or not internals.may_be_aliased(x)):
                self.spill_rounding_of(x)

    def _lose(self, tensors: list[Tensor], inputs: Sequence[Tensor] = ()) -> None:
        """They have been rounded, and have no shadows. So those of their `inputs` end here."""
        for x in inputs:
            self.let_out(x)
        for x in tensors:
            self.spill_rounding_of(x)
            self.has_gaps |= self.follow(x).is_floating_point() or x.is_complex()

    def _is_lost(self, x: Tensor) -> bool:
        """For a tensor with no shadow: whether a latent may have been rounded into it."""
        is_short = x.is_floating_point() and x.dtype != torch.float64 and x.layout is torch.strided
        return is_short and _memory(x) in self._followed and not _is_count(x).all()

    def _is_stale(self, x: Tensor) -> bool:
        return self._followed.get(_memory(x)) is not None and self._shadow(x) is None

    def _shadow(self, x: Tensor) -> Tensor | None:
        """None if it may be stale, as when numpy can write to the memory."""
        found = self._followed.get(memory := _memory(x))
        if found is None or found[:2] != (x.dtype, memory.nbytes()) or internals.may_be_aliased(x):
            return None
        return found.data


def _moved(x: Tensor, exact: Tensor) -> Tensor:
    """For a number that leaves or enters torch. Two that were rounded to one come apart again."""
    start = x if x.dtype == torch.float64 else _shaken(x)
    return start + 4 * (exact - x).nan_to_num(0.0, 0.0, 0.0)


def _shaken(x: Tensor) -> Tensor:
    """By an amount that its digits decide, so that a constant moves alike in every run."""
    share = (x.float().view(torch.int32).long() * 2654435761 % 1021).double() / 510 - 1
    return x.double() * (1 + SHAKE * share * ~_is_count(x))


def _is_count(x: Tensor) -> Tensor:
    return (x == x.round()) & (x.abs() < 2**16)


def _whole(x: Tensor) -> Tensor:
    return x.new_empty(0).set_(x.untyped_storage())


def _is_sparse(x: Any) -> bool:
    return isinstance(x, Tensor) and x.layout is not torch.strided


def _memory(x: Tensor) -> Any:
    return x.untyped_storage() if x.layout is torch.strided else Tensor


def _double(x: Tensor) -> Tensor:
    return (x.cpu() if x.is_mps else x).double()


def _as(shadow: Tensor, x: Tensor) -> Tensor:
    return shadow.as_strided(x.shape, x.stride(), x.storage_offset())
