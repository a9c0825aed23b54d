"""Follow sampled values through torch, to see which distributions they reach."""

from __future__ import annotations

import random
import weakref
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ...core import internals
from ...core.internals import unwrapped
from ..computation import tensors_in

Sources = frozenset[str]
NONE: Sources = frozenset()
MOST = 4  # sources kept for a tensor, which keeps long programs linear
NOISE = "randomness that is no visible site (dropout in train mode, torch.rand, a blocked site)"
RESIZED = ""  # marks a tensor whose very shape is random
CURVED = "curved"  # marks one that is no affine function of its sources


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


TO_PYTHON = _names(
    """item tolist numpy equal allclose is_nonzero __bool__ __int__ __float__ __index__ __complex__
    __array__ __contains__ __dlpack__ __reduce_ex__ __format__ __repr__ untyped_storage"""
)
SHAPE_QUERIES = _names("__len__ __iter__ size numel nelement __get__")
RESIZING = _names(
    """nonzero argwhere unique unique_consecutive masked_select repeat_interleave bincount
    arange linspace zeros ones empty eye"""
)
SIZED_BY_THE_REST = _names("expand repeat tile reshape view narrow topk split new_ones new_zeros")
BLIND = _names("ones_like zeros_like empty_like new_ones new_zeros new_empty")
FIRST_ONLY = _names("to type_as expand_as view_as reshape_as")
ALL_BUT_FIRST = _names("new_tensor new_full full_like")
WRITES = _names(
    """__setitem__ __set__ __iadd__ __isub__ __imul__ __itruediv__ __ifloordiv__ __imod__ __ipow__
    __iand__ __ior__ __ixor__ __ilshift__ __irshift__"""
)


class Tracker(TorchFunctionMode):
    """Labels tensors and leaves their type alone, so the program runs as usual.

    The label goes on a tensor's memory, so it holds for any alias, even one made out of sight. Only
    a view of other memory (`rates[z]`) is labelled on its own.
    """

    unseen = NONE  # added to the label of what is computed out of Python's sight

    def __init__(self) -> None:
        super().__init__()
        self.labels: dict[int, tuple[weakref.ref[Any], Sources]] = {}
        self.escaped = NONE  # sources whose values Python has seen, and may have used for anything
        self.other_streams = _other_streams()
        self.follows_operations = True  # off wherever whole functions are followed
        self.draws = 0
        self.states: Counter[int] = Counter()  # of torch's stream, before each draw that moved it
        self.operations = _Operations(self)

    def __enter__(self) -> Tracker:
        super().__enter__()
        self.operations.__enter__()
        return self

    def __exit__(self, *error: Any) -> None:
        self.operations.__exit__(*error)
        super().__exit__(*error)

    def label(self, tensor: Tensor, sources: Sources, is_view: bool = False) -> None:
        owner = unwrapped(tensor) if is_view else _memory(unwrapped(tensor))
        self.labels[id(owner)] = weakref.ref(owner), sources

    def sources(self, tensors: list[Tensor]) -> Sources:
        found = NONE
        for tensor in map(unwrapped, tensors if self.labels else ()):
            for owner in (tensor, _memory(tensor)):
                entry = self.labels.get(id(owner))
                if entry is not None and entry[0]() is owner:
                    found |= entry[1]
        return _few(found)

    def reaching(self, *objects: Any) -> Sources:
        """What a distribution or a mask may depend on."""
        return _few(self.sources(list(held_by(objects, set()))) | self.escaped) - {RESIZED}

    def used_other_streams(self) -> bool:
        return _other_streams() != self.other_streams

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, draws = getattr(func, "__name__", ""), self.draws
        before, self.follows_operations = self.follows_operations, name == "backward"
        try:
            result = func(*args, **(kwargs or {}))
        finally:
            self.follows_operations = before
        inputs = tensors_in((args, tuple(kwargs.values())) if kwargs else args)
        sources = self.sources(inputs)
        if self.draws != draws:
            sources |= {NOISE}
        if sources:
            self._propagate(name, args, kwargs or {}, inputs, result, sources)
        return result

    def _propagate(
        self, name: str, args: Any, kwargs: Any, inputs: list[Tensor], result: Any, sources: Sources
    ) -> None:
        resized = RESIZED in sources
        if name in TO_PYTHON or resized and name in SHAPE_QUERIES and not torch.is_tensor(result):
            # Distributions validate their arguments and look at shapes, which feeds nothing.
            is_check = name == "__bool__" or name in SHAPE_QUERIES
            if not (is_check and internals.is_called_by_a_library(__name__)):
                self.escaped = _few(self.escaped | sources)
        elif name in WRITES or name[-1:] == "_" != name[-2:-1] or kwargs.get("out") is not None:
            for target in tensors_in([kwargs["out"] if "out" in kwargs else (args or inputs)[0]]):
                self.label(target, sources | self.sources([target]))
        elif name == "broadcast_tensors" and not resized:
            for before, after in zip(inputs, result, strict=True):
                self.label(after, self.sources([before]), is_view=True)
        elif (resized := resized or self._resizes(name, args, kwargs)) or name not in BLIND:
            if not resized and name in FIRST_ONLY | ALL_BUT_FIRST:
                sources = self.sources(inputs[:1] if name in FIRST_ONLY else inputs[1:])
            if resized:
                sources |= {RESIZED}
            self.label_results(result, inputs, sources)

    def label_results(self, result: Any, inputs: list[Tensor], sources: Sources) -> None:
        for output in tensors_in([result]):
            if not any(output is x for x in inputs):
                memory = _memory(unwrapped(output))
                self.label(output, sources, any(memory is _memory(unwrapped(x)) for x in inputs))

    def _resizes(self, name: str, args: Any, kwargs: Any) -> bool:
        """Whether the shape of the result depends on a random value."""
        rest = [*args[1:], *(x for key, x in kwargs.items() if key not in ("input", "tensor"))]
        if name == "__getitem__":
            index = rest[0] if isinstance(rest[0], tuple) else rest
            masks = [x for x in tensors_in(index) if x.dtype == torch.bool]
            return bool(self.sources(masks + tensors_in(x for x in index if type(x) is slice)))
        if name in SIZED_BY_THE_REST:
            return bool(self.sources(tensors_in(rest)))
        return name in RESIZING or name in ("where", "one_hot") and not rest


