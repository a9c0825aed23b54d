"""Each numerical trick, once, with the cancellation that it avoids."""

from __future__ import annotations

import math

import torch
from torch import Tensor

UNIT = 2.0**-53  # the relative error of one rounding
FLOOR = 1e-305  # covers underflow in one cell
BEYOND_FLOAT64 = (
    "These parameters overflow float64 on the way to a distance. Bring the most extreme ones "
    "nearer to 1 on both sides, or keep any other sites with as_product(x).select([...])."
)


def log_ratio(a: Tensor, b: Tensor, difference: Tensor | None = None) -> Tensor:
    """ln(a/b) from a - b: two rounded logarithms would cancel when a is near b."""
    difference = a - b if difference is None else difference
    excess = difference.abs() / torch.minimum(a, b)
    ratio = torch.where(excess < math.inf, excess.log1p().copysign(difference), a.log() - b.log())
    return torch.where(difference == 0, 0.0, ratio)


def sigmoid(x: Tensor) -> Tensor:
    """torch.sigmoid rounds differently at the seams between threads; this does not."""
    return (torch.exp(-x) + 1).reciprocal()


def log_sigmoid(x: Tensor) -> Tensor:
    return x.clamp(max=0) - torch.exp(-x.abs()).log1p()


def sigmoid_gap(a: Tensor, b: Tensor) -> Tensor:
    """sigmoid(a) - sigmoid(b), which would cancel for near or saturated arguments."""
    low, high = torch.minimum(a, b), torch.maximum(a, b)
    gap = sigmoid(high) * sigmoid(-low) * torch.expm1(low - high)
    return torch.where(a == b, 0.0, gap.copysign(a - b))


def exp_gap(p: Tensor, q: Tensor, ratio: Tensor) -> Tensor:
    """p - q from ratio = ln(p/q), which keeps the digits that rounding p and q has lost."""
    return (torch.maximum(p, q) * torch.expm1(-ratio.abs())).copysign(ratio)


def two_sum(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """a + b and its rounding error, exactly (Knuth)."""
    total = a + b
    b_part = total - a
    return total, (a - (total - b_part)) + (b - b_part)


def two_product(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """a * b and its rounding error, exactly (Dekker)."""

    def halves(x: Tensor) -> tuple[Tensor, Tensor]:
        scaled = x * (2**27 + 1)
        high = scaled - (scaled - x)
        return high, x - high

    (a1, a2), (b1, b2), product = halves(a), halves(b), a * b
    return product, ((a1 * b1 - product) + a1 * b2 + a2 * b1) + a2 * b2


def exact_difference(x: tuple[Tensor, Tensor], y: tuple[Tensor, Tensor]) -> Tensor:
    """x - y for two results of `two_sum` or `two_product`, however much of them cancels."""
    errors, rest = two_sum(x[1], -y[1])
    return ((x[0] - y[0]) + errors) + rest


def normal_tail(x: Tensor) -> Tensor:
    """Phi(x), less 1 where x > 0: Phi itself rounds to 1 in the upper tail."""
    tail = torch.special.erfc(x.abs() * math.sqrt(0.5)) * 0.5
    return torch.where(x > 0, -tail, tail)


def normal_gap(x: Tensor, step: Tensor) -> Tensor:
    """Phi(x + step) - Phi(x), by a series about the midpoint where the two would cancel."""
    end, middle = x + step, x + step / 2
    wide = (normal_tail(end) - normal_tail(x)) + ((end > 0).double() - (x > 0).double())
    m2, s2 = middle * middle, step * step
    series = 1 + s2 * ((m2 - 1) / 24 + s2 * ((m2 - 6) * m2 + 3) / 1920)
    thin = step * series * torch.exp(m2 * -0.5) * (2 * math.pi) ** -0.5
    return torch.where(s2 * (1 + m2) < 4e-4, thin, wide)


def row_sum(x: Tensor) -> Tensor:
    return x.sum(1, keepdim=True)


def row_logsumexp(x: Tensor) -> Tensor:
    """Leaves out the exponentials that would underflow, which are many times slower."""
    top = x.amax(1)
    return top + (x - top[:, None]).nan_to_num_(0.0).clamp_(min=-700).exp_().sum(1).log()


def narrow_first(x: Tensor) -> Tensor:
    """The same matrix, stored by columns if it has few: torch is slow along a short last axis."""
    return x.T.contiguous().T if x.shape[1] <= 16 < x.shape[0] else x
