"""Certified bounds on ln(1 - TV), however small the overlap is. See docs/proofs/certified.md.

With Z the sum of P^s Q^(1 - s), the overlap is Z times the mean of min(e^((1 - s) l), e^(-s l)),
where l = ln(P/Q) is a sum of independent terms under the tilted law. Near the s that minimises Z,
that law is centred on l = 0, so what matters has probability near 1 instead of near Z.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from contextlib import suppress

import numpy as np
from torch import Tensor

from ...core.blocks import Source
from ...core.errors import LimitError
from ...core.numerics import BEYOND_FLOAT64
from ..base import Budget, OutOfWork
from . import enumeration
from .evaluation import Part, real
from .inversion import SHARE, Inversion

MAX_WORK = 2**31  # cells times points
MAX_POINTS, MAX_ROUNDS = 2**22, 12
MAX_BLUR = 2.0  # beyond this, the bound on what it costs is far too large
FEW_PRODUCTS, MAX_PRODUCTS = 2**17, 2**22  # in one join: as a first try, and as the last
Sources = Iterable[tuple[Source, Tensor]]


class Search:
    """`low` and `high` hold ln(1 - TV) at all times."""

    def __init__(self, sources: Sources, eps: float, budget: Budget) -> None:
        self.eps, self.budget = eps, budget
        self.parts = self._read(sources)
        self.low, self.high, self.rounding = -math.inf if self.parts else 0.0, 0.0, 0.0
        self.log_affinity, self.affinity_error = real(self.parts, 0.5)
        if math.isnan(self.log_affinity):
            raise LimitError(BEYOND_FLOAT64)
        if self.log_affinity < -1e280:  # Normals are cut off at shifts of 1e150
            self.high = -math.inf if self._is_disjoint() else -1e280

    def _read(self, sources: Sources) -> list[Part]:
        parts = []
        for rows, times in sources:
            parts.append(Part(rows, times))
            self.budget.report(len(rows) * rows.width)
        return parts

    def _is_disjoint(self) -> bool:
        return any(part.at(0.5)[0].isneginf().any() for part in self.parts)

    @property
    def wanted(self) -> float:
        """What rounding leaves of eps, or a little beyond rounding if it leaves nothing."""
        left = math.atanh(self.eps) - self.rounding
        return left if left > 0 else max(self.rounding / 16, 1e-7)

    @property
    def is_open(self) -> bool:
        return self.high > -1e280 and not self.high - self.low < 2 * (self.wanted + self.rounding)

    def narrow(self, low: float, high: float, slack: float = 0.0) -> None:
        """A nan is ignored."""
        self.low, self.high = max(self.low, low - slack), min(self.high, high + slack)

    def run(self, swapped: Callable[[], Sources] | None = None) -> None:
        """`swapped` gives Q against P, which has the same overlap and may round far less."""
        if not self.is_open:
            return
        with np.errstate(all="ignore"):
            k = Inversion(self.parts, self.budget)
            if swapped and k.error > self.eps / 100:
                with suppress(LimitError):
                    other = Inversion(self._read(swapped()), self.budget)
                    k = min(k, other, key=lambda x: x.line.allowance + x.error)
            self.rounding = k.line.allowance + k.error
            self.narrow(-math.inf, k.chernoff(), k.line.allowance)
            self._enumerate(k, FEW_PRODUCTS)
            with suppress(OutOfWork):
                self._invert(k)
            if self.is_open:
                self._enumerate(k, MAX_PRODUCTS)
            if self.is_open:
                self.narrow(k.jensen(), math.inf, k.line.allowance)

    def _enumerate(self, k: Inversion, products: int) -> None:
        least = self.log_affinity - self.affinity_error
        self.narrow(*enumeration.bounds(k.parts, least, products), self.rounding)

    def _invert(self, k: Inversion) -> None:
        """A coarse answer comes first, in case work runs out."""
        wanted = min(self.wanted, 0.2)
        eps, size, last = max(wanted, 0.01), k.guess(), math.inf
        blur = min((eps / (k.s * (1 - k.s))) ** 0.5, MAX_BLUR)
        for _ in range(MAX_ROUNDS):
            if not (self.is_open and self.rounding < math.inf):
                return
            room = max(SHARE * eps * size, 1e-18)
            rule = k.rule(blur, room, MAX_POINTS)
            if not rule.blur <= MAX_BLUR:
                return
            low, high, gap = k.bounds(rule, room)
            self.narrow(k.log_z + np.log(max(low, 0.0)), k.log_z + np.log(high), self.rounding)
            if not high - low < 0.9 * last or rule.points == MAX_POINTS:
                return
            eps, size, last = max(wanted, eps / 1000), max(low, high / 1000), high - low
            # The gap goes as the square of the blur where l has a density near 0, else slower.
            blur *= np.clip(0.8 * (1.5 * eps * max(low, high / 8) / max(gap, room)) ** 0.6, 0.02, 1)
