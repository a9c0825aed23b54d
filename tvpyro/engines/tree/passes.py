"""One pass of the tree for each bound: leaves from the blocks, then joins level by level."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...core.blocks import BLOCK_CELLS, Atoms, Continuous, buckets, slices
from ...core.numerics import UNIT
from ...core.progress import Report
from ...core.threads import run_jobs, thread_count
from ...products.pair import Pair
from ..base import OutOfWork
from . import kernel

STRETCH = 2**23  # products for one call of the kernel, which bounds its time and memory
WIDE_LEAF = 24  # leaves with more atoms are re-binned before their first join
THREADED_CELLS = 4096


class Nodes(NamedTuple):
    """Node k has the atoms from spans[k, 0] to spans[k, 1], and belongs to problem spans[k, 2]."""

    mass: np.ndarray
    bias: np.ndarray
    spans: np.ndarray

    @classmethod
    def of_rows(cls, mass: Tensor, bias: Tensor, owner: Tensor) -> Nodes:
        """Equal neighbours share their atoms, and so will their joins."""
        rows, width = mass.shape
        m, u = mass.cpu().numpy(), bias.cpu().numpy()
        first = np.arange(rows)
        if (same := u[1:, 0] == u[:-1, 0]).any():
            first[1:][same & ((m[1:] == m[:-1]) & (u[1:] == u[:-1])).all(1)] = 0
            first = np.maximum.accumulate(first)
        spans = np.stack([first * width, (first + 1) * width, owner.cpu().numpy()], 1)
        return cls(m.ravel(), u.ravel(), spans)

    @classmethod
    def gather(cls, parts: list[Nodes]) -> Nodes:
        if len(parts) == 1:
            return parts[0]
        starts = np.cumsum([0] + [len(part.mass) for part in parts])
        spans = [part.spans + (at, at, 0) for part, at in zip(parts, starts, strict=False)]
        mass, bias = (np.concatenate([part[k] for part in parts]) for k in (0, 1))
        return cls(mass, bias, np.concatenate(spans))

    def by_owner(self) -> Nodes:
        owner = self.spans[:, 2]
        if (owner[1:] >= owner[:-1]).all():
            return self
        return self._replace(spans=self.spans[owner.argsort(kind="stable")])


class Pass:
    """Folds nodes into one for each problem, merging or spreading as it goes."""

    def __init__(
        self, spread: bool, leaves: np.ndarray, scale: np.ndarray, tolerance: np.ndarray, limit: int
    ) -> None:
        self.spread, self.scale, self.tolerance, self.limit = spread, scale, tolerance, limit
        self.remaining = leaves.copy()  # nodes of each problem, seen or not
        self.work = np.zeros(len(leaves))
        self.folded: list[Nodes] = []

    def level(self, nodes: Nodes, alone: bool = False) -> Nodes:
        state = self.scale, self.tolerance, self.remaining, self.work
        nodes = Nodes(*kernel.join_level(*nodes, *state, self.spread, alone))
        if self.work.max() > self.limit:
            raise OutOfWork
        return nodes

    def fold(self, nodes: Nodes) -> Generator[float, None, Nodes]:
        while True:
            joins, products = kernel.level_cost(nodes.spans)
            if not joins:
                return nodes
            if products > STRETCH and joins > 1:
                parts = []
                for spans in np.array_split(nodes.spans, 2):
                    half = yield from self.fold(nodes._replace(spans=spans))
                    parts.append(self.level(half))  # with nothing to join, this only compacts
                nodes = Nodes.gather(parts)
            elif products > self.limit:
                raise OutOfWork
            else:
                nodes = self.level(nodes)
                yield products

    def add(self, leaves: list[Nodes]) -> Iterator[float]:
        for nodes in leaves:
            if nodes.spans[0, 1] > WIDE_LEAF:
                nodes = self.level(nodes, alone=True)
            self.folded.append((yield from self.fold(nodes.by_owner())))

    def finish(self) -> Iterator[float]:
        root = yield from self.fold(Nodes.gather(self.folded).by_owner())
        self.distance = np.zeros(len(self.work))
        kernel.distances(*root, self.distance)
        rounding = 8 * UNIT * self.work
        self.distance *= 1 + rounding if self.spread else 1 - rounding


def both_bounds(
    pair: Pair,
    wanted: np.ndarray,
    scale: np.ndarray,
    tolerance: np.ndarray,
    limit: int,
    report: Report,
) -> tuple[np.ndarray, np.ndarray]:
    """A lower and an upper bound for each wanted problem, whose distance is about `scale`."""
    blocks = pair.blocks
    if not wanted.all():
        keep = torch.from_numpy(wanted).to(pair.device)
        blocks = [x.take(rows) for x in blocks if (rows := keep[x.owner]).any()]
    counts = sum((block.counts(pair.size) for block in blocks), np.zeros(pair.size, np.int64))
    passes = [Pass(spread, counts, scale, tolerance, limit) for spread in (False, True)]
    threads = min(2, thread_count()) if counts.sum() > THREADED_CELLS else 1
    for block in blocks:
        if isinstance(block, Atoms):
            leaves = [[Nodes.of_rows(block.mass, block.bias, block.owner)]] * 2
        else:
            assert isinstance(block, Continuous)
            leaves = [list(side) for side in zip(*_cut(block, scale, tolerance), strict=True)]
        run_jobs([x.add(side) for x, side in zip(passes, leaves, strict=True)], threads, report)
    run_jobs([x.finish() for x in passes], threads, report)
    return passes[0].distance, passes[1].distance


def _cut(
    block: Continuous, scale: np.ndarray, tolerance: np.ndarray
) -> Iterator[tuple[Nodes, Nodes]]:
    """The merged and the spread leaves, with more cells for coordinates that matter more."""
    owner = block.owner.cpu().numpy()
    share = np.minimum(block.hellinger.cpu().numpy() * 2**0.5 / scale[owner], 1.0) ** 2
    sizes = torch.from_numpy(np.clip(4 * np.cbrt(share / tolerance[owner]), 8, 2**15))
    for rows, count in buckets(sizes, per_octave=2):
        for part in slices(len(rows), count * block.POINTS_PER_CELL, BLOCK_CELLS // 2):
            piece = block.take(rows[part].to(block.owner.device))
            mass, bias, edges = piece.cells(count)
            merged = Nodes.of_rows(mass, bias, piece.owner)
            yield merged, Nodes.of_rows(_onto_edges(mass, bias, edges), edges, piece.owner)


def _onto_edges(mass: Tensor, bias: Tensor, edges: Tensor) -> Tensor:
    """Spread each cell onto its two edges, keeping its mass and its mean bias."""
    left, right = edges[:, :-1], edges[:, 1:]
    width = right - left
    to_left = ((right - bias) / width).nan_to_num_(0.5).clamp_(0, 1)
    to_right = ((bias - left) / width).nan_to_num_(0.5).clamp_(0, 1)
    spread = torch.nn.functional.pad(mass * to_left, (0, 1))
    spread[:, 1:] += mass * to_right
    return spread
