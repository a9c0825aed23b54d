"""Enumeration, in (mass, half-difference) form so that nothing cancels."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ..core.blocks import Atoms, Pair, slices
from ..core.errors import LimitError

MAX_LOG2_STATES = 30


def log2_states(pair: Pair) -> np.ndarray:
    """For each problem."""
    return pair.bits(continuous=1e9)


def distances(pair: Pair) -> np.ndarray:
    """TV of each problem, all of whose blocks are tables."""
    if (size := log2_states(pair).max()) > MAX_LOG2_STATES:
        raise LimitError(
            f"method='exact' would enumerate 2**{size:.1f} states, above the limit of "
            f"2**{MAX_LOG2_STATES}. Use method='certified' or method='auto'."
        )
    return np.array([_distance(problem) for problem in pair.problems()])


def _distance(pair: Pair) -> float:
    tables = [block for block in pair.blocks if isinstance(block, Atoms)]
    rows = [row for x in tables for row in torch.stack([x.mass, x.mass * x.bias], 1)]
    halves = [torch.tensor([[1.0], [0.0]], dtype=torch.float64, device=pair.device)] * 2
    for row in sorted(rows, key=lambda row: -row.shape[1]):
        halves.sort(key=lambda half: half.shape[1])
        halves[0] = _product(halves[0], row)
    left, right = halves[0].T, halves[1].flip(0)
    # One array for all sums: small ones kept between the large temporaries would pin the heap.
    sums = left.new_empty(len(left))
    for part in slices(len(left), right.shape[1], 2**17):
        sums[part] = (left[part] @ right).abs_().sum(1)
    return math.fsum(sums.cpu().numpy())


def _product(a: Tensor, b: Tensor) -> Tensor:
    """With rows m = (P + Q)/2 and d = (P - Q)/2, the product has m m' + d d' and m d' + d m'."""
    return torch.stack([a.T @ b, a.T @ b.flip(0)]).flatten(1)
