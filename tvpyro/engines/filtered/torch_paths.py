"""Algorithm 1 in torch, on any device: batched over paths and tiled over coordinates.

Line 11 adds ln(P/Q) to the log-odds L, with U = tanh(L/2). So a tile of coordinates is one
cumulative sum, and no Python loop runs per coordinate. No step reads a value back from the device.
Tiles have one row for each coordinate and one column for each path.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ...core.blocks import Atoms, Block, slices
from ...core.normals import Normals
from ...core.numerics import normal_tail

PATHS = 4096
DIRECT_WIDTH = 16  # up to here, a pass over the classes beats a binary search


class Walker:
    def __init__(self, blocks: list[Block], device: torch.device) -> None:
        self.device = device
        self.blocks = [_prepared(block) for block in blocks]
        self.tile = 2**16 if self.device.type == "cpu" else 2**24

    def walk(
        self, is_plus: np.ndarray, random: np.random.Generator, report: Callable[[float], None]
    ) -> Tensor:
        source = _Source(random, self.device)
        result = torch.empty(len(is_plus), dtype=torch.float64, device=self.device)
        for sign, chosen in ((1, is_plus), (-1, ~is_plus)):
            for paths in torch.from_numpy(np.flatnonzero(chosen)).to(self.device).split(PATHS):
                result[paths] = self._paths(len(paths), sign, source, report)
        return result

    def _paths(
        self, count: int, sign: int, source: _Source, report: Callable[[float], None]
    ) -> Tensor:
        odds = torch.zeros(1, count, dtype=torch.float64, device=self.device)  # line 2
        total = torch.zeros_like(odds[0])
        for block in self.blocks if count else ():
            for rows in slices(len(block), count, self.tile):  # line 3
                tile = block.take(rows)
                draw, increments = _STEPS[type(tile)]
                steps = draw(tile, sign, source, (len(tile), count))  # lines 6-10
                history = torch.cat([odds, steps]).cumsum(0)  # line 11
                total += increments(tile, history[:-1]).sum(0)  # lines 4-5
                odds = history[-1:]
                report(len(tile) * count)
        return total


class _Source:
    """Random numbers of 53 bits. torch's CPU generator would use only 32 bits of the seed."""

    def __init__(self, random: np.random.Generator, device: torch.device) -> None:
        self.random, self.device, self.generator = random, device, None
        if device.type not in ("cpu", "meta"):
            self.generator = torch.Generator(device).manual_seed(int(random.integers(2**63)))

    def uniform(self, shape: tuple[int, int]) -> Tensor:
        if self.device.type == "cpu":
            return torch.from_numpy(self.random.random(shape))
        return torch.rand(shape, generator=self.generator, dtype=torch.float64, device=self.device)

    def normal(self, shape: tuple[int, int]) -> Tensor:
        if self.device.type == "cpu":
            return torch.from_numpy(self.random.standard_normal(shape))
        return torch.randn(shape, generator=self.generator, dtype=torch.float64, device=self.device)


def _prepared(block: Block) -> Block:
    if not isinstance(block, Atoms) or block.width <= DIRECT_WIDTH:
        return block
    bias, order = block.bias.sort(1)
    return Atoms(block.owner, block.noise, block.precision, block.mass.gather(1, order), bias)


def _draw_classes(tile: Atoms, sign: int, source: _Source, shape: tuple[int, int]) -> Tensor:
    cumulative = (tile.mass * (1 + sign * tile.bias)).cumsum(1)
    cuts = cumulative[:, :-1] / cumulative[:, -1:]  # a class of mass 0 lies between equal cuts
    ratio = 2 * tile.bias.atanh().clamp(-1e4, 1e4)  # finite, so that no sum is nan
    uniform = source.uniform(shape)
    if tile.width == 2:
        return torch.where(uniform < cuts, ratio[:, :1], ratio[:, 1:])
    return ratio.gather(1, torch.searchsorted(cuts.contiguous(), uniform, right=True))


def _class_increments(tile: Atoms, odds: Tensor) -> Tensor:
    lean = _tanh_half(odds)
    if tile.width == 2:  # only one class can lie beyond -U, so the sum has one term
        ends = torch.where(tile.bias[:, :1] < 0, 2 * tile.mass, 2 * tile.mass.flip(1))
        spent = torch.maximum(lean * ends[:, :1], lean.mul_(-ends[:, 1:]))
        return spent.neg_().add_((tile.mass * tile.bias.abs()).sum(1, keepdim=True)).clamp_(min=0)
    side, size = torch.where(lean < 0, 1.0, -1.0).to(lean), lean.abs()
    if tile.width <= DIRECT_WIDTH:
        total = torch.zeros_like(lean)
        for mass, bias in zip(tile.mass.split(1, 1), tile.bias.split(1, 1), strict=True):
            total.addcmul_((side * bias).sub_(size).clamp_(min=0), mass, value=2)
        return total
    # Section 4: the classes beyond -U are a prefix or a suffix. Each is summed from its own end.
    index = torch.searchsorted(tile.bias.contiguous(), -lean) + (lean < 0) * (tile.width + 1)

    def beyond(x: Tensor) -> Tensor:
        zero = torch.zeros_like(x[:, :1])
        return torch.cat([zero, x.cumsum(1), x.flip(1).cumsum(1).flip(1), zero], 1).gather(1, index)

    return 2 * (side * beyond(tile.mass * tile.bias) - size * beyond(tile.mass)).clamp_(min=0)


def _tanh_half(odds: Tensor) -> Tensor:
    return (odds / 2).tanh_()


def _draw_normals(tile: Normals, sign: int, source: _Source, shape: tuple[int, int]) -> Tensor:
    z = source.normal(shape)
    # Whichever side z scores, the wider z-score exceeds the narrower by `step`.
    narrow = tile.sign == sign
    step = tile.step(z) / torch.where(narrow, 1.0, tile.ratio)
    log_odds = tile.log_scale + step * (z + torch.where(narrow, 0.5, -0.5) * step)
    return (tile.sign * log_odds).clamp(-1e200, 1e200)


def _normal_increments(tile: Normals, odds: Tensor) -> Tensor:
    """Line 4 with an integral for the sum, over an interval or its complement."""
    odds = odds * tile.sign
    low, high = tile.favoured(odds)
    lean = _tanh_half(odds)
    crossed = (high > 0).double() - (low > 0).double()
    inside = normal_tail(high) - normal_tail(low)
    narrow = torch.where(odds < 0, inside + crossed, (1 - crossed) - inside)
    return ((1 - lean) * tile.gap(low, high) - 2 * lean.abs() * narrow).clamp_(min=0)


_STEPS: dict[type, tuple[Callable[..., Tensor], Callable[..., Tensor]]] = {
    Atoms: (_draw_classes, _class_increments),
    Normals: (_draw_normals, _normal_increments),
}
