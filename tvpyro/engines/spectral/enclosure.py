"""Bounds on TV from F(s) = exp K(s) at a few points. docs/proofs/spectral.md has the proof.

They hold for every period and every count of points. Arrays have one row for each problem, or
are that row alone.
"""

from __future__ import annotations

import numpy as np

from ...core.numerics import UNIT

Column = np.ndarray | float


def frequencies(period: np.ndarray, count: int) -> np.ndarray:
    """The t at which F(1/2 + it) is needed, after t = 0."""
    return 2 * np.pi * np.arange(1, count) / period


def coefficients(period: Column, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Of the best trigonometric majorant of exp(-|x|/2) repeated, and of majorant less minorant.

    From Carneiro and Vaaler, "Some extremal functions in Fourier analysis, II".
    """
    x, rest = np.arange(count) / count, np.arange(count, 0, -1) / count
    h = period / (4 * count)
    sin, sinh = np.sin(np.pi * np.minimum(x, rest)), np.sinh(h)
    ramp, wave = rest * sinh, h * (sin / np.pi)
    majorant = (ramp * np.cosh(h) + wave * np.cos(np.pi * x)) / (sinh * sinh + sin * sin)
    # cosh h + cos(pi x), which would cancel near x = 1
    gap = (ramp - wave) / (2 * (np.sinh(h / 2) ** 2 + np.sin(np.pi / 2 * rest) ** 2))
    weight = np.where(x > 0, 2 / count, 1 / count)
    return majorant * weight, gap * weight


def tail_level(theta: np.ndarray, log_f: np.ndarray) -> np.ndarray:
    """ln of F theta^theta / (1 + theta)^(1 + theta), where F is F(1 + theta) or F(-theta)."""
    return log_f - theta * np.log1p(1 / theta) - np.log1p(theta)


def beyond(period: Column, theta: np.ndarray, levels: np.ndarray, high: Column) -> np.ndarray:
    """What ln(P/Q) beyond the period can add: by each tail's best theta, or by TV <= `high`."""
    rate = (theta + 0.5) * period
    tails = np.exp(np.fmin.reduce(levels - rate - np.log(-np.expm1(-rate)), -1, keepdims=True))
    return np.fmin(tails[0] + tails[1], 2 * high / np.expm1(period / 2)) * (1 + 1e-6)


def bounds(
    period: Column,
    weights: tuple[np.ndarray, np.ndarray],
    alone: Column,
    fall: np.ndarray,
    error: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A lower bound but for the tails, an upper bound, and how far errors have moved each out.

    `alone` is the mean mass of P and Q on values that the other cannot take, and `fall` is
    1 - alone - Re F at each point, to within `error`.
    """
    majorant, gap = weights
    low = alone + (majorant * fall).sum(-1, keepdims=True)
    high = low + (gap * (1 - alone - fall)).sum(-1, keepdims=True)
    slack = ((np.abs(majorant) + np.abs(gap)) * error).sum(-1, keepdims=True)
    slack += 1024 * UNIT * (np.minimum(period, 1) + alone + np.abs(majorant * fall)[..., :1])
    return low - slack, high + slack, slack
