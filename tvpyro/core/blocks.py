"""What the engines see: blocks of independent coordinates, and a pair made of blocks."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import ClassVar, TypeVar

import numpy as np
import torch
from torch import Tensor

from .numerics import FLOOR

BLOCK_CELLS = 2**16  # work on this many numbers at a time, which bounds the temporaries
B = TypeVar("B", bound="Block")


@dataclass(frozen=True, eq=False)
class Block(ABC):
    """Coordinates of one kind. Every tensor field has one row for each.

    Rounding a coordinate moves the distance TV of any product that contains it by at most
    `noise + precision * TV`.
    """

    owner: Tensor  # the problem that each coordinate belongs to
    noise: Tensor
    precision: float

    def __len__(self) -> int:
        return self.owner.shape[0]

    def take(self: B, index: Tensor | slice) -> B:
        values = ((field.name, getattr(self, field.name)) for field in fields(self))
        return replace(self, **{k: x[index] for k, x in values if isinstance(x, Tensor)})  # type: ignore[arg-type]

    def counts(self, problems: int) -> np.ndarray:
        """How many of these coordinates each problem has."""
        if problems == 1:
            return np.array([len(self)])
        return np.bincount(self.owner.cpu().numpy(), minlength=problems)

    def owned_by(self: B, owner: Tensor) -> B:
        block = replace(self, owner=owner)
        vars(block).update({**vars(self), "owner": owner})  # with its cached properties
        return block

    @cached_property
    def distance(self) -> Tensor:
        """Each coordinate's own TV."""
        return self._distance()

    @cached_property
    def hellinger(self) -> Tensor:
        """Each coordinate's sqrt(1 - BC), where BC is the Bhattacharyya coefficient."""
        return self._hellinger().clamp(max=1)

    def least_distance(self) -> Tensor:
        """A lower bound on each coordinate's own TV that holds for the unrounded parameters."""
        return (self.distance - self.noise).clamp(min=0) / (1 + self.precision)

    @abstractmethod
    def _distance(self) -> Tensor: ...

    @abstractmethod
    def _hellinger(self) -> Tensor: ...


@dataclass(frozen=True, eq=False)
class Atoms(Block):
    """Tables, as mass (P + Q)/2 and bias (P - Q)/(P + Q) for each coordinate and class."""

    mass: Tensor
    bias: Tensor

    @classmethod
    def of(
        cls,
        owner: Tensor,
        total: Tensor,
        gap: Tensor,
        precision: float,
        noise: Tensor | None = None,
    ) -> Atoms:
        """From total = P + Q and an accurate gap = P - Q."""
        floor = total.new_full((1,), FLOOR * total.shape[1]).expand(len(total))
        bias = (gap / total).masked_fill_(total == 0, 0.0).clamp_(-1, 1)
        return cls(owner, floor if noise is None else floor + noise, precision, total / 2, bias)

    @property
    def width(self) -> int:
        return self.mass.shape[1]

    def _distance(self) -> Tensor:
        return (self.mass * self.bias.abs()).sum(1).clamp_(max=1)

    def _hellinger(self) -> Tensor:
        return hellinger_of(self.mass, self.bias, self.distance)


@dataclass(frozen=True, eq=False)
class LogTables:
    """Tables as ln P and ln Q, for overlaps too small for `Atoms`."""

    log_p: Tensor
    log_q: Tensor
    error: Tensor  # bounds the absolute error of either logarithm


def hellinger_of(mass: Tensor, bias: Tensor, scale: Tensor) -> Tensor:
    """sqrt(sum of m (1 - sqrt(1 - u^2))), without cancellation and without squaring a tiny u."""
    scale = scale.clamp(min=1e-300)
    terms = (mass * bias / scale[:, None]) * bias / (1 - bias * bias).sqrt_().add_(1)
    return terms.sum(1).sqrt_() * scale.sqrt()


@dataclass(frozen=True, eq=False)
class Continuous(Block):
    """Pairs of densities on the line, which can be cut into cells."""

    POINTS_PER_CELL: ClassVar[int] = 1  # the memory that `cells` needs

    @property
    def overlap_error(self) -> Tensor:
        """Rounding a coordinate moves ln(1 - TV) by at most this times 1 + |log_affinity|."""
        return self.noise + self.precision

    @abstractmethod
    def cells(self, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """Mass and bias of `count` or more adjacent cells, and the bias at their edges.

        The bias is monotone within each cell.
        """

    @abstractmethod
    def tilted(self, s: float) -> Tilted:
        """The law proportional to P^s Q^(1 - s)."""

    @abstractmethod
    def log_affinity(self, s: float) -> Tensor:
        """ln of the integral of P^s Q^(1 - s)."""

    def _distance(self) -> Tensor:
        mass, bias, _ = self.cells(0)  # cells are always cut where the densities cross
        return (mass * bias.abs()).sum(1).clamp_(max=1)


class Tilted(ABC):
    """A log-concave law with its mode at 0, under which ln(P/Q) has at most one turning point."""

    @abstractmethod
    def edges(self, z: Tensor) -> Tensor:
        """Sorted points: one where the log-density has fallen by z^2/2 or more for each z, the
        turning point, and any that quadrature needs."""

    @abstractmethod
    def log_density(self, t: Tensor) -> Tensor:
        """Up to a constant."""

    @abstractmethod
    def ratio(self, t: Tensor) -> Tensor:
        """ln(P/Q)."""


@dataclass(frozen=True)
class Pair:
    """`size` separate problems. Coordinates on which P and Q agree are absent."""

    blocks: list[Block]
    size: int
    device: torch.device

    def bits(self, continuous: float) -> np.ndarray:
        """log2 of each problem's states, with `continuous` for each coordinate that is no table."""
        total = np.zeros(self.size)
        for block in self.blocks:
            each = math.log2(block.width) if isinstance(block, Atoms) else continuous
            total += each * block.counts(self.size)
        return total

    def regroup(self, problem_of: Tensor, size: int) -> Pair:
        blocks = [block.owned_by(problem_of[block.owner]) for block in self.blocks]
        return Pair(blocks, size, self.device)

    def problems(self) -> Iterator[Pair]:
        """Each problem as a pair of its own."""
        if self.size == 1:
            yield self
            return
        parts: list[list[tuple[Block, Tensor]]] = [[] for _ in range(self.size)]
        for block in self.blocks:
            owner, order = block.owner.sort(stable=True)
            owners, counts = owner.unique_consecutive(return_counts=True)
            for k, rows in zip(owners.tolist(), order.split(counts.tolist()), strict=True):
                parts[k].append((block, rows))
        for part in parts:
            blocks = [block.take(rows).owned_by(torch.zeros_like(rows)) for block, rows in part]
            yield Pair(blocks, 1, self.device)


def slices(rows: int, width: float, cells: int = BLOCK_CELLS) -> Iterator[slice]:
    """Runs of rows with about `cells` numbers in each."""
    step = max(1, int(cells / max(width, 1)))
    return (slice(start, start + step) for start in range(0, rows, step))


def buckets(sizes: Tensor, per_octave: int = 1) -> Iterator[tuple[Tensor, int]]:
    """Rows of similar size, with the largest size among them, so that padding stays small."""
    level = (sizes.clamp(min=1).log2() * per_octave).ceil()
    for value in level.unique().tolist():
        rows = (level == value).nonzero()[:, 0]
        yield rows, int(sizes[rows].max().ceil())
