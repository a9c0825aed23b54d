"""Refine the bounds until they meet eps. Arrays are columns, with one entry for each problem."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np
from scipy import special

from ...core.blocks import Allowance
from ...core.numerics import UNIT
from ..base import OutOfWork
from . import choices, enclosure, rare
from .choices import ERRORS, RARE, TILTS, TINY
from .evaluation import Evaluator

FIRST_POINTS, MAX_POINTS, MAX_ROUNDS = 256, 2**22, 10  # MAX_POINTS is over all problems
SPARE_WORK = 2**14  # cells times points that cost less than a second round
POINT_WORK = 16  # a point costs as much as so many more cells


class Search:
    """`low` and `high` hold the distance at all times."""

    def __init__(self, k: Evaluator, eps: float) -> None:
        self.k, self.eps = k, eps
        self.low, self.high = np.zeros((k.problems, 1)), (k.coordinates > 0) * 1.0
        self.raised = np.zeros_like(self.low)  # the share that rare classes may have added

    @property
    def open(self) -> np.ndarray:
        return self.high - self.low > self.eps * (self.high + self.low)

    @property
    def is_blurred(self) -> bool:
        """Whether rounding the parameters has cost a noticeable part of the lower bound."""
        return bool((self.k.allowance.noise > 1e-4 * self.low).any() and self.low.all())

    def run(self) -> None:
        with suppress(OutOfWork), np.errstate(all="ignore"):
            self._centre()
            if not self._is_workable():
                return
            if self._has_outliers(self.spread / 100) and not self._series_suffices():
                self._set_outliers_apart()
            if self._is_workable():
                self._tails()
                self._refine()

    def _series_suffices(self) -> bool:
        """Judged at one real point on each side, and at a near one on the line."""
        error = self.k.whole.at(0.5 + np.array([3, -3, 1.5j]) / self.spread.clip(TINY))[1]
        return bool(((error < [1, 1, self.eps]) | ~self.open).all())

    def _set_outliers_apart(self) -> None:
        if self._has_outliers(2 * self.spread):
            k, self.raised = rare.set_apart(self.k, self.spread.clip(TINY) / 2, RARE * self.eps)
            if k is not self.k:
                self.k = k
                self._centre()
        self.k.split(self.spread * min(self.eps ** (1 / 3), 0.2) / 2)

    def _is_workable(self) -> bool:
        return bool(self.open.any() and (self.spread > TINY)[self.open].all())

    def _has_outliers(self, size: np.ndarray) -> bool:
        return any((~(x.size <= size) & self.open).any() for x in self.k.whole.kinds.values())

    def _narrow(self, low: np.ndarray, high: np.ndarray) -> None:
        low, high = self.allowance.widen(low * (1 - self.raised), high)
        self.low, self.high = np.fmax(self.low, low), np.fmin(self.high, high)

    def _centre(self) -> None:
        """The Bhattacharyya coefficient: the point t = 0, a first interval, and the scale."""

        def enough(value: np.ndarray, error: np.ndarray) -> bool:
            room = ERRORS * self.eps * -np.expm1(value + self.log_mean)
            return bool(((error <= 0.1) & (error <= room) | (value + error < -40)).all())

        log_p, log_q = self.k.log_common.clip(-200)  # a smaller mass is lost in the allowance
        rounding = 4 * UNIT * (self.k.rows + 8)  # relative, of those two sums
        self.log_mean = (log_p + log_q) / 2
        self.shift = log_p - log_q
        self.alone = -(np.expm1(log_p) + np.expm1(log_q)) / 2
        self.allowance = self.k.allowance + Allowance(2 * rounding * self.alone, 8 * UNIT)
        self.half, self.half_error = self.k.real(np.full_like(self.low, 0.5), enough)
        least, most = (
            (self.log_mean + np.minimum(self.half + x, 0.0)) * (1 + y)
            for x, y in ((-self.half_error, 16 * UNIT), (self.half_error, -16 * UNIT))
        )
        self._narrow(-np.expm1(most), np.sqrt(1e-280 - np.expm1(2 * least)))
        self.deviation = np.sqrt(-8 * np.minimum(self.half, 0.0))  # of a Normal ln(P/Q)
        self.spread = np.maximum(np.hypot(self.deviation, self.shift), self.eps * self.alone)

    def _tails(self) -> None:
        """F at real points on both sides, which bounds what lies beyond any period."""
        self.theta = TILTS / np.maximum(self.spread, TINY)
        s = np.concatenate([1 + self.theta, -self.theta], 1)

        def enough(value: np.ndarray, error: np.ndarray) -> bool:
            return bool(((error[:, 2 :: len(TILTS)] < 2) | ~self.open).all())

        value, error = self.k.real(s, enough)
        log_f = value + error + self.log_mean + (s - 0.5) * self.shift + 1e-6
        self.levels = enclosure.tail_level(self.theta, np.stack(np.hsplit(log_f, 2)))

    def _refine(self) -> None:
        normal = self.alone + (1 - self.alone) * special.erf(self.deviation / math.sqrt(8))
        distance = np.clip(normal, self.low, self.high).clip(TINY)
        period = choices.period(self.theta, self.levels, self.eps, distance)
        peak = np.exp(self.half + self.log_mean) / self.spread
        needed = choices.count(period, peak, self.eps, distance)
        cheap = SPARE_WORK / self.k.cells if self._has_outliers(self.spread / 2) else 0
        count = math.ceil(min(max(needed[self.open].max(), cheap, 3), FIRST_POINTS))
        for _ in range(MAX_ROUNDS):
            if count * self.k.problems > MAX_POINTS:
                return
            before, left = self.high - self.low, self.k.budget.left
            low, high = self.enclose(period, count, distance)
            self._narrow(low, high)
            rounding = self.slack + self.allowance.noise + self.allowance.precision * self.high
            if not self.open.any() or (rounding > self.eps * self.high)[self.open].any():
                return
            distance = np.maximum(self.low, self.high / 8).clip(TINY)
            last, period = period, choices.period(self.theta, self.levels, self.eps, distance)
            growth = choices.growth(high - low, self.eps, self.low + self.high) * period / last
            growth = np.nan_to_num(growth)[self.open].max()
            stalled = (
                count > FIRST_POINTS and (self.high - self.low > 0.8 * before)[self.open].any()
            )
            if stalled or (left - self.k.budget.left) * growth > 8 * self.k.budget.left:
                return
            count = math.ceil(count * choices.more(growth))

    def enclose(
        self, period: np.ndarray, count: int, distance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Bounds for the pair as rounded. `distance` is a guess, which sets the tolerances."""
        self.k.budget.spend(POINT_WORK * count * self.k.problems)
        weights = enclosure.coefficients(period, count)
        t = enclosure.frequencies(period, count)
        room = np.where(self.open, ERRORS * self.eps * distance, np.inf)
        value, error = self.k.line(t, (np.abs(weights[0]) + np.abs(weights[1]))[:, 1:], room)

        # F = mean * exp(it * shift) * value, and 1 - alone = mean * cosh(shift/2).
        mean, bend = np.exp(self.log_mean), 2 * np.sinh(self.shift / 4) ** 2
        turned = (value * np.exp(1j * t * self.shift)).real
        fall = mean * (bend + np.concatenate([-np.expm1(self.half), 1 - turned], 1))
        first = np.exp(self.half) * np.expm1(self.half_error)
        error = mean * np.concatenate([first, error + 8 * UNIT * t * np.abs(self.shift)], 1)
        low, high, self.slack = enclosure.bounds(period, weights, self.alone, fall, error)
        return low - enclosure.beyond(period, self.theta, self.levels, high), high
