"""K(s) of two close count laws of one form, from one short pass over their window.

A window reaches far into the tails, where ln(P/Q) is many times its usual size. The series of a
table charges every class as if it were out there, and this one weighs each by its mass.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...core.numerics import UNIT, row_sum
from ...core.spectrum import Series, Spectrum, TaylorSeries
from .count_terms import Count
from .ratios import Ratios, centred


@dataclass(frozen=True, eq=False)
class CloseCounts(Spectrum):
    """K(s) = A(s) - s A(1), where A(s) is ln of the mean of exp(s * log) under Q."""

    q: Tensor
    log: Tensor  # ln(P/Q), less its mean under Q
    scale: Tensor  # the series is bounded on the circle |s| = 1/scale

    @classmethod
    def of(
        cls, p: Count, q: Count, k: Tensor, owner: Tensor, tails: float
    ) -> tuple[CloseCounts, Tensor]:
        """On consecutive values `k`. Also says which rows are close enough, and rounded little."""
        law, log, k = torch.ones_like(k), torch.zeros_like(k), k[:, :-1]
        later, sizes = law[:, 1:].div_(k + 1), k.new_zeros(len(k))
        is_padded = bool((k[:, -1:] >= p.last).any())  # with values that neither side takes
        padding = (k >= p.last) & (k >= q.last) if is_padded else None
        for a, b in zip(p.step(k), q.step(k), strict=True):
            term = _filled(a.log_over(b).expand_as(k), padding, 0.0)
            later *= b.value()
            log[:, 1:] += term
            sizes += term.abs().sum(1)
        law.cumprod_(1)  # from P(k + 1)/P(k) to P(k + 1)
        least = _filled(later, padding, 1.0).amin(1)
        if padding is not None:
            later.masked_fill_(padding, 0.0)
        law /= (total := row_sum(law))
        sizes += log.cumsum_(1).abs().sum(1)
        log -= row_sum(weighted := law * log)
        deviation = torch.mul(log, log, out=weighted).mul_(law).sum(1).sqrt()
        most = torch.maximum(log.amax(1), -log.amin(1))
        noise, precision = 32 * UNIT * sizes + tails, 128 * UNIT * (law.shape[1] + 8)
        is_close = (most < 2) & (deviation < 0.25) & (least.clamp(max=1) > 1e-280 * total[:, 0])
        scale = torch.maximum(4 * deviation, most / 16)
        rows = cls(owner, noise, precision, law, log, scale)
        return rows, is_close & (noise < 32 * precision * deviation)

    @property
    def width(self) -> int:
        return self.q.shape[1]

    def size(self) -> Tensor:
        return self.scale

    def series(self, problems: int, order: int) -> Series:
        """Cumulants from moments, and Cauchy's estimate for the later ones."""
        term = (self.q * self.log).mul_(self.log)
        most = self.log.abs().div_(self.scale[:, None]).exp_().mul_(term).sum(1) * 0.501
        bound = most / (1 - most / self.scale**2).clamp(min=0)
        moments = {2: term.sum(1) / 2}
        k = {2: moments[2]}
        for n in range(3, order + 1):
            moments[n] = term.mul_(self.log).sum(1) / math.factorial(n)
            k[n] = moments[n] - sum(j / n * k[j] * moments[n - j] for j in range(2, n - 1))
        sums = [*k.values(), bound, bound * self.scale ** len(k)]
        return TaylorSeries(*self.totals(problems, sums, [self.scale]))

    def at(self, s: Tensor) -> tuple[Tensor, Tensor]:
        return Ratios(self.owner, 0.0, 0.0, self.q, centred(self.q, self.log.expm1())[0]).at(s)


def _filled(x: Tensor, mask: Tensor | None, value: float) -> Tensor:
    return x if mask is None else x.masked_fill(mask, value)
