"""Lines 4 and 6-10 of Algorithm 1 in torch, for tables and for Normals.

Both take `rows` of a block as steps × stride × problems, and number the (step, problem) pairs in
that order. `draw` gives, as steps × problems × paths, the move in the odds, the size of the odds
from which on the step adds nothing to A, and the outcome. `increments` gives what it adds.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...core.blocks import Atoms, Block
from ...core.normals import Normals
from ...core.numerics import normal_tail
from .layout import PADDING

CERTAIN = 1e4  # stands for infinite odds, so that no sum is nan


class Source:
    """Random numbers of 53 bits. torch's CPU generator would use only 32 bits of the seed."""

    def __init__(self, random: np.random.Generator, device: torch.device) -> None:
        self.device, self.is_cpu, self.generator = device, device.type == "cpu", None
        self.random = np.random.Generator(np.random.SFC64(random.integers(2**63, size=4)))
        if device.type not in ("cpu", "meta"):
            self.generator = torch.Generator(device).manual_seed(int(random.integers(2**63)))

    def uniform(self, shape: tuple[int, ...]) -> Tensor:
        if self.is_cpu:
            return torch.from_numpy(self.random.random(shape))
        return torch.rand(shape, generator=self.generator, dtype=torch.float64, device=self.device)

    def normal(self, shape: tuple[int, ...]) -> Tensor:
        if self.is_cpu:
            return torch.from_numpy(self.random.standard_normal(shape))
        return torch.randn(shape, generator=self.generator, dtype=torch.float64, device=self.device)


class TableSteps:
    """A step's coordinates are drawn as one, and gone through singly only where C may count."""

    def __init__(self, block: Block, rows: Tensor, is_plus: Tensor) -> None:
        assert isinstance(block, Atoms)
        shape = len(rows), len(is_plus), -1
        rows = rows.transpose(0, 1).flatten(1)
        self.bias, order = (block.bias[rows] * (rows != PADDING)[..., None]).sort(2)
        mass = block.mass[rows].gather(2, order)
        self.beyond = _beyond(2 * mass, 1), _beyond(2 * mass * self.bias, -1)
        chances, self.before, move, reach = _joint(mass, self.bias)
        self.count = move.shape[1]
        cuts, alias = alias_tables(chances.view(-1, self.count))
        # An outcome's place in these tables: own or alias, then H, then the slot.
        own = torch.arange(self.count, device=rows.device).repeat(len(move), 2)
        self.outcome = torch.cat([own, alias.view_as(own)], 1)
        self.move, self.reach = (x.gather(1, self.outcome).view(shape) for x in (move, reach))
        self.cuts, self.side = cuts.view(shape), is_plus * self.count

    def draw(self, lines: slice, source: Source) -> tuple[Tensor, Tensor, Tensor]:
        cuts = self.cuts[lines]
        point = source.uniform((len(cuts), *self.side.shape)).mul_(self.count)
        place = point.long().add_(self.side)
        place.add_(point >= cuts.gather(2, place), alpha=2 * self.count)
        return self.move[lines].gather(2, place), self.reach[lines].gather(2, place), place

    def increments(self, row: Tensor, odds: Tensor, places: Tensor, near: Tensor) -> Tensor:
        stride, _, width = self.bias.shape
        place = places.view(-1).gather(0, near).add_(row, alpha=4 * self.count)
        outcome = self.outcome.view(-1).gather(0, place).add_(row, alpha=self.count)
        lean = self.before.gather(1, outcome.expand(stride, -1)).add_(odds).tanh_()
        # Section 4: the classes beyond -U are a prefix or a suffix, which a binary search finds.
        last, bias, span = (row * width).expand(stride, -1), self.bias.flatten(1), width - 1
        while span > 1:
            half = span // 2
            last = last.add(bias[:, half:].gather(1, last).add_(lean) < 0, alpha=half)
            span -= half
        last = last.add(lean < 0, alpha=bias.shape[1])
        mass, gap = (x.gather(1, last) for x in self.beyond)
        return gap.addcmul_(lean.abs_(), mass, value=-1).clamp_(min=0).sum(0)


def _beyond(x: Tensor, sign: int) -> Tensor:
    """`sign` times the sums up to each class, then the sums after it, each from its own end."""
    after = torch.nn.functional.pad(x[..., 1:], (0, 1)).flip(2).cumsum(2).flip(2)
    return torch.cat([sign * x.cumsum(2).flatten(1), after.flatten(1)], 1)


