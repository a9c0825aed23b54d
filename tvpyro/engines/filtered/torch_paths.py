"""Algorithm 1 in torch, on any device: one sweep over problems × paths × coordinates.

Line 11 adds atanh(u) to atanh(U), which is half the log-odds and is called `odds` here. So a tile
of coordinates is one running sum, down an axis that no two problems share. Tiles have a bounded
size, and their shapes are known beforehand: no value is read back from an accelerator.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...core.blocks import Atoms, slices
from ...core.progress import Report
from ...products.pair import Pair
from . import layout
from .torch_steps import NormalSteps, Source, TableSteps

CPU_TILE = 2**16  # numbers in one tile, which stays in cache
DEVICE_TILE = 2**22  # enough to repay launching each operation
SURE = 20.0  # at such odds U rounds to 1; docs/proofs/algorithm.md bounds what is left to collect
MAX_OUTCOMES = 256  # of the coordinates that are drawn as one


def draws(
    pair: Pair, count: int, random: np.random.Generator, report: Report
) -> Iterator[tuple[slice, int, Tensor]]:
    """As `filtered.draws`."""
    tile = CPU_TILE if pair.device.type == "cpu" else DEVICE_TILE
    paths = min(count, tile // 8)
    team = max(1, tile // 2 // paths)
    sweep = _Sweep(Source(random, pair.device), tile, report)
    for k, rectangles in enumerate(layout.teams(pair.blocks, pair.size, team, tile)):
        problems = slice(k * team, min(k * team + team, pair.size))
        for first in range(0, count, paths):
            shape = problems.stop - problems.start, min(paths, count - first)
            yield problems, first, sweep.run(rectangles, shape)


@dataclass
class _Sweep:
    source: Source
    tile: int
    report: Report

    def run(self, rectangles: list[layout.Rectangle], shape: tuple[int, int]) -> Tensor:
        """A draw of A for each problem and path."""
        is_plus = self.source.uniform(shape) < 1 / 2  # line 1
        odds, total = (is_plus.new_zeros(shape, dtype=torch.float64) for _ in "UA")  # line 2
        for rectangle in rectangles:
            own = rectangle.problems
            odds[own], total[own] = self._cross(rectangle, is_plus[own], odds[own], total[own])
        return total  # line 13

    def _cross(
        self, rectangle: layout.Rectangle, is_plus: Tensor, odds: Tensor, total: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Lines 3-11. A step is `stride` coordinates, and a slab the steps that share tables."""
        block, (problems, paths) = rectangle.block, odds.shape
        width = block.width if isinstance(block, Atoms) else 1
        stride = self._stride(width, paths, len(rectangle.rows))
        short = -len(rectangle.rows) % stride
        rows = pad(rectangle.rows, (0, 0, 0, short), value=layout.PADDING).view(
            -1, stride, problems
        )
        work = np.pad(rectangle.filled, (0, short)).reshape(-1, stride).sum(1) * paths
        kind = TableSteps if isinstance(block, Atoms) else NormalSteps
        for slab in slices(len(rows), problems * width**stride, self.tile // 2):
            if self.source.is_cpu and odds.abs().min() > SURE:
                self.report(work[slab].sum())
                continue
            steps = kind(block, rows[slab], is_plus)
            for lines in slices(len(work[slab]), problems * paths, self.tile):  # line 3
                moves, reach, places = steps.draw(lines, self.source)  # lines 6-10
                history = _running_sum(odds, moves)  # line 11
                before, odds = history[:-1].view(-1), history[-1]
                near = _near(before, reach.view(-1))
                row = near // paths + lines.start * problems
                gains = steps.increments(row, before.gather(0, near), places, near)  # line 4
                moves.zero_().view(-1).scatter_(0, near, gains)
                total += moves.sum(0)  # line 5
                self.report(work[slab][lines].sum())
        return odds, total

    def _stride(self, width: int, paths: int, length: int) -> int:
        """As many coordinates as the paths repay a joint table for, where steps can be skipped."""
        most, stride = min(paths // 24, MAX_OUTCOMES) if self.source.is_cpu else 0, 1
        while stride < length and 1 < width ** (stride + 1) <= most:
            stride += 1
        return stride


def _running_sum(start: Tensor, moves: Tensor) -> Tensor:
    """`start`, and its sum with the first one, two, ... of `moves`."""
    if start.device.type != "cpu" or start.numel() < 1024:
        return torch.cat([start[None], moves]).cumsum(0)
    history = moves.new_empty(len(moves) + 1, *start.shape)  # the CPU's cumsum uses no SIMD
    history[0] = start
    lines = history.numpy()
    for before, move, after in zip(lines, moves.numpy(), lines[1:], strict=False):
        np.add(before, move, out=after)
    return history


def _near(odds: Tensor, reach: Tensor) -> Tensor:
    """Where C may exceed 0. An accelerator takes every place: counting them would stall it."""
    if odds.device.type != "cpu":
        return torch.arange(len(odds), device=odds.device)
    return torch.from_numpy(np.flatnonzero(np.abs(odds.numpy()) < reach.numpy()))
