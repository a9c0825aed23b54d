"""Whether a run in float64 did anything that a last digit can decide, as `dose == 0.1` is."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor

from ...core import internals
from ...core.joint import Score, Values
from ...laws.computation import tensors_in
from .sandbox import Sandbox

# These jump, yet give floats.
STEPS = {"floor", "ceil", "round", "trunc", "frac", "remainder", "fmod", "floor_divide", "histc"}
STEPS |= {"sign", "sgn", "heaviside", "threshold", "hardshrink", "eq", "ne", "lt", "le", "gt", "ge"}
NEAR, _WIDE = torch.finfo(torch.float32).eps, torch.finfo(torch.float64)
LIMITS = _WIDE.tiny, _WIDE.eps, 1 - _WIDE.eps
ORDINARY = 1e15  # float32 holds such a number's square, and that of its reciprocal


@contextmanager
def noticing_jumps(box: Sandbox, is_wide: bool) -> Iterator[list[str]]:
    """Ends with an item if floats were rounded, became anything else, or had their limits looked
    up. Coins' values aside."""
    jumps: list[str] = []

    def look(name: str, args: Any, result: Any) -> None:
        is_smooth = isinstance(result, Tensor) and result.is_floating_point()
        if name.startswith("clamp") and not (jumps or _is_ours(box)) and _meets_a_limit(*args):
            jumps.append(name)
        if jumps or is_smooth and name.rstrip("_") not in STEPS:
            return
        parts = result if isinstance(result, list | tuple) else [result]
        is_smooth = all(isinstance(x, Tensor) and x.is_floating_point() for x in parts)
        if is_smooth and len(parts) != 1 or not box.watcher.is_running or _is_ours(box):
            return
        with internals.unwatched():
            floats = (x for x in tensors_in(args) if x.is_floating_point())
            if any(x.is_sparse or ((x != 0) & (x != 1)).any() for x in floats):
                jumps.append(name)

    def leave(original: Any, tensor: Tensor, **options: Any) -> Any:
        look("", [tensor], None)
        return original(tensor, **options)

    with ExitStack() as hooks:
        if is_wide:
            box.watcher.on_result = look
            for name in "numpy", "tolist":
                hooks.enter_context(internals.intercepted(Tensor, name, leave))
            hooks.enter_context(internals.on_own_call(torch, "finfo", lambda: jumps.append("eps")))
        yield jumps


def _meets_a_limit(x: Tensor, *ends: Any) -> bool:
    """torch keeps a probability from 0 and 1 by the limits of its dtype, so float32 by more."""
    if not any(isinstance(end, float) and end in LIMITS for end in ends):
        return False
    with internals.unwatched():
        return bool(((x < NEAR) | (x > 1 - NEAR)).any())


def _is_ours(box: Sandbox) -> bool:
    return box.watcher.is_lifted or box.parameters.keeper.is_paused


def ordinary_rows(values: Values, scores: Mapping[str, Score]) -> Tensor:
    """The draws that float32 neither overflows on nor rounds to an edge."""
    sizes = [x.abs().reshape(len(x), -1) for x in values.values()]
    flags = [((x == 0) | (x > 1 / ORDINARY) & (x < ORDINARY)).all(1) for x in sizes]
    flags += [((x == 1) | (x.float() != 1)).all(1) for x in sizes]
    flags += [~(x.high - x.low > 1) for x in scores.values()]
    return torch.stack(flags).all(0).nonzero()[:, 0]


def outermost_rows(values: Values, rows: Tensor) -> Tensor:
    """Of `rows`, those with the least and the greatest value of each site."""
    tables = [x[rows].reshape(len(rows), -1) for x in values.values() if x[rows].numel()]
    ends = [end for x in tables for end in (x.amin(1).argmin(), x.amax(1).argmax())]
    return rows[torch.stack(ends).unique()] if ends else rows[:0]
