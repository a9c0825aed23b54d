"""Each coordinate as atoms (tilted weight, l = ln(P/Q)), once merged and once spread."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...core import quadrature
from ...core.blocks import Continuous, LogTables, Tilted, buckets, slices

Source = LogTables | Continuous
DEPTH = 36.0  # of the tilted law's tails, which are counted as lost
WIDEST_CELL = 6.0  # in l; quadrature is not trusted on wider cells, which are counted as lost
MAX_CELLS = 2**22  # of continuous coordinates, in one block


class OutOfWork(Exception):
    pass


class Leaves(NamedTuple):
    """Weights are shares of each row's Z."""

    weight: Tensor
    ratio: Tensor


def _table_leaves(source: LogTables, s: float) -> Leaves:
    weight = (s * source.log_p + (1 - s) * source.log_q).softmax(1)
    return Leaves(weight, torch.where(weight > 0, source.log_p - source.log_q, 0.0))


def _nodes(law: Tilted, edges: Tensor) -> Leaves:
    t, weight = quadrature.nodes(edges)
    weight = weight * law.log_density(t).exp()
    return Leaves(weight / weight.sum(1, keepdim=True), law.ratio(t))


def _row_moments(source: Source, s: float) -> tuple[Tensor, Tensor]:
    if isinstance(source, LogTables):
        weight, ratio = _table_leaves(source, s)
        mean = (weight * ratio).sum(1, keepdim=True)
        return mean[:, 0], (weight * (ratio - mean) ** 2).sum(1)
    parts = []
    for rows in slices(len(source), 128):
        law = source.take(rows).tilted(s)
        weight, ratio = _nodes(law, law.edges(quadrature.levels(DEPTH)))
        mean = (weight * ratio).sum(1, keepdim=True)
        parts.append((mean[:, 0], (weight * (ratio - mean) ** 2).sum(1)))
    return torch.cat([x[0] for x in parts]), torch.cat([x[1] for x in parts])


def moments(source: Source, s: float) -> np.ndarray:
    """The tilted mean and variance of the sum of l, and the number of rows."""
    mean, variance = _row_moments(source, s)
    return np.array([float(mean.sum()), float(variance.sum()), len(mean)])


def leaves(source: Source, s: float, step: float) -> Iterator[tuple[Leaves, Leaves, float]]:
    """The merged leaves, the spread ones, and the weight that is in neither."""
    if isinstance(source, LogTables):
        exact = _table_leaves(source, s)
        yield exact, exact, 0.0
        return
    reach = math.sqrt(2 * DEPTH)
    counts = (_row_moments(source, s)[1].sqrt() / step).clamp(min=2.5) * 2 * reach + 1
    if not counts.sum() <= MAX_CELLS:
        raise OutOfWork
    for rows, count in buckets(counts):
        for part in slices(len(rows), count * quadrature.ORDER):
            law = source.take(rows[part]).tilted(s)
            z = torch.linspace(-reach, reach, count, dtype=torch.float64, device="cpu")
            yield _cells(law, law.edges(z), s)


def _cells(law: Tilted, edges: Tensor, s: float) -> tuple[Leaves, Leaves, float]:
    weight, ratio = map(quadrature.by_cell, _nodes(law, edges))
    ends = law.ratio(edges)
    low, high = torch.minimum(ends[:, :-1], ends[:, 1:]), torch.maximum(ends[:, :-1], ends[:, 1:])
    trusted = high - low <= WIDEST_CELL
    lost = float(weight[~trusted].sum()) + 4 * math.exp(-DEPTH) * len(edges)
    weight = torch.where(trusted[..., None], weight, 0.0)
    rise = (ratio - low[..., None]).clamp(0, WIDEST_CELL)
    p, q = (weight * ((1 - s) * rise).exp()).sum(2), (weight * (-s * rise).exp()).sum(2)
    merged = Leaves(p**s * q ** (1 - s), low + (p / q).log().nan_to_num(0.0, 0.0, 0.0))
    return merged, spread(merged, low, torch.where(trusted, high, low), s), lost


def spread(atoms: Leaves, low: Tensor, high: Tensor, s: float) -> Leaves:
    """Split each atom between l = low and l = high, keeping both its P and its Q."""
    rise, width = atoms.ratio - low, high - low
    up = (torch.expm1(rise) / torch.expm1(width)).nan_to_num(0.0).clamp(0, 1)
    shares = (1 - up) * (-s * rise).exp(), up * (s * (width - rise)).exp()
    return Leaves(torch.cat([atoms.weight * x for x in shares], 1), torch.cat([low, high], 1))
