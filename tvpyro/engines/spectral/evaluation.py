"""K(s) of a pair, each point by the cheapest means that is accurate enough there."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from ...core.blocks import BLOCK_CELLS, Allowance
from ...core.numerics import UNIT
from ...core.spectrum import Series, Spectrum
from ..base import Budget

KEPT_CELLS = 2**18  # more than these are computed again for each pass, which bounds the memory
POINTS_AT_ONCE = 2**11  # so that each step takes many rows
FEW_CELLS = 2**12  # no faster for being split into small and large rows
Values = tuple[np.ndarray, np.ndarray]  # and their errors, as (problems, points)
Parts = Callable[[], Iterable[Spectrum]]


@dataclass
class AllSeries:
    """The series of some rows, one for each kind of series."""

    problems: int
    order: int = 4
    kinds: dict[Hashable, Series] = field(default_factory=dict)

    def add(self, part: Spectrum) -> None:
        new = part.series(self.problems, self.order)
        kind = type(new), len(new.sums)
        self.kinds[kind] = self.kinds[kind] + new if kind in self.kinds else new

    def at(self, s: np.ndarray) -> Values:
        found = [series.at(s) for series in self.kinds.values()] or [(0 * s, np.zeros(s.shape))]
        value, error = found[0]
        for more, worse in found[1:]:
            value, error = value + more, error + worse
        return _known(value, error)

    def line(self, t: np.ndarray) -> Values:
        """exp K at 1/2 + it, with absolute errors. Far points get only a bound on the modulus."""
        if not self.kinds:
            return np.ones(t.shape, complex), np.zeros(t.shape)
        log, error = self.at(0.5 + 1j * t)
        ceiling = sum(series.ceiling(t) for series in self.kinds.values())
        bound, sharp = np.exp(np.minimum(log.real + error, ceiling)), error < 0.5
        return np.where(sharp, np.exp(log), 0.0), np.where(sharp, bound * np.expm1(error), bound)


class Evaluator:
    """Three means, in order: one series for all rows; a series for the small rows and the large
    ones directly; all rows directly. Columns have one entry for each problem."""

    def __init__(self, source: Parts, problems: int, budget: Budget, order: int = 4) -> None:
        self.problems, self.budget = problems, budget
        self.whole, self.cells, self.rows = AllSeries(problems, order), 0, 0
        self.allowance, self.coordinates = Allowance(), np.zeros((problems, 1))
        self.log_common = np.zeros((2, problems, 1))
        self.small: AllSeries | None = None
        self.large: list[Spectrum] = []
        kept = []
        for part in source():
            self.whole.add(part)
            rows, noise = part.counts(problems)[:, None], part.noise
            noise = part.totals(problems, [noise])[0][0] if torch.is_tensor(noise) else noise * rows
            self.allowance += Allowance(noise, part.precision * rows)
            self.coordinates += part.coordinates * rows
            if (logs := part.log_common()) is not None:
                self.log_common += part.totals(problems, list(logs))[0]
            self.rows, self.cells = self.rows + len(part), self.cells + len(part) * part.width
            budget.report(len(part) * part.width)
            if self.cells <= KEPT_CELLS:
                kept.append(part)
        self.parts: Parts = (lambda: kept) if self.cells <= KEPT_CELLS else source

    def real(self, s: np.ndarray, enough: Callable[[np.ndarray, np.ndarray], bool]) -> Values:
        """K at real points, by the first means that gives `enough`."""
        best = self.whole.at(s)
        if self.small is not None and not enough(*best):
            (value, error), (more, worse) = self.small.at(s), self._real(self.large, s)
            best = _better(best, _known(value + more, error + worse))
        return best if enough(*best) else _better(best, self._real(self.parts(), s))

    def line(self, t: np.ndarray, weight: np.ndarray, room: np.ndarray) -> Values:
        """exp K at 1/2 + it, with absolute errors whose weighted sum is if possible within `room`.

        Point k may use up a part 1/k of that, so far points can be rough.
        """
        s, count = 0.5 + 1j * t, t.shape[1]
        tolerance = room / (weight * np.arange(1, count + 1) * (1 + math.log(max(count, 1))))
        value, error = self.whole.line(t)
        for rest, rows in (
            (self.small, lambda: self.large),
            (AllSeries(self.problems), self.parts),
        ):
            wanted = (error > tolerance) & ((weight * error).sum(1, keepdims=True) > room)
            if rest is None or not wanted.any():
                continue
            needed = np.flatnonzero(wanted.any(0))
            for points in np.array_split(needed, math.ceil(len(needed) / POINTS_AT_ONCE)):
                start, old = rest.line(t[:, points]), (value[:, points], error[:, points])
                found = self._line(rows(), s[:, points], start, tolerance[:, points], wanted)
                value[:, points], error[:, points] = _better(old, found)
        return value, error

    def split(self, limit: np.ndarray) -> None:
        """Set apart the rows above a size, if they are few enough for that to pay."""
        if self.cells <= FEW_CELLS or self.small is not None:
            return
        small, large, cells = AllSeries(self.problems, self.whole.order), [], 0
        for part in self.parts():
            is_small = part.size() <= by_row(limit, part)[:, 0]
            if is_small.any():
                small.add(part.take(is_small))
            if not is_small.all():
                large.append(part.take(~is_small))
                cells += len(large[-1]) * part.width
            if cells > min(self.cells / 2, 16 * KEPT_CELLS):
                return
        self.small, self.large = small, large

    def _real(self, parts: Iterable[Spectrum], s: np.ndarray) -> Values:
        total = _Total(s)
        for part in _pieces(parts, lambda: s.shape[1]):
            self.budget.spend(len(part) * part.width * s.shape[1])
            total.add(part, slice(None))
        return _known(total.value, total.error + self.rows * UNIT * total.size)

    def _line(
        self,
        parts: Iterable[Spectrum],
        s: np.ndarray,
        start: Values,
        tolerance: np.ndarray,
        wanted: np.ndarray,
    ) -> Values:
        """No coordinate has |F| above 1 on this line, so any of them bound the whole: a point is
        finished as soon as those seen so far bring it within the tolerance of 0."""
        total, factor, slack = _Total(s), *start
        ceiling = np.minimum(np.abs(factor) + slack, 1.0)
        live, wanted = np.arange(s.shape[1]), np.atleast_1d(wanted.any(1))
        if not wanted.all():
            parts = (x.take(by_row(wanted[:, None], x)[:, 0]) for x in parts)

        def modulus(points: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
            log = total.value[:, points].real
            error = total.error[:, points] + self.rows * UNIT * total.size[:, points]
            return np.exp(log), np.exp(log + error) * -np.expm1(-error)

        for part in _pieces(parts, lambda: len(live)):  # noqa: B023
            self.budget.spend(len(part) * part.width * len(live))
            total.add(part, live)
            if self.problems <= len(part) * part.width:  # else looking costs more than it saves
                bound = np.add(*modulus(live)) * ceiling[:, live]
                live = live[~(bound <= tolerance[:, live])[wanted].all(0)]
            if not len(live):
                break
        size, error = modulus(slice(None))
        complete = np.zeros(s.shape, bool)
        complete[np.ix_(wanted, live)] = True
        value = np.where(complete, np.exp(total.value) * factor, 0.0)
        error = np.where(complete, size * slack + error * ceiling, (size + error) * ceiling)
        return _known(value, error)


class _Total:
    """Running sums of K, of its errors and of its magnitudes."""

    def __init__(self, s: np.ndarray) -> None:
        self.s, self.value = s, np.zeros_like(s)
        self.error, self.size = np.zeros(s.shape), np.zeros(s.shape)

    def add(self, part: Spectrum, points: np.ndarray | slice) -> None:
        owners, place = slice(None), part.owner
        if (only := part.sole_owner(len(self.s))) is not None:
            owners = slice(only, only + 1)
        else:
            found, place = part.owner.unique(return_inverse=True)
            owners = found.cpu().numpy()
            owners = owners if isinstance(points, slice) else owners[:, None]
        s = torch.from_numpy(self.s[owners, points]).to(part.owner.device)
        value, error = part.at(s if len(s) == 1 else s[place])
        size = value.real.abs() + value.imag.abs() if value.is_complex() else value.abs()
        for total, x in ((self.value, value), (self.error, error), (self.size, size)):
            x = x.sum(0) if len(s) == 1 else x.new_zeros(s.shape).index_add_(0, place, x)
            total[owners, points] += x.cpu().numpy()


def by_row(column: np.ndarray, part: Spectrum) -> Tensor:
    """Each row's entry of a column that has one for each problem."""
    return torch.from_numpy(column).to(part.owner.device)[part.owner]


def _pieces(parts: Iterable[Spectrum], points: Callable[[], int]) -> Iterator[Spectrum]:
    """As many rows at a time as keep cells times points small."""
    for part in parts:
        start = 0
        while start < len(part):
            stop = start + max(1, 2 * BLOCK_CELLS // (part.width * points()))
            yield part if stop - start >= len(part) and not start else part.take(slice(start, stop))
            start = stop


def _known(value: np.ndarray, error: np.ndarray) -> Values:
    """Whatever overflowed or left a domain is 0, give or take inf."""
    known = np.isfinite(value + error)
    if known.all():
        return value, error
    return np.where(known, value, 0.0), np.where(known, error, np.inf)


def _better(a: Values, b: Values) -> Values:
    return np.where(a[1] <= b[1], a[0], b[0]), np.minimum(a[1], b[1])
