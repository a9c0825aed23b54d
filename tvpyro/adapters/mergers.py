"""Whether a step of the user's own, which may inherit `bijective`, takes two values to one.

Any bijection does so in a far tail, where its values creep up to a limit and are rounded to it.
A clamp or a fold meets that value at a slope instead.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice

import torch
from torch import Tensor
from torch.distributions import Transform

from ..core.internals import is_inverse
from ..core.joint import seeded
from ..laws import plans
from .injectivity import UPPER_BOUND

MOST = 4  # of the meetings that are looked into
# Relative changes of the value. A tail passes them at even distances, and no power up to 6 does.
LEVELS = {torch.float64: (1e-13, 1e-10, 1e-7), torch.float32: (1e-6, 1e-4, 1e-2)}


def check_on_draws(plan: plans.Plan, inputs: Tensor) -> None:
    """Only a merger that is seen counts. Code that cannot be copied may need float32."""
    for dtype in LEVELS:
        with suppress(Exception), seeded(0, inputs.device), plans.in_float64():
            step = plans.build(plan)
            meetings = islice(_meetings(step, inputs.to(dtype)), MOST)
            merges = not all(_is_a_tail(step, *x) for x in meetings)
            break
    else:
        return
    if merges:
        name = type(step.inv if is_inverse(step) else step).__name__
        raise TypeError(
            f"{name} is no bijection, for it takes different draws to one value, as a clamp does. "
            + UPPER_BOUND
        )


def _meetings(step: Transform, x: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Draws, each with a move within one event that leaves its image as it is."""
    rows = len(x), x.shape[1 : x.dim() - step.domain.event_dim].numel(), -1
    inputs, y = x.reshape(rows), _on_each(step, x)
    images = y.double().reshape(rows)
    least = 1e-2 * (inputs.amax(0) - inputs.amin(0)) + 1e-6 * inputs.abs()
    for others, their_images in _rivals(step, inputs, images, x.shape, y):
        moves = (others - inputs).where((others - inputs).abs() > least, 0.0)
        is_met = their_images.isclose(images, 1e-12, 0).all(-1) & (moves != 0).any(-1)
        is_met &= images.isfinite().all(-1) & moves.isfinite().all(-1)
        for draw, event in is_met.nonzero()[:MOST]:
            move = torch.zeros_like(inputs[draw])
            move[event] = moves[draw, event]
            yield x[draw], move.reshape(x.shape[1:])


def _rivals(
    step: Transform, inputs: Tensor, images: Tensor, shape: torch.Size, y: Tensor
) -> list[tuple[Tensor, Tensor]]:
    """Other inputs and their images: what its inverse gives, and the draw with the next image."""
    found = []
    with suppress(Exception):  # it may have no inverse
        back = _on_each(step.inv, y).reshape(shape)
        found.append(
            (back.reshape(inputs.shape), _on_each(step, back).double().reshape(images.shape))
        )
    order = images.sum(-1).argsort(0)
    nearest = torch.empty_like(order).scatter_(0, order, order.roll(1, 0))[..., None]
    return [*found, (inputs.take_along_dim(nearest, 0), images.take_along_dim(nearest, 0))]


def _on_each(step: Transform, x: Tensor) -> Tensor:
    try:
        return step(x.clone())
    except Exception:  # it takes one value at a time
        return torch.stack([step(row.clone()) for row in x])


def _is_a_tail(step: Transform, x: Tensor, move: Tensor) -> bool:
    def image(t: float) -> Tensor:
        return _on_each(step, (x + t * move)[None])[0].double()

    def change(size: Tensor, t: float) -> float:
        with suppress(Exception):  # it is outside the domain
            return ((image(t) - y).abs() / size).nan_to_num(0.0).max().item()
        return 0.0

    def is_even(levels: tuple[float, ...], size: Tensor) -> bool:
        ends = [[_reach(partial(change, size), k, sign) for k in levels] for sign in (1, -1)]
        ends = [x for x in ends if all(x)]
        return bool(ends) and all(0 < far - mid < 2 * (mid - near) for near, mid, far in ends)

    y = image(0.0)
    # A value near 0 is rounded by its own size, or by that of terms that have cancelled.
    return any(
        is_even(levels, y.abs() + floor)
        for dtype, levels in LEVELS.items()
        if torch.equal(y.to(dtype).double(), y)
        for floor in (1.0, 1e18 * torch.finfo(dtype).tiny)
    )


def _reach(change: Callable[[float], float], level: float, sign: int) -> float:
    """The distance at which `change` passes `level`, or 0 if it never does."""
    high = next((2.0**k for k in range(-20, 30) if change(sign * 2.0**k) > level), 0.0)
    low = 0.0
    for _ in range(20 if high else 0):
        middle = (low + high) / 2
        low, high = (low, middle) if change(sign * middle) > level else (middle, high)
    return high
