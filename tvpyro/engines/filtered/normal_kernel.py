"""Lines 3-11 for Normals, on the log-odds L = 2 atanh(U). core/normals.py has the notation."""

import math

import numpy as np

from ...core.compiled import kernel, part
from ...core.normals import REACH
from .generator import fill, finish_normal, layer_point, u64


@kernel
def walk(
    table: np.ndarray,
    ziggurat: np.ndarray,
    sign: float,
    states: np.ndarray,
    lean: np.ndarray,
    total: np.ndarray,
) -> None:
    """Advance U (`lean`) and A (`total`) of paths with H = `sign` through these Normals."""
    paths = len(lean)
    odds, z, words = np.empty(paths), np.empty(paths), np.empty(paths, u64)
    for j in range(paths):
        odds[j] = 2 * math.atanh(min(max(lean[j], -1.0), 1.0))
    for i in range(len(table)):
        row = table[i]
        side, shift, log_scale, ratio, shrink = row[0], row[1], row[2], row[3], row[4]
        peak, slope, curve, reach = row[5], row[6], row[7], row[8]
        fill(states, words)
        for j in range(paths):
            z[j], accepted = layer_point(words[j], ziggurat)  # lines 6-10
            if not accepted:
                z[j] = finish_normal(words[j], ziggurat, states, j)
            if abs(odds[j]) < reach:
                total[j] += _increment(side * odds[j], shift, shrink, peak, slope, curve)  # 4-5
        stretch, half = (1.0, 0.5) if side == sign else (1 / ratio, -0.5)
        for j in range(paths):
            step = (shift - shrink * z[j]) * stretch
            odds[j] += side * (log_scale + step * (z[j] + half * step))  # line 11
    for j in range(paths):
        lean[j] = math.tanh(odds[j] / 2)


@part
def _increment(
    odds: float, shift: float, shrink: float, peak: float, slope: float, curve: float
) -> float:
    """Line 4 with an integral for the sum, over an interval or its complement."""
    scale = max(abs(slope), curve, peak, 1e-300)
    level, slope, curve = min(max((peak + odds) / scale, -1e9), 1e9), slope / scale, curve / scale
    discriminant = slope * slope + 4 * curve * level
    if discriminant <= 0:
        return 0.0
    half = (slope + math.copysign(math.sqrt(discriminant), slope)) / 2
    low = min(max(min(half / curve, -level / half), -REACH), REACH)
    high = min(max(max(half / curve, -level / half), -REACH), REACH)
    inside, crossed = _tail(high) - _tail(low), (high > 0) - (low > 0)
    narrow = inside + crossed if odds < 0 else (1 - crossed) - inside
    gap = _gap(low, shift - shrink * low) - _gap(high, shift - shrink * high)
    lean = math.tanh(odds / 2)
    return max((1 - lean) * gap - 2 * abs(lean) * narrow, 0.0)


@part
def _tail(x: float) -> float:
    """`numerics.normal_tail`."""
    if abs(x) >= REACH:
        return 0.0
    return math.erfc(abs(x) * math.sqrt(0.5)) * (-0.5 if x > 0 else 0.5)


@part
def _gap(x: float, step: float) -> float:
    """`numerics.normal_gap`."""
    m2, s2 = (x + step / 2) ** 2, step * step
    if s2 * (1 + m2) >= 4e-4:
        return (_tail(x + step) - _tail(x)) + ((x + step > 0) - (x > 0))
    series = 1 + s2 * ((m2 - 1) / 24 + s2 * ((m2 - 6) * m2 + 3) / 1920)
    return step * series * math.exp(-m2 / 2) / math.sqrt(2 * math.pi) if m2 < REACH**2 else 0.0
