"""True distances, from code that shares nothing with the package."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy import stats

Rows = Sequence[Sequence[float]] | np.ndarray


def _joint(rows: Rows) -> list[int]:
    """Unnormalised integer weights of every state."""
    weights = [1]
    for row in rows:
        ratios = [float(x).as_integer_ratio() for x in row]
        unit = max(below for _, below in ratios)
        weights = [w * above * (unit // below) for w in weights for above, below in ratios]
    return weights


def enumerated(p: Rows, q: Rows) -> float:
    """TV between two lists of rows, in exact arithmetic, meeting in the middle."""
    halves = slice(len(p) // 2), slice(len(p) // 2, None)
    (p_left, p_right), (q_left, q_right) = ([_joint(x[half]) for half in halves] for x in (p, q))
    p_total, q_total = sum(p_left) * sum(p_right), sum(q_left) * sum(q_right)
    right = [(a, b) for a, b in zip(p_right, q_right, strict=True) if a]
    shift = 2 * max(a for a, _ in right).bit_length()  # enough to tell any two ratios apart
    right.sort(key=lambda state: (state[1] << shift) // state[0])
    p_sums, q_sums = ([0, *itertools.accumulate(x)] for x in zip(*right, strict=True))
    excess = 0
    for a, b in zip(p_left, q_left, strict=True):
        a, b = a * q_total, b * p_total
        favoured = bisect.bisect(right, False, key=lambda x: a * x[0] <= b * x[1])
        excess += a * p_sums[favoured] - b * q_sums[favoured]
    return excess / (p_total * q_total)


def equal_coins(n: int, p_heads: float, q_heads: float) -> float:
    """The number of heads says all that n equal coins can."""
    p_law, q_law = stats.binom.pmf(np.arange(n + 1), n, [[p_heads], [q_heads]])
    return float(np.abs(p_law - q_law).sum() / 2)


def no_event(p: np.ndarray, q: np.ndarray) -> float:
    """TV between coins for which every outcome but all tails favours q."""
    p_log, q_log = (np.log1p(-x[:, 1] / x.sum(1)).sum() for x in (p, q))
    return math.exp(q_log) * math.expm1(p_log - q_log)


def normal_shift(length: float) -> float:
    return math.erf(length / math.sqrt(8))


def gamma_rates(shape: float, ratio: float) -> float:
    """Gamma(shape, 1) against Gamma(shape, ratio), whose densities cross once."""
    crossing = shape * math.log(ratio) / (ratio - 1)
    return float(abs(np.subtract(*stats.gamma.cdf([crossing * ratio, crossing], shape))))
