"""K(s) = ln of the sum of P^s Q^(1 - s), which is all that the spectral engine asks of a pair.

K adds up over independent coordinates. A `Spectrum` gives it for each of its rows, and a `Series`
stands for all rows at once while they differ little. Both bound their own error, and
docs/proofs/spectral.md has the proofs.
"""

from __future__ import annotations

import operator
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from itertools import accumulate, repeat
from typing import ClassVar, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .blocks import Rows, Source

SERIES_ROUNDING = 2.0**-34  # relative: of a row's terms, and of summing a slice of rows
S = TypeVar("S", bound="Series")


@dataclass(frozen=True, eq=False)
class Spectrum(Rows):
    """Coordinates, each given that its value is one that both sides can take: K(0) = K(1) = 0."""

    @property
    def coordinates(self) -> int:
        """In one row."""
        return 1

    @abstractmethod
    def size(self) -> Tensor:
        """For each row: its series is good while |s| * size is well below 1."""

    @abstractmethod
    def series(self, problems: int, order: int) -> Series:
        """To the fourth order at least, and to `order` if it can."""

    @abstractmethod
    def at(self, s: Tensor) -> tuple[Tensor, Tensor]:
        """K and its error e, as (rows, points), for `s` of that shape or with one row.

        Real `s` may be anywhere, and then |K - truth| <= e. Complex `s` has real part 1/2, and
        then |exp(truth - K) - 1| <= exp(e) - 1. Where it knows nothing, e is inf or nan. For one
        row of `s` it may return rows already summed.
        """

    def log_common(self) -> Tensor | None:
        """As (2, rows): ln of P's and of Q's mass on the values that both can take, if not 0."""
        return None

    def shared_mass(self) -> tuple[Tensor, Tensor] | None:
        """min(P, Q) and |ln(P/Q)| of each class, if the rows are tables."""
        return None

    def without_rare(self, cut: Tensor) -> Spectrum:
        """Keep only min(P, Q) in common of each class with |ln(P/Q)| >= cut, a column."""
        return self


@dataclass(frozen=True, eq=False)
class Repeated(Spectrum):
    """Many copies of one row."""

    row: Spectrum
    times: int

    @classmethod
    def of(cls, row: Spectrum, times: int) -> Repeated:
        return cls(row.owner, row.noise * times, row.precision * times, row, times)

    @property
    def width(self) -> int:
        return self.row.width

    @property
    def coordinates(self) -> int:
        return self.row.coordinates * self.times

    def size(self) -> Tensor:
        return self.row.size()

    def series(self, problems: int, order: int) -> Series:
        one = self.row.series(problems, order)
        return replace(one, sums=one.sums * self.times)

    def at(self, s: Tensor) -> tuple[Tensor, Tensor]:
        value, error = self.row.at(s)
        return value * self.times, error * self.times

    def log_common(self) -> Tensor | None:
        logs = self.row.log_common()
        return None if logs is None else logs * self.times

    def shared_mass(self) -> tuple[Tensor, Tensor] | None:
        classes = self.row.shared_mass()
        return classes and (classes[0] * self.times, classes[1])

    def without_rare(self, cut: Tensor) -> Spectrum:
        return Repeated.of(self.row.without_rare(cut), self.times)


@dataclass(frozen=True)
class Series(ABC):
    """Sums and maxima over rows, each as a column with one entry for each problem."""

    sums: np.ndarray
    maxima: np.ndarray

    def __add__(self: S, other: S) -> S:
        return type(self)(self.sums + other.sums, np.maximum(self.maxima, other.maxima))

    @property
    def size(self) -> np.ndarray:
        """The largest size of a row."""
        return self.maxima[0]

    @abstractmethod
    def at(self, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """K, and a bound on |K - truth| that is inf or nan where the series fails."""

    def ceiling(self, t: np.ndarray) -> np.ndarray | float:
        """A bound on the real part of K(1/2 + it) that holds for every t, however far."""
        return 0.0


class Terms(NamedTuple):
    """K(s) is the sum over j >= 2 of k_j (s^j - s), where |k_j| <= bound * size^(j - 2).

    `bound` adds up the magnitudes of the parts of k_2, so it also covers what cancels in them.
    """

    k: list[Tensor]  # from k_2 on
    bound: Tensor
    size: Tensor


@dataclass(frozen=True, eq=False)
class ExponentialFamily(Spectrum, Source):
    """K(s) = A(s p + (1 - s) q) - s A(p) - (1 - s) A(q), for a log-partition function A.

    Its `at` keeps the promises of both its bases.
    """

    @abstractmethod
    def terms(self, order: int) -> Terms:
        """The Taylor series of A along the line from q to p."""

    def size(self) -> Tensor:
        return self.terms(2).size

    def root_divergence(self) -> Tensor:
        """sqrt(-K(1/2)) of each row, by its series or directly, whichever is the more accurate."""
        (k2, k3, k4), bound, size = self.terms(4)
        value, error = (x[:, 0] for x in self.at(k2.new_full((1, 1), 0.5)))
        series = k2 / 4 + k3 * (3 / 8) + k4 * (7 / 16)
        is_near = (size < 0.5) & (bound * size**3 < error)
        return torch.where(is_near, series, -value).clamp_(min=0).sqrt_()

    def series(self, problems: int, order: int) -> Series:
        k, bound, size = self.terms(order)
        tail = bound * size ** len(k)
        return TaylorSeries(*self.totals(problems, [*k, bound, tail], [size]))


class TaylorSeries(Series):
    UNDERFLOW: ClassVar[float] = 1e-290  # of the terms of any number of rows

    def at(self, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        *k, bound, tail = self.sums
        value = later = k[-1]
        for coefficient in k[-2::-1]:  # Horner's rule, after dividing by s (s - 1)
            later = later + coefficient
            value = value * s + later
        r = np.abs(s)
        room = 1 - np.maximum(r, 1) * self.size
        error = (tail + self.UNDERFLOW) * (r ** (len(k) + 2) + r) + SERIES_ROUNDING * bound * (
            r * r + r
        )
        return value * s * (s - 1), error / np.maximum(room, 0.0)


def times_powers(terms: list[Tensor], x: Tensor) -> list[Tensor]:
    """Multiply them in place by 1, x, x^2 and so on."""
    for term, power in zip(terms[1:], accumulate(repeat(x), operator.mul), strict=False):
        term *= power
    return terms


def within_domain(argument: Tensor, magnitude: Tensor) -> Tensor:
    """By how much forming `argument` from parts of this total size magnifies their rounding.

    It is inf for a real argument that is not surely positive, where K is infinite.
    """
    if argument.is_complex():
        return magnitude / argument.abs()
    return torch.where(argument > 2.0**-20 * magnitude, magnitude / argument, torch.inf)
