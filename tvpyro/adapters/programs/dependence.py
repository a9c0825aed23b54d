"""Follow sampled values through torch, to see which distributions they reach."""

from __future__ import annotations

import random
import sys
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..computation import tensors_in
from ..internals import unwrapped

Sources = frozenset[str]
NONE: Sources = frozenset()
MOST = 4  # sources kept for a tensor, which keeps long programs linear
NOISE = "randomness that is no visible site (dropout in train mode, torch.rand, a blocked site)"
RESIZED = ""  # marks a tensor whose very shape is random
CURVED = "curved"  # marks one that is no affine function of its sources


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


RANDOM = _names(
    """rand randn randint randperm rand_like randn_like randint_like bernoulli bernoulli_ binomial
    multinomial normal normal_ poisson uniform_ exponential_ geometric_ cauchy_ log_normal_ random_
    gumbel_softmax _standard_gamma _sample_dirichlet"""
)
TO_PYTHON = _names(
    """item tolist numpy equal allclose is_nonzero __bool__ __int__ __float__ __index__ __complex__
    __array__ __contains__ __dlpack__ __reduce_ex__ __format__ __repr__"""
)
SHAPE_QUERIES = _names("__len__ __iter__ size numel nelement __get__")
RESIZING = _names(
    "nonzero argwhere unique unique_consecutive masked_select repeat_interleave arange"
)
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

    def __init__(self) -> None:
        super().__init__()
        self.labels: dict[int, tuple[weakref.ref[Any], Sources]] = {}
        self.escaped = NONE  # sources whose values Python has seen, and may have used for anything
        self.other_streams = _other_streams()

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
        result = func(*args, **(kwargs or {}))
        name = getattr(func, "__name__", "")
        inputs = tensors_in((args, tuple(kwargs.values())) if kwargs else args)
        sources = self.sources(inputs)
        if name in RANDOM or "dropout" in name and _drops(args, kwargs or {}):
            sources |= {NOISE}
        if sources:
            self._propagate(name, args, kwargs or {}, inputs, result, sources)
        return result

    def _propagate(
        self, name: str, args: Any, kwargs: Any, inputs: list[Tensor], result: Any, sources: Sources
    ) -> None:
        resized = RESIZED in sources
        if name in TO_PYTHON or resized and name in SHAPE_QUERIES and not torch.is_tensor(result):
            if not _is_library_check(name):
                self.escaped = _few(self.escaped | sources)
        elif name in WRITES or name[-1:] == "_" != name[-2:-1] or kwargs.get("out") is not None:
            for target in tensors_in([kwargs["out"] if "out" in kwargs else (args or inputs)[0]]):
                self.label(target, sources | self.sources([target]))
        elif name == "broadcast_tensors" and not resized:
            for before, after in zip(inputs, result, strict=True):
                self.label(after, self.sources([before]), is_view=True)
        elif resized or name not in BLIND:
            if not resized and name in FIRST_ONLY | ALL_BUT_FIRST:
                sources = self.sources(inputs[:1] if name in FIRST_ONLY else inputs[1:])
            masks = [x for x in inputs[1:] if name == "__getitem__" and x.dtype == torch.bool]
            if name in RESIZING or name == "where" and len(args) == 1 or self.sources(masks):
                sources |= {RESIZED}
            for output in tensors_in([result]):
                if not any(output is x for x in inputs):
                    memory = _memory(unwrapped(output))
                    self.label(
                        output, sources, any(memory is _memory(unwrapped(x)) for x in inputs)
                    )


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


def _drops(args: Any, kwargs: Any) -> bool:
    rate = kwargs.get("p", args[1] if len(args) > 1 else 0.5)
    return bool(rate and kwargs.get("training", kwargs.get("train", len(args) < 3 or args[2])))


def _is_library_check(name: str) -> bool:
    """Distributions validate their arguments and look at shapes, which feeds nothing."""
    frame: Any = sys._getframe()
    while frame.f_globals.get("__name__") in (__name__, "torch.overrides", "torch._tensor"):
        frame = frame.f_back
    caller = frame.f_globals.get("__name__", "")
    is_library = caller.startswith(("torch.", "pyro.", "tvpyro."))
    return is_library and (name == "__bool__" or name in SHAPE_QUERIES)


def _other_streams() -> Any:
    numpy_state: Any = np.random.get_state()
    return random.getstate(), numpy_state[1].tobytes(), numpy_state[2:]
