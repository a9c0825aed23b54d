"""Gauss-Legendre nodes on adjacent cells, each short enough for its integrand to be smooth."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

ORDER = 8
_POINTS, _WEIGHTS = map(torch.from_numpy, np.polynomial.legendre.leggauss(ORDER))


def nodes(edges: Tensor) -> tuple[Tensor, Tensor]:
    """Points and weights, with ORDER consecutive columns for each cell."""
    half = edges.diff()[..., None] / 2
    points = edges[:, :-1, None] + half * (1 + _POINTS.to(edges))
    return points.flatten(1), (half * _WEIGHTS.to(edges)).flatten(1)


def by_cell(x: Tensor) -> Tensor:
    """Give each cell's nodes an axis of their own."""
    return x.unflatten(1, (-1, ORDER))


def levels(depth: float) -> Tensor:
    """z-scores whose steps suit the rule, out to a fall in log-density of `depth`."""
    steps = math.ceil(math.sqrt(2 * depth) / 0.4)
    return torch.arange(-steps, steps + 1, dtype=torch.float64, device="cpu") * 0.4
