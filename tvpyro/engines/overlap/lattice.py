"""Both bounds on an even lattice of l, where joining coordinates is a convolution."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from ...core.blocks import buckets, slices
from ...core.numerics import UNIT
from .leaves import Leaves, OutOfWork, Source, leaves, spread

MAX_WIDTH = 2**23


@dataclass
class Budget:
    left: float

    def spend(self, rows: int, width: float) -> None:
        self.left -= rows * width
        if not (self.left >= 0 and width <= MAX_WIDTH):
            raise OutOfWork


@dataclass
class Sum:
    """A sum of independent lattice variables, whose total mass is carried apart as a logarithm."""

    trim: float  # the mass that may be cut from each end of each node
    budget: Budget
    log_mass: float = 0.0
    error: float = 0.0  # in l1, from trimming and from the FFT
    offset: int = 0  # the lattice point of the first column
    parts: list[np.ndarray] = field(default_factory=list)

    def add(self, weight: Tensor, point: Tensor) -> None:
        """Add one variable for each row."""
        mass = weight.sum(1, keepdim=True)
        if not (mass > 0).all():
            raise OutOfWork
        self.log_mass += float(mass.log().sum())
        weight = weight / mass
        light = weight < self.trim / weight.shape[1]
        self.error += float(weight[light].sum())
        point = torch.where(light, point.gather(1, weight.argmax(1, keepdim=True)), point)
        weight, first = weight.masked_fill(light, 0.0), point.amin(1, keepdim=True)
        widths = (point - first).amax(1) + 1
        if not widths.sum() <= self.budget.left:
            raise OutOfWork
        self.offset += sum(map(int, first[:, 0].tolist()))
        for rows, width in buckets(widths):
            for part in (rows[some] for some in slices(len(rows), width, 2**20)):
                self.budget.spend(len(part), width)
                dense = weight.new_zeros(len(part), width)
                dense.scatter_add_(1, (point[part] - first[part]).long(), weight[part])
                self.parts.append(self._fold(dense.numpy()))

    def _fold(self, rows: np.ndarray) -> np.ndarray:
        while len(rows) > 1:
            if len(rows) % 2:
                rows = np.concatenate([rows, np.eye(1, rows.shape[1])])
            rows = self._convolve(rows[::2], rows[1::2])
        return rows

    def _convolve(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        width = a.shape[1] + b.shape[1] - 1
        self.budget.spend(len(a), width / 2)
        size = fft.next_fast_len(width, real=True)
        rows = fft.irfft(fft.rfft(a, size) * fft.rfft(b, size), size)[:, :width].clip(min=0)
        norms = np.linalg.norm(a, axis=1) + np.linalg.norm(b, axis=1)
        self.error += 24 * UNIT * math.log2(2 * size) * size**0.5 * norms.sum()
        first = (rows.cumsum(1) <= self.trim).sum(1)
        kept = max(1, (width - first - (rows[:, ::-1].cumsum(1) <= self.trim).sum(1)).max())
        first = np.minimum(first, width - kept)
        self.error += 2 * self.trim * len(rows)
        self.offset += int(first.sum())
        return np.lib.stride_tricks.sliding_window_view(rows, kept, 1)[np.arange(len(rows)), first]

    def law(self) -> tuple[np.ndarray, np.ndarray]:
        """Lattice points and their probabilities."""
        while len(self.parts) > 1:
            self.parts.sort(key=np.size, reverse=True)
            self.parts.append(self._convolve(self.parts.pop(), self.parts.pop()))
        return float(self.offset) + np.arange(self.parts[0].size), self.parts[0][0]


def bounds(
    sources: Sequence[Source], s: float, step: float, trim: float, budget: Budget
) -> tuple[float, float]:
    """ln of a lower and an upper bound on the overlap."""
    spread_sum, p_sum, q_sum = (Sum(trim, budget) for _ in range(3))
    log_z = lost = 0.0
    for source in sources:
        log_z += float(source.log_affinity(s).sum())
        for merged, apart, missing in leaves(source, s, step):
            lost += missing
            spread_sum.add(*_onto_lattice(apart, s, step))
            point = (merged.ratio / step).round()
            residue = (merged.ratio - point * step).clamp(-step, step)
            p_sum.add(merged.weight * ((1 - s) * residue).exp(), point)
            q_sum.add(merged.weight * (-s * residue).exp(), point)

    # Spreading can only lower the overlap.
    points, mass = spread_sum.law()
    mean = mass @ np.exp(np.minimum((1 - s) * step * points, -s * step * points))
    mean -= math.expm1(spread_sum.error)
    low = spread_sum.log_mass + math.log(mean) if mean > 0 else -math.inf

    # The two errors of any test add up to at least the overlap. This one thresholds the sum of the
    # rounded l, at the point where the weights of its two errors are equal.
    threshold = q_sum.log_mass - p_sum.log_mass
    (p_point, p_mass), (q_point, q_mass) = p_sum.law(), q_sum.law()
    p_rise, q_rise = p_point * step - threshold, q_point * step - threshold
    errors = p_mass[p_rise < 0] @ np.exp((1 - s) * p_rise[p_rise < 0])
    errors += q_mass[q_rise >= 0] @ np.exp(-s * q_rise[q_rise >= 0])
    errors += math.expm1(p_sum.error) + math.expm1(q_sum.error) + 1e-300
    high = s * p_sum.log_mass + (1 - s) * q_sum.log_mass + math.log(errors)
    return log_z + low, log_z + float(np.logaddexp(high, math.log(lost) if lost else -math.inf))


def _onto_lattice(atoms: Leaves, s: float, step: float) -> tuple[Tensor, Tensor]:
    below = (atoms.ratio / step).floor()
    rise = (atoms.ratio - below * step).clamp(0, step)
    ends = torch.zeros_like(rise), torch.full_like(rise, step)
    return spread(Leaves(atoms.weight, rise), *ends, s).weight, torch.cat([below, below + 1], 1)
