"""Bounds that cost one pass over the coordinates, and the allowance for rounding them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch

from ..core.blocks import Allowance, Block
from ..core.numerics import UNIT


@dataclass(frozen=True)
class Bounds:
    """For each problem: low <= TV <= high for the pair as rounded."""

    low: np.ndarray
    high: np.ndarray
    coordinates: np.ndarray
    allowance: Allowance
    least: np.ndarray  # a lower bound for the user's own parameters, which needs no allowance

    def widen(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From bounds for the pair as rounded to bounds for the user's own parameters."""
        low, high = self.allowance.widen(low, high)
        return np.maximum(low, self.least), np.maximum(high, self.least)

    def meet(self, low: np.ndarray, high: np.ndarray, eps: float) -> np.ndarray:
        """Whether these bounds meet eps, or are already far tighter than rounding allows."""
        wide_low, wide_high = self.widen(low, high)
        allowance = np.subtract(*self.allowance.widen(low, high)[::-1]) - (high - low)
        return (wide_high - wide_low <= eps * (wide_high + wide_low)) | (
            high - low <= allowance / 4
        )


def bounds(blocks: list[Block], size: int, device: torch.device) -> Bounds:
    """max TV_i and 1 - BC from below; 1 - prod(1 - TV_i) and sqrt(1 - BC^2) from above."""
    sums, largest = np.zeros((5, size)), np.zeros(size)
    for block in blocks:
        logs = (-block.distance).log1p_(), block.hellinger.square().neg_().log1p_()
        totals, tops = block.totals(size, [*logs, block.noise], [block.distance])
        rows = block.counts(size)
        sums += [*totals[..., 0], rows * block.precision, rows]
        largest = np.maximum(largest, tops[0, :, 0])
    log_agree, log_affinity, noise, precision, coordinates = sums
    low = np.maximum(largest, -np.expm1(log_affinity))
    # Squares of tiny distances underflow, and would make the second upper bound too small.
    by_affinity = np.where(log_affinity < -1e-280, np.sqrt(-np.expm1(2 * log_affinity)), 1.0)
    high = np.maximum(np.minimum(-np.expm1(log_agree), by_affinity), low)
    is_blurred = (noise + precision * low > 1e-4 * low).any()
    least = _least(blocks, size, device) if is_blurred else np.zeros(size)
    return Bounds(low + 0.0, high + 0.0, coordinates, Allowance(noise, precision), least)


def _least(blocks: list[Block], size: int, device: torch.device) -> np.ndarray:
    """The lower bounds again, with each coordinate charged only for its own rounding."""
    largest, log_square = torch.zeros(2, size, dtype=torch.float64, device=device)
    for block in blocks:
        least = block.least_distance() * (1 - 8 * UNIT)
        largest.scatter_reduce_(0, block.owner, least, "amax")
        log_square.index_add_(0, block.owner, (-least * least).log1p())  # BC^2 <= 1 - TV^2
    jointly = -(log_square / 2).expm1() * (1 - 2.0**-24)
    return torch.maximum(largest, jointly).cpu().numpy() + 0.0
