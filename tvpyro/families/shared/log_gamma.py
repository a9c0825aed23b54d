"""ln Gamma along the line between two shapes: the part of K(s) that Gammas and Dirichlets share."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from scipy import special
from torch import Tensor

from ...core.numerics import UNIT, narrow_first, row_sum
from ...core.spectrum import ExponentialFamily, Terms, within_domain

ROUNDING = 2.0**-44  # of scipy's loggamma and of its argument, relative to 1 + |value|
SUMMED = 6  # terms of the zeta function taken one by one, before Euler and Maclaurin's tail
BERNOULLI = 1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66


def scaled_zetas(a: Tensor) -> list[Tensor]:
    """a^j zeta(j, a) for j = 2, 3, 4, to 1e-11. torch's zeta is ten times slower."""
    ratio = a / (a + SUMMED)
    inverse = ratio / a
    square, power, zetas = inverse * inverse, ratio, []
    for j in (2, 3, 4):
        tail, power = torch.zeros_like(a), power * ratio
        for m in range(len(BERNOULLI), 0, -1):
            tail.mul_(square).add_(BERNOULLI[m - 1] * math.comb(2 * m + j - 2, j - 1) / (2 * m))
        tail.mul_(inverse).add_(a, alpha=1 / (j - 1)).add_(SUMMED / (j - 1) + 0.5)
        zetas.append(tail.mul_(power).add_(1))
    for k in range(1, SUMMED):
        ratio = a / (a + k)
        square = ratio * ratio
        zetas[0] += square
        zetas[1].addcmul_(square, ratio)
        zetas[2].addcmul_(square, square)
    return zetas


def terms(shape: Tensor, change: Tensor) -> Terms:
    """The Taylor series of ln Gamma(shape + s * change)."""
    y = change / shape
    square = y * y
    z2, z3, z4 = scaled_zetas(shape)
    k2 = z2.mul_(square).div_(2)
    return Terms(k2, z3.mul_(square * y).div_(-3), z4.mul_(square**2).div_(4), k2, y.abs_())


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
    return value - at_q - s * (at_p - at_q), error


@dataclass(frozen=True, eq=False)
class Concentrations(ExponentialFamily):
    """Dirichlets: A is the sum of ln Gamma over the columns, less ln Gamma of their sum."""

    p: Tensor
    q: Tensor

    @property
    def width(self) -> int:
        return 8 * self.q.shape[1]

    @property
    def coordinates(self) -> int:
        return self.q.shape[1] - 1

    def terms(self) -> Terms:
        q, change = narrow_first(self.q), narrow_first(self.p - self.q)
        each, total = terms(q, change), terms(q.sum(1), change.sum(1))
        k2, k3, k4 = (x.sum(1) for x in each[:3])
        bound = (k2 + total.k2) * (1 + q.shape[1] * 2.0**-16)  # longer sums round more
        return Terms(k2 - total.k2, k3 - total.k3, k4 - total.k4, bound, each.size.amax(1))

    def at(self, s: Tensor) -> tuple[Tensor, Tensor]:
        change = self.p - self.q
        columns = self.p, self.q, change, change.abs()
        value, error = along(*(x[:, :, None] for x in columns), s[:, None])  # type: ignore[call-arg]
        total, total_error = along(*map(row_sum, columns), s)  # type: ignore[call-arg]
        return value.sum(1) - total, (error.sum(1) + total_error) * (1 + change.shape[1] / 16)
