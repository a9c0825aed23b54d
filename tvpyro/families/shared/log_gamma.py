"""ln Gamma along the line between two shapes: the part of K(s) that Gammas and Dirichlets share."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from scipy import special
from torch import Tensor

from ...core.numerics import UNIT, narrow_first, row_sum
from ...core.spectrum import ExponentialFamily, Terms, times_powers, within_domain

ROUNDING = 2.0**-44  # of scipy's loggamma and of its argument, relative to 1 + |value|
LARGE = 1e4  # shapes from which Stirling's series may be the more accurate
SUMMED = 6  # terms of the zeta function taken one by one, before Euler and Maclaurin's tail
BERNOULLI = 1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66


def scaled_zetas(a: Tensor, order: int) -> list[Tensor]:
    """a^j zeta(j, a) for j from 2 to `order`, to 1e-11. torch's zeta is ten times slower."""
    ratio = a / (a + SUMMED)
    inverse = ratio / a
    square, power, zetas = inverse * inverse, ratio, []
    for j in range(2, order + 1):
        tail, power = torch.zeros_like(a), power * ratio
        for m in range(len(BERNOULLI), 0, -1):
            tail.mul_(square).add_(BERNOULLI[m - 1] * math.comb(2 * m + j - 2, j - 1) / (2 * m))
        tail.mul_(inverse).add_(a, alpha=1 / (j - 1)).add_(SUMMED / (j - 1) + 0.5)
        zetas.append(tail.mul_(power).add_(1))
    for k in range(1, SUMMED):
        ratio = a / (a + k)
        power = ratio.clone()
        for zeta in zetas:
            zeta += power.mul_(ratio)
    return zetas


def terms(shape: Tensor, change: Tensor, order: int) -> Terms:
    """The Taylor series of ln Gamma(shape + s * change)."""
    y = change / shape
    square = y * y
    k = [zeta.mul_(square).div_(j) for j, zeta in enumerate(scaled_zetas(shape, order), 2)]
    return Terms(times_powers(k, -y), k[0], y.abs())


def along(
    p: Tensor, q: Tensor, change: Tensor, magnitude: Tensor, s: Tensor
) -> tuple[Tensor, Tensor]:
    """ln Gamma(q + s * change) less its chord, and the error. `change` is p - q, and is the sum
    of parts whose sizes add up to `magnitude`."""
    argument = q + s * change
    if s.is_complex():
        value = torch.from_numpy(special.loggamma(argument.cpu().numpy())).to(s.device)
    else:
        value = argument.lgamma()
    at_p, at_q = p.lgamma(), q.lgamma()
    error = ROUNDING * (1 + value.abs()) * within_domain(argument, q + s.abs() * magnitude)
    error += 16 * UNIT * (1 + s.abs()) * (2 + at_p.abs() + at_q.abs())
    value = value - at_q - s * (at_p - at_q)
    if (base := torch.maximum(p, q)).max() < LARGE:
        return value, error
    # Again, from the larger shape. The other end may be too small for Stirling's series.
    s, change = torch.where(p > q, 1 - s, s), torch.where(p > q, -change, change)
    (here, first), (end, second) = (_stirling(base, change, magnitude, x) for x in (s, q * 0 + 1))
    small, at_small = torch.minimum(p, q), torch.where(p > q, at_q, at_p)
    rest = small - (small - 0.5) * base.log() - math.log(2 * math.pi) / 2 - 1 / (12 * base)
    third = 16 * UNIT * (at_small.abs() + (2 + small) * (1 + base.log().abs()) + 1 / base)
    end = torch.where(second < third, end, at_small + rest)
    is_better = (bound := first + s.abs() * second.fmin(third)) < error
    return torch.where(is_better, here - s * end, value), torch.where(is_better, bound, error)


def _stirling(q: Tensor, change: Tensor, magnitude: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
    """ln Gamma(q + s * change) less a line, and the error. That line holds nearly all of a large
    ln Gamma, and so nearly all of its rounding."""
    argument, log, moved = q + s * change, (s * (change / q)).log1p(), s.abs() * magnitude
    condition, least = within_domain(argument, q + moved), torch.minimum(argument.real, q)
    size = (1 + q + moved) * log.abs() + moved + condition
    error = torch.where(least > 1, 32 * UNIT * size + least**-3 / 64, torch.inf)
    return (argument - 0.5) * log + (1 / argument - 1 / q) / 12, error


@dataclass(frozen=True, eq=False)
class Concentrations(ExponentialFamily):
    """Dirichlets: A is the sum of ln Gamma over the columns, less ln Gamma of their sum."""

    p: Tensor
    q: Tensor

    @property
    def width(self) -> int:
        return 20 * (self.q.shape[1] + 1)

    @property
    def coordinates(self) -> int:
        return self.q.shape[1] - 1

    def terms(self, order: int) -> Terms:
        q, change = narrow_first(self.q), narrow_first(self.p - self.q)
        each, total = terms(q, change, order), terms(q.sum(1), change.sum(1), order)
        k = [a.sum(1) - b for a, b in zip(each.k, total.k, strict=True)]
        bound = (k[0] + 2 * total.bound) * (1 + q.shape[1] * 2.0**-16)  # longer sums round more
        return Terms(k, bound, each.size.amax(1))

    def at(self, s: Tensor) -> tuple[Tensor, Tensor]:
        change = self.p - self.q
        columns = self.p, self.q, change, change.abs()
        value, error = along(*(x[:, :, None] for x in columns), s[:, None])  # type: ignore[call-arg]
        total, total_error = along(*map(row_sum, columns), s)  # type: ignore[call-arg]
        return value.sum(1) - total, (error.sum(1) + total_error) * (1 + change.shape[1] / 16)
