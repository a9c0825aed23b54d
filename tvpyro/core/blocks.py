"""What the engines see: blocks of independent coordinates, and what rounding them can cost."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import ClassVar, TypeVar

import numpy as np
import torch
from torch import Tensor

from .numerics import FLOOR, UNIT, narrow_first

BLOCK_CELLS = 2**16  # work on this many numbers at a time, which bounds the temporaries
R = TypeVar("R", bound="Rows")


@dataclass(frozen=True)
class Allowance:
    """Rounding has moved the distance TV of each problem by at most `noise + precision * TV`."""

    noise: np.ndarray | float = 0.0
    precision: np.ndarray | float = 0.0

    def __add__(self, other: Allowance) -> Allowance:
        return Allowance(self.noise + other.noise, self.precision + other.precision)

    def widen(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From bounds for the pair as rounded to bounds for the user's own parameters."""
        low = np.maximum(low - self.noise, 0.0) / (1 + self.precision)
        high = (high + self.noise) / np.maximum(1 - self.precision, UNIT)
        return np.minimum(low, 1.0), np.minimum(high, 1.0)


@dataclass(frozen=True, eq=False)
class Rows(ABC):  # noqa: B024
    """Coordinates of one kind. Every tensor field has one row for each.

    Rounding a coordinate moves the distance TV of any product that contains it by at most
    `noise + precision * TV`.
    """

    owner: Tensor  # the problem that each coordinate belongs to
    noise: Tensor | float
    precision: float

    def __len__(self) -> int:
        return self.owner.shape[0]

    @property
    def width(self) -> int:
        """What one row costs at one point, in classes of a table."""
        return 8

    def take(self: R, index: Tensor | slice) -> R:
        values = ((field.name, getattr(self, field.name)) for field in fields(self))
        return replace(self, **{k: x[index] for k, x in values if isinstance(x, Tensor)})  # type: ignore[arg-type]

    def sole_owner(self, problems: int) -> int | None:
        """The problem of all rows, if that is plain at a glance. Plain sums are far quicker."""
        if problems == 1:
            return 0
        return int(self.owner[0]) if len(self) and self.owner.stride(0) == 0 else None

    def counts(self, problems: int) -> np.ndarray:
        """How many of these rows each problem has."""
        if (only := self.sole_owner(problems)) is not None:
            return len(self) * (np.arange(problems) == only)
        return np.bincount(self.owner.cpu().numpy(), minlength=problems)

    def totals(
        self, problems: int, sums: Sequence[Tensor], maxima: Sequence[Tensor] = ()
    ) -> tuple[np.ndarray, np.ndarray]:
        """Sums of some values and maxima of others, as columns with a row for each problem."""
        if (only := self.sole_owner(problems)) is not None:
            found = torch.stack([*(x.sum() for x in sums), *(x.max() for x in maxima)])
            columns = np.zeros((len(sums) + len(maxima), problems, 1))
            columns[:, only, 0] = found.cpu().numpy()
        else:
            found = sums[0].new_zeros(len(sums) + len(maxima), problems)
            for total, x in zip(found, sums, strict=False):
                total.index_add_(0, self.owner, x)
            for largest, x in zip(found[len(sums) :], maxima, strict=True):
                largest.scatter_reduce_(0, self.owner, x, "amax")
            columns = found.cpu().numpy()[..., None]
        return columns[: len(sums)], columns[len(sums) :]


@dataclass(frozen=True, eq=False)
class Block(Rows):
    """Rows that enumeration, the tree or Algorithm 1 can work on."""

    IS_EXACT: ClassVar[bool] = True  # its `distance` involves no quadrature
    noise: Tensor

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
class Source(Rows):
    """Rows that know K(s) = ln of the sum of P^s Q^(1 - s), however small that sum is."""

    @property
    def overlap_error(self) -> Tensor | float:
        """Rounding a coordinate moves ln(1 - TV) by at most this times 1 + |K|."""
        return self.noise + self.precision

    @abstractmethod
    def at(self, s: Tensor) -> tuple[Tensor, Tensor]:
        """K and its error e, as (rows, points), for one row of `s`.

        Real `s` may be anywhere, and then |K - truth| <= e. Complex `s` shares one real part in
        (0, 1), and then |exp(truth - K) - 1| <= exp(e) - 1. If K is unknown, e is inf or nan.
        """


@dataclass(frozen=True, eq=False)
class LogTables(Source):
    """Tables as ln P and ln Q, both -inf at a value that either side cannot take."""

    log_p: Tensor
    log_q: Tensor
    error: Tensor  # bounds the absolute error of either logarithm

    @classmethod
    def of(cls, owner: Tensor, log_p: Tensor, log_q: Tensor, error: Tensor) -> LogTables:
        apart = torch.minimum(log_p, log_q) == -torch.inf
        error = (error - 8 * UNIT * log_p - 8 * UNIT * log_q).masked_fill_(apart, 0.0)
        logs = (x.masked_fill(apart, -torch.inf) for x in (log_p, log_q))
        return cls(owner, 0.0, 2.0**-42, *map(narrow_first, (*logs, error)))

    @property
    def width(self) -> int:
        return self.log_p.shape[1]

    def at(self, s: Tensor) -> tuple[Tensor, Tensor]:
        # Rows go last, because torch is slow along a short last axis.
        x = (s[0, :1].real if s.is_complex() else s[0])[:, None, None]
        log_p, log_q = self.log_p.T, self.log_q.T
        log = (x * log_p).addcmul_(1 - x, log_q).masked_fill_(log_p == -torch.inf, -torch.inf)
        top = log.amax(1, keepdim=True)
        far = log.sub_(top) < -700  # where exp is many times slower
        weight = log.masked_fill_(far, 0.0).exp_().masked_fill_(far, 0.0)
        total = weight.sum(1)
        value = torch.where(top[:, 0] == -torch.inf, top[:, 0], top[:, 0] + total.log())
        error = (weight * self.error.T).sum(1).div_(total) * (4 * (1 + 2 * s.abs())).T
        error += 2 * (self.width + 8) * UNIT
        if not s.is_complex():
            return value.T, error.T
        phase = (log_p - log_q).nan_to_num_(0.0) * s.imag[0, :, None, None]
        weight /= total
        cos, sin = phase.cos().mul_(weight).sum(1), phase.sin_().mul_(weight).sum(1)
        size = (cos * cos).addcmul_(sin, sin).sqrt_().add_(1e-150)
        return torch.complex(size.log().add_(value), sin.atan2_(cos)).T, error.div_(size).log1p_().T


def hellinger_of(mass: Tensor, bias: Tensor, scale: Tensor) -> Tensor:
    """sqrt(sum of m (1 - sqrt(1 - u^2))), without cancellation and without squaring a tiny u."""
    scale = scale.clamp(min=1e-300)
    terms = (mass * bias / scale[:, None]) * bias / (1 - bias * bias).sqrt_().add_(1)
    return terms.sum(1).sqrt_() * scale.sqrt()


@dataclass(frozen=True, eq=False)
class Continuous(Block):
    """Pairs of densities on the line, which can be cut into cells."""

    POINTS_PER_CELL: ClassVar[int] = 1  # the memory that `cells` needs

    @abstractmethod
    def cells(self, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """Mass and bias of `count` or more adjacent cells, and the bias at their edges.

        The bias is monotone within each cell.
        """

    def _distance(self) -> Tensor:
        mass, bias, _ = self.cells(0)  # cells are always cut where the densities cross
        return (mass * bias.abs()).sum(1).clamp_(max=1)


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