def _joint(mass: Tensor, bias: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """For each outcome of a step: its chance under Q and P, the move before each coordinate,
    the whole move, and the reach."""
    stride, rows, width = bias.shape
    singles = torch.stack([mass * (1 - bias), mass * (1 + bias)], 2)
    moves = bias.atanh().clamp_(-CERTAIN, CERTAIN)
    chances, before = mass.new_ones(rows, 2, 1), mass.new_empty(stride, rows, width**stride)
    move = reach = mass.new_zeros(rows, 1)
    for t in range(stride):
        before[t].view(rows, -1, width**t).copy_(move[:, None])
        # C is 0 unless the least or the greatest move would carry the odds across 0.
        farthest = torch.maximum(move + moves[t, :, -1:], -(move + moves[t, :, :1]))
        reach = torch.maximum(reach, farthest).repeat(1, width)
        move = (moves[t, :, :, None] + move[:, None]).flatten(1)
        chances = (singles[t, ..., None] * chances[:, :, None]).flatten(2)
    return chances, before.flatten(1), move, reach


def alias_tables(chances: Tensor) -> tuple[Tensor, Tensor]:
    """Walker's method: a point in [s, s + 1) gives outcome s below cuts[s], and else alias[s].

    The outcomes with a surplus fill the slots with a deficit in order. One that overdraws is
    repaid by the next. So two running sums fix the table, and in integers they are exact.
    """
    count = chances.shape[1]
    unit = 2 ** (61 - count.bit_length())
    excess = (chances * (count * unit / chances.sum(1, keepdim=True))).long().sub_(unit)
    excess.scatter_add_(1, excess.argmax(1, keepdim=True), -excess.sum(1, keepdim=True))
    deficit, is_donor = (-excess).clamp_(min=0), excess > 0
    needed, offered = deficit.cumsum(1), excess.clamp_(min=0).cumsum(1)
    reached = torch.where(is_donor, offered, needed - deficit)
    alias = torch.searchsorted(offered, reached, right=True)
    overdrawn = needed.gather(1, torch.searchsorted(needed, offered)).sub_(offered)
    ends = torch.arange(1, count + 1, device=chances.device)
    cuts = ends - torch.where(is_donor, overdrawn, deficit).double() / unit
    return cuts, alias.clamp_(max=count - 1)


class NormalSteps:
    """One coordinate at a time. `core.normals` has the notation."""

    def __init__(self, block: Block, rows: Tensor, is_plus: Tensor) -> None:
        assert isinstance(block, Normals)
        self.shape, self.is_plus = (len(rows), len(is_plus), 1), is_plus
        taken, is_real = block.take(rows.flatten()), rows.reshape(-1, 1) != PADDING
        shift, log_scale = (torch.where(is_real, x, 0.0) for x in (taken.shift, taken.log_scale))
        x = self.normals = replace(taken, shift=shift, log_scale=log_scale)
        columns = x.sign, shift, log_scale, x.ratio, x.shrink, x.reach / 2
        self.columns = torch.stack(columns).view(-1, *self.shape)

    def draw(self, lines: slice, source: Source) -> tuple[Tensor, Tensor, Tensor]:
        sign, shift, log_scale, ratio, shrink, reach = self.columns[:, lines]
        z = source.normal((len(sign), *self.is_plus.shape))
        # Whichever side z scores, the wider z-score exceeds the narrower by `step`.
        is_narrow = (sign > 0) == self.is_plus
        step = (shift - shrink * z).div_(torch.where(is_narrow, 1.0, ratio))
        log_odds = z.addcmul_(is_narrow.double().sub_(0.5), step).mul_(step).add_(log_scale)
        return log_odds.mul_(sign / 2).clamp_(-1e200, 1e200), reach.expand_as(z).contiguous(), z

    def increments(self, row: Tensor, odds: Tensor, places: Tensor, near: Tensor) -> Tensor:
        """Line 4 with an integral for the sum, over an interval or its complement."""
        normals = self.normals.take(row)
        odds = odds[:, None] * normals.sign
        low, high = normals.favoured(2 * odds)
        lean = odds.tanh()
        crossed = (high > 0).double() - (low > 0).double()
        inside = normal_tail(high) - normal_tail(low)
        narrow = torch.where(odds < 0, inside + crossed, (1 - crossed) - inside)
        return ((1 - lean) * normals.gap(low, high) - 2 * lean.abs() * narrow).clamp_(min=0)[:, 0]
