"""Whether a function stands still at some input only because its values are rounded.

Any bijection does so in a far tail, where its values creep up to a limit. It leaves that limit in
wide stairs, each an even distance from the last in orders of magnitude. A clamp or a fold leaves
its value at a slope instead.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor

# Relative changes of the value. A tail passes them at even distances, and no power up to 6 does.
LEVELS = {torch.float64: (1e-13, 1e-10, 1e-7), torch.float32: (1e-6, 1e-4, 1e-2)}
Path = Callable[[float], Tensor]  # the function's values along a line, alike at 0 and 1


def is_a_tail(path: Path) -> bool:
    y = path(0.0)
    if not (is_finite := y.isfinite()).all():  # an overflow is a tail of the reciprocal
        return is_a_tail(lambda t: _folded(path(t), is_finite))
    # A value near 0 is rounded by its own size, or by that of terms that have cancelled.
    return any(
        _creeps(path, y, dtype, floor)
        for dtype in LEVELS
        if torch.equal(y.to(dtype), y)
        for floor in (1.0, _floor(dtype))
    )


def _folded(y: Tensor, is_kept: Tensor) -> Tensor:
    return y.where(is_kept, y.reciprocal()).nan_to_num(0.0)


def _floor(dtype: torch.dtype) -> float:
    """A size whose rounding hides all that underflows."""
    return 1e18 * torch.finfo(dtype).tiny


def _creeps(path: Path, y: Tensor, dtype: torch.dtype, floor: float) -> bool:
    own, noise = y.abs() + _floor(dtype), torch.finfo(dtype).eps / 8

    def reach(size: Tensor, level: float, sign: int) -> float:
        return _first(lambda t: ((path(sign * t) - y).abs() > level * size).any())

    def leaves_as_a_tail(sign: int, near: float, mid: float, far: float) -> bool:
        if not 0 < far - mid < 2 * (mid - near):
            return False
        if not torch.equal(path(0.9), y):  # it only comes close
            return True
        start = reach(own, noise, sign)
        stair, after = path(sign * start), path(sign * (start + min((mid - near) / 100, 0.05)))
        return bool(((after - stair).abs() <= noise * own)[(stair - y).abs() > noise * own].any())

    ends = {s: [reach(y.abs() + floor, k, s) for k in LEVELS[dtype]] for s in (1, -1)}
    verdicts = [leaves_as_a_tail(sign, *x) for sign, x in ends.items() if all(x)]
    return bool(verdicts) and all(verdicts)


def _first(has_left: Callable[[float], Tensor]) -> float:
    """The distance from which this holds, or 0 if it never does."""

    def holds(t: float) -> bool:
        with suppress(Exception):  # it is outside the domain
            return bool(has_left(t))
        return False

    low, high = 0.0, next((2.0**k for k in range(-20, 30) if holds(2.0**k)), 0.0)
    for _ in range(20 if high else 0):
        middle = (low + high) / 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high
