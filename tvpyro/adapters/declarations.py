"""Whether a step of the user's own is what it declares, or inherits from a library's class.

That is one-to-one, and acting on each batch entry by itself. Only what is seen on draws counts.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import torch
from torch import Tensor
from torch.distributions import Transform

from ..core.errors import warn
from ..core.internals import is_inverse
from ..core.joint import seeded
from ..laws import plans
from .injectivity import UPPER_BOUND
from .saturation import Path, is_a_tail

MOST = 4  # of the meetings that are looked into


def check_on_draws(plan: plans.Plan, inputs: Tensor, batch_dims: int) -> None:
    for dtype in torch.float64, torch.float32:  # code that cannot be copied may need float32
        with suppress(Exception), seeded(0, inputs.device), plans.in_float64():
            step, x = plans.build(plan), inputs.to(dtype)
            merges = not all(map(is_a_tail, islice(_meetings(step, x), MOST)))
            mixes = _mixes(step, x, min(batch_dims, x.dim() - 1 - step.domain.event_dim))
            break
    else:
        return
    name = type(step.inv if is_inverse(step) else step).__name__
    if merges:
        raise TypeError(
            f"{name} is no bijection, for it takes different draws to one value, as a clamp does. "
            + UPPER_BOUND
        )
    if mixes:
        warn(
            f"{name} mixes entries that its domain declares independent, so a distance for one "
            "entry or under a mask would be that of its input. Set its domain and codomain to "
            "constraints.independent(..., n), for the last n axes that it mixes."
        )


def _mixes(step: Transform, x: Tensor, batch_dims: int) -> bool:
    """Each entry is held while each other one is drawn anew, in some one of the halvings."""
    count = x.shape[1 : 1 + batch_dims].numel()
    if count < 2:
        return False
    y, other = (step(row.clone()).double().reshape(count, -1) for row in x[:2])
    index = torch.arange(count, device=x.device)[:, None]
    for bit in range((count - 1).bit_length()):
        for is_held in (index >> bit & 1 == k for k in (0, 1)):
            rows = x[0].reshape(count, -1).where(is_held, x[1].reshape(count, -1))
            moved = step(rows.reshape(x.shape[1:])).double().reshape(count, -1) - y
            if (is_held & (moved.abs() > 1e-3 * (other - y).abs() + 1e-5 * y.abs())).any():
                return True
    return False


def _meetings(step: Transform, x: Tensor) -> Iterator[Path]:
    """Lines within one event, from a draw to another input with the same image."""
    rows = len(x), x.shape[1 : x.dim() - step.domain.event_dim].numel(), -1
    inputs, y = x.reshape(rows), _on_each(step, x)
    images = y.double().reshape(rows)
    least = 1e-2 * (inputs.amax(0) - inputs.amin(0)) + 1e-6 * inputs.abs()

    def line(draw: int, event: int, by: Tensor) -> Path:
        move = torch.zeros_like(inputs[draw])
        move[event] = by

        def image(t: float) -> Tensor:
            moved = _on_each(step, (x[draw] + t * move.reshape(x.shape[1:]))[None])
            return moved.double().reshape(rows[1:])[event]

        return image

    for others, their_images in _rivals(step, inputs, images, x.shape, y):
        moves = (others - inputs).where((others - inputs).abs() > least, 0.0)
        is_met = their_images.isclose(images, 1e-12, 0, equal_nan=True).all(-1)
        is_met &= (moves != 0).any(-1) & moves.isfinite().all(-1)
        for draw, event in is_met.nonzero()[:MOST].tolist():
            yield line(draw, event, moves[draw, event])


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
