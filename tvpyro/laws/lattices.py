"""Discrete values that only rounding parts, as 0.3 and 3 * 0.1 are. They count as disjoint."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

SAME, SLACK = 2.0**-44, 2.0**-20  # relative: many of float64's roundings, and a few of float32's
ADVICE = (
    "Compare the counts before they are scaled, or make the values of both sides from the same "
    "float64 numbers."
)


def _is_near(x: Tensor, atom: Tensor, size: Tensor) -> Tensor:
    """`size` is that of the largest number from which the atom may have been computed."""
    gap = (x - atom).abs()
    return (gap > 0) & (gap < 0.5) & (gap <= SLACK * size)


def near_misses(x: Tensor, atoms: Tensor) -> Tensor:
    """Which of `x` lie beside one of `atoms`, which are sorted and distinct."""
    if not len(atoms):
        return torch.zeros_like(x, dtype=torch.bool)
    place = torch.searchsorted(atoms, x.contiguous())
    beside = torch.stack([place - 1, place]).clamp(0, len(atoms) - 1)
    ends = atoms.new_full((1,), math.inf)
    steps = atoms.diff(prepend=-ends, append=ends)
    spacing = torch.minimum(steps[:-1], steps[1:])
    size = (atoms.abs() + spacing / (256 * SLACK)).clamp(max=atoms.abs().max())
    size = size.minimum(spacing / (16 * SLACK))
    return _is_near(x, atoms[beside], size[beside]).any(0)


def meets(place: Callable[[Tensor], Tensor], count: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """Whether `place` takes the whole number `count` to `x`, and whether it only nearly does."""
    atom = place(count)
    spacing = (place(count + 1) - atom).abs().nan_to_num(0.0, 0.0)
    # A shift may have cancelled most of the scaled count, and kept its rounding.
    size = x.abs() + spacing * (count.abs() + 1).reshape(x.shape)
    is_hit = (x == atom) | ((x - atom).abs() < torch.minimum(SAME * size, SLACK * spacing))
    return is_hit, ~is_hit & _is_near(x, atom, size)