class _Operations(internals.OperationMode):
    """Sees every draw, and what TorchScript and backward passes compute out of Python's sight."""

    def __init__(self, tracker: Tracker) -> None:
        super().__init__()
        self.tracker = tracker

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        tracker, kwargs = self.tracker, kwargs or {}
        is_random = internals.is_random(func, args, kwargs)
        if not is_random:
            return self._follow(func, args, kwargs, is_random)
        tracker.draws, before = tracker.draws + 1, _torch_stream()
        result = self._follow(func, args, kwargs, is_random)
        if _torch_stream() != before:
            tracker.states[before] += 1
        return result

    def _follow(self, func: Any, args: Any, kwargs: Any, is_random: bool) -> Any:
        tracker = self.tracker
        if not tracker.follows_operations or internals.is_unwatched():
            return func(*args, **kwargs)
        with internals.unwatched():
            result = func(*args, **kwargs)
            inputs = tensors_in((args, tuple(kwargs.values())))
            inputs = [] if internals.operation_name(func) in BLIND else inputs
            if sources := tracker.sources(inputs) | ({NOISE} if is_random else NONE):
                sources |= tracker.unseen
                written = tensors_in(internals.written_by(func, args, kwargs))
                for target in written:
                    tracker.label(target, sources)
                if isinstance(result, int | float):
                    tracker.escaped = _few(tracker.escaped | sources)
                tracker.label_results(result, inputs, sources)
        return result


def _few(sources: Sources) -> Sources:
    if len(sources) <= MOST:
        return sources
    return frozenset(sorted(sources, key=lambda x: (x not in (RESIZED, NOISE, CURVED), x))[:MOST])


def _memory(tensor: Tensor) -> Any:
    return tensor.untyped_storage() if tensor.layout == torch.strided else tensor


def held_by(x: Any, seen: set[int]) -> Iterator[Tensor]:
    """The tensors inside a distribution, its base distributions and its transforms."""
    if isinstance(x, Tensor):
        yield x
    elif id(x) not in seen and not isinstance(x, torch.Size | bool | type):
        seen.add(id(x))
        parts = x if isinstance(x, list | tuple) else getattr(x, "__dict__", {}).values()
        for part in x.values() if isinstance(x, dict) else parts:
            yield from held_by(part, seen)


def _torch_stream() -> int:
    with internals.unwatched():
        return hash(torch.get_rng_state().numpy().tobytes())


def _other_streams() -> Any:
    numpy_state: Any = np.random.get_state()
    return random.getstate(), numpy_state[1].tobytes(), numpy_state[2:]
