"""Lines 3-11 for two-class coordinates, 64 at a time.

Two facts let this differ from `table_kernel`. Comparing a uniform with a probability bit by bit
settles half of all open coins with each random bit, so one word serves 64 coins. And line 11 is
associative, so a path far from U = 0, where every C is 0, can take eight coins in one lookup.
"""

import numpy as np

from ...core.compiled import Int, kernel, part
from .generator import advance, load, next_word, store, u64
from .table_kernel import combine, observe

ROUNDS = 11  # bits compared for all paths at once; about 3% of paths then need more
# Rows of the tile: the two biases, twice the masses of the lower and higher one, and the distance.
COMMON, RARE, LOWER, HIGHER, DISTANCE = range(5)


@kernel
def walk(
    mass: np.ndarray,
    bias: np.ndarray,
    sign: float,
    states: np.ndarray,
    lean: np.ndarray,
    total: np.ndarray,
) -> None:
    """Advance U (`lean`) and A (`total`) of paths with H = `sign` through these coins."""
    paths = len(lean)
    tile, table = np.empty((5, 64)), np.empty(256)
    cuts, planes = np.empty(64, u64), np.empty(64, u64)
    rare, pending = np.empty(paths, u64), np.empty(paths, u64)
    near, flips = np.empty(paths, u64), np.empty(paths, u64)
    drawn, start, gain = np.empty(paths), np.empty(paths), np.empty(paths)
    for first in range(0, len(mass), 64):
        _load_tile(mass, bias, first, sign, tile, cuts)
        _toss(cuts, planes, states, rare, pending)  # lines 6-10
        for offset in range(0, min(64, len(mass) - first), 8):
            low, high = _byte_table(tile, offset, table)
            count = u64(0)
            for j in range(paths):
                drawn[j] = table[(rare[j] >> u64(offset)) & u64(255)]
                near[count] = j
                count += u64((lean[j] > -high) & (lean[j] < -low))
            hits = np.int64(count)
            for k in range(hits):
                start[k], flips[k], gain[k] = lean[near[k]], rare[near[k]], 0.0
            _replay(tile, offset, start, flips, gain, hits)  # line 4
            for k in range(hits):
                total[near[k]] += gain[k]  # line 5
            observe(lean, drawn)  # line 11


@part
def _load_tile(
    mass: np.ndarray, bias: np.ndarray, first: int, sign: float, tile: np.ndarray, cuts: np.ndarray
) -> None:
    """cuts[t] / 2^64 is the chance of coin t's rarer class. Past the end, coins say nothing."""
    for t in range(64):
        m0 = m1 = 0.5
        u0 = u1 = 0.0
        if first + t < len(mass):
            m0, m1 = mass[first + t, 0], mass[first + t, 1]
            u0, u1 = bias[first + t, 0], bias[first + t, 1]
        p0, p1 = m0 * (1 + sign * u0), m1 * (1 + sign * u1)
        cuts[t] = u64(min(p0, p1) * 2.0**64)
        tile[COMMON, t], tile[RARE, t] = (u0, u1) if p1 < p0 else (u1, u0)
        tile[LOWER, t], tile[HIGHER, t] = (2 * m0, 2 * m1) if u0 < u1 else (2 * m1, 2 * m0)
        tile[DISTANCE, t] = m0 * abs(u0) + m1 * abs(u1)


@part
def _toss(
    cuts: np.ndarray, planes: np.ndarray, states: np.ndarray, rare: np.ndarray, pending: np.ndarray
) -> None:
    """Set bit t of rare[j] with chance cuts[t] / 2^64, exactly.

    A uniform first differs from the cut at a geometric position, and is the smaller if the cut has
    a 1 there. planes[b] holds the b-th leading bit of every cut.
    """
    for b in range(len(planes)):
        plane = u64(0)
        for t in range(len(cuts)):
            plane |= ((cuts[t] >> u64(63 - b)) & u64(1)) << u64(t)
        planes[b] = plane
    for j in range(len(rare)):
        state, below, unsettled = load(states, j), u64(0), ~u64(0)
        for b in range(ROUNDS):
            word, state = advance(state)
            below |= unsettled & word & planes[b]
            unsettled &= ~word
        store(states, j, state)
        rare[j], pending[j] = below, unsettled
    for j in range(len(rare)):
        b = ROUNDS
        while pending[j] and b < 64:
            word = next_word(states, j)
            rare[j] |= pending[j] & word & planes[b]
            pending[j] &= ~word
            b += 1


@part
def _byte_table(tile: np.ndarray, offset: int, table: np.ndarray) -> tuple[float, float]:
    """The joint bias of each outcome of eight coins; returns the least and the greatest."""
    table[0] = low = high = 0.0
    for t in range(8):
        common, rare = tile[COMMON, offset + t], tile[RARE, offset + t]
        low, high = combine(low, min(common, rare)), combine(high, max(common, rare))
        for k in range(1 << t):
            table[u64(k + (1 << t))] = combine(table[k], rare)
        for k in range(1 << t):
            table[k] = combine(table[k], common)
    return low, high


@part
def _replay(
    tile: np.ndarray, offset: int, lean: np.ndarray, flips: np.ndarray, gain: np.ndarray, hits: Int
) -> None:
    """Eight coins one by one. Only one class can lie beyond -U, so line 4 has a single term."""
    for t in range(offset, offset + 8):
        common, rare, distance = tile[COMMON, t], tile[RARE, t], tile[DISTANCE, t]
        lower, higher, bit = tile[LOWER, t], tile[HIGHER, t], u64(1) << u64(t)
        for k in range(hits):
            left = distance - lean[k] * (lower if lean[k] > 0 else -higher)
            gain[k] += left if left > 0 else 0.0
            lean[k] = combine(lean[k], rare if flips[k] & bit else common)
