"""The overlap from K along the line Re z = s. docs/proofs/certified.md has the proof.

The bounds hold for every s, blur, period and count of points, so a poor choice costs only time.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from ...core.numerics import UNIT
from ..base import Budget
from .evaluation import Line, Part, real

SHARE = 0.05  # of eps, for each of: either tail's aliases, the points left out, the far points
POINT_WORK = 16  # a point costs as much as so many more cells


class Rule(NamedTuple):
    """The trapezoid rule for the pair joined with two Normals, `blur` deviations apart."""

    blur: float
    period: float
    points: int


class Inversion:
    """Holds a tilt s and K at real points around it. Overlaps are in units of Z = exp K(s)."""

    def __init__(self, parts: Sequence[Part], budget: Budget, s: float | None = None) -> None:
        self.parts, self.budget = parts, budget
        self.cells = sum(len(part.rows) * part.rows.width for part in parts)
        self.known: dict[float, tuple[float, float]] = {}
        self.s = self._saddle() if s is None else s
        self.log_z, self.error = self._real(self.s)
        self.deviation = self._deviation()
        self.line = Line(parts, self.s, budget)

    def _real(self, s: float) -> tuple[float, float]:
        if s not in self.known:
            self.budget.report(self.cells)
            self.known[s] = real(self.parts, s)
        return self.known[s]

    def _most(self, s: float) -> float:
        return most if math.isfinite(most := sum(self._real(s))) else math.inf

    def _saddle(self) -> float:
        """Where the integrand is least along the real axis, which is never at an end."""

        def height(logit: float) -> float:
            s = float(special.expit(logit))
            return min(self._most(s) - math.log(s * (1 - s)), 1e300)

        tolerance = max(0.1 / (1 + abs(self._most(0.5))), 1e-10)
        found = optimize.minimize_scalar(height, bounds=(-30, 30), options={"xatol": tolerance})
        return float(special.expit(found.x))

    def _deviation(self) -> float:
        """Roughly that of the tilted ln(P/Q), from points about four of its inverses from s."""
        s = self.s
        step = 0.999 * min(s, 1 - s)
        for _ in range(12):
            bend = min(self._most(s - step) + self._most(s + step) - 2 * self.log_z, 1e300)
            if not bend > 40 or step < 1e-13:
                break
            step *= max((16 / bend) ** 0.5, 1e-4)
        return math.hypot(max(bend, 0.0) ** 0.5 / step, 1 / s, 1 / (1 - s))

    def _neighbours(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Of the known points on each side of s: how far they are, and the most that K rises."""
        points = np.array(list(self.known))
        rise = np.array([self._most(x) for x in self.known]) - self.log_z + self.error
        sides = (points > 0) & (points < self.s), (self.s < points) & (points < 1)
        return [(np.abs(points[x] - self.s), rise[x] + 1e-9) for x in sides]

    def chernoff(self) -> float:
        """ln of an upper bound on the overlap itself, from real points alone."""
        return min(self._most(x) for x in self.known if 0 < x < 1)

    def jensen(self) -> float:
        """ln of a lower bound on the overlap itself, from real points alone."""
        s, least = self.s, self.log_z - self.error

        def bound(x: float) -> float:
            rise = np.logaddexp(self._most(s + x * s), self._most(s - x * (1 - s))) - least
            return least - float(rise) / x

        return max(bound(x) for x in (1.0, 1e-3, max(2 / self.deviation, 1e-6)))

    def guess(self) -> float:
        """As if ln(P/Q) were Normal."""
        return min(0.4 / (self.s * (1 - self.s) * self.deviation), 1.0)

    def rule(self, blur: float, room: float, most: int) -> Rule:
        """One whose aliases and tail each fit in `room`, blurred enough for `most` points."""
        period = max(
            np.min(np.logaddexp(0, rise - math.log(room)) / distance, initial=1e300)
            for distance, rise in self._neighbours()
        )
        reach = math.sqrt(2 * math.log(3 + 1 / room))
        blur = max(blur, reach * period / (2 * math.pi * most))
        return Rule(blur, period, min(math.ceil(reach * period / (2 * math.pi * blur)), most))

    def bounds(self, rule: Rule, room: float) -> tuple[float, float, float]:
        """A lower and an upper bound, and the part of their gap that is due to the blur."""
        s, (blur, period, count) = self.s, rule
        self.budget.spend(POINT_WORK * count)
        step = float(np.float32(2 * math.pi / period))  # so that its multiples are exact
        t, period, variance = step * np.arange(count + 1), 2 * math.pi / step, blur * blur
        product = (s + 1j * t) * ((1 - s) - 1j * t)
        damping = np.exp(-variance / 2 * product) * np.where(t > 0, 2 / period, 1 / period)
        bump = variance * math.exp(variance / 8)
        weight = np.abs(damping) * (1 / np.abs(product) + bump)
        shares = np.arange(1, count + 1) * (1 + math.log(count))
        value, error = self.line.at(t[1:], room / (weight[1:] * shares))
        value, error = np.append(1.0, value), np.append(0.0, error)

        blurred, gap = (math.fsum((value * damping * x).real) for x in (1 / product, bump))
        rounding = UNIT * (64 + 8 * variance * np.abs(product))
        slack = weight @ (error + rounding * np.abs(value))
        left_out = special.ndtr(-blur * t[-1]) * math.sqrt(2 / math.pi) / blur
        slack += left_out * (1 / t[-1] ** 2 + bump)
        aliases = sum(
            np.fmin.reduce(np.exp(rise - x * period) / -np.expm1(-x * period), initial=np.inf)
            for x, rise in self._neighbours()
        )
        slack, aliases = slack * (1 + 1e-6), aliases * (1 + 1e-6)
        return blurred - slack - aliases, blurred + gap + slack, gap
