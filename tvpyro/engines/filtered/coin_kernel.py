"""Lines 3-11 for two-class coordinates, 64 at a time.

Two facts let this differ from `table_kernel`. Comparing a uniform with a probability bit by bit
settles half of all open coins with each random bit, so one word serves 64 coins. And line 11 is
associative, so a path far from U = 0, where every C is 0, can take eight coins in one lookup.
"""

import numpy as np

from ...core.compiled import Int, kernel, part
from .generator import advance, load, next_word, store, u64
from .table_kernel import combine, find_between

ROUNDS = 11  # bits compared for all paths at once; about 3% of paths then need more
BATCH = 32  # paths; `rare` and `drawn` have room for one batch past the last path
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
    lows, highs = np.empty(256), np.empty(256)
    cuts, planes = np.empty(64, u64), np.empty(64, u64)
    rare, pending = np.zeros(paths + BATCH, u64), np.empty(paths, u64)
    near, flips = np.empty(paths, u64), np.empty(paths, u64)
    drawn, start, gain = np.empty(paths + BATCH), np.empty(paths), np.empty(paths)
    for first in range(0, len(mass), 64):
        _load_tile(mass, bias, first, sign, tile, cuts)
        _toss(cuts, planes, states, rare, pending)  # lines 6-10
        for offset in range(0, min(64, len(mass) - first), 8):
            low, high = _byte_table(tile, offset, table, lows, highs)
            count = u64(0)
            for k in range(find_between(lean, -high, -low, near)):
                j = near[k]
                byte = (rare[j] >> u64(offset)) & u64(255)
                near[count], start[count], flips[count], gain[count] = j, lean[j], byte, 0.0
                count += u64((-lean[j] > lows[byte]) & (-lean[j] < highs[byte]))
            hits = np.int64(count)
            _replay(tile, offset, start, flips, gain, hits)  # line 4
            for k in range(hits):
                total[near[k]] += gain[k]  # line 5
            _observe_byte(table, rare, offset, drawn, lean)  # line 11


@part
def _observe_byte(
    table: np.ndarray, rare: np.ndarray, offset: int, drawn: np.ndarray, lean: np.ndarray
) -> None:
    """The lookups run one batch of paths ahead, so that they overlap with the slow divisions."""
    whole = len(lean) // BATCH * BATCH
    for first in range(-BATCH, whole, BATCH):
        for t in range(BATCH):
            j = u64(first + BATCH + t)
            drawn[j] = table[(rare[j] >> u64(offset)) & u64(255)]
        if first >= 0:
            for t in range(BATCH):
                j = u64(first + t)
                lean[j] = combine(lean[j], drawn[j])
    for k in range(whole, len(lean)):
        lean[k] = combine(lean[k], drawn[k])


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
    for j in range(len(pending)):
        state, below, unsettled = load(states, j), u64(0), ~u64(0)
        for b in range(ROUNDS):
            word, state = advance(state)
            below |= unsettled & word & planes[b]
            unsettled &= ~word
        store(states, j, state)
        rare[j], pending[j] = below, unsettled
    for j in range(len(pending)):
        b = ROUNDS
        while pending[j] and b < 64:
            word = next_word(states, j)
            rare[j] |= pending[j] & word & planes[b]
            pending[j] &= ~word
            b += 1


@part
def _byte_table(
    tile: np.ndarray, offset: int, table: np.ndarray, lows: np.ndarray, highs: np.ndarray
) -> tuple[float, float]:
    """The joint bias of each outcome of eight coins; returns the least and the greatest.

    An outcome adds to A only if -U lies between `lows` and `highs`: the extremes of the joint bias
    on the way to it, and one coin off that way.
    """
    table[0] = lows[0] = highs[0] = low = high = 0.0
    for t in range(8):
        common, rare = tile[COMMON, offset + t], tile[RARE, offset + t]
        low, high = combine(low, min(common, rare)), combine(high, max(common, rare))
        for k in range(1 << t):
            table[u64(k + (1 << t))] = combine(table[k], rare)
        for k in range(1 << t):
            table[k] = combine(table[k], common)
        for k in range(1 << t):
            twin, least, most = u64(k + (1 << t)), lows[k], highs[k]
            for x in table[k], table[twin]:  # nan, for what neither side can draw, changes nothing
                least, most = x if x < least else least, x if x > most else most
            lows[k], lows[twin], highs[k], highs[twin] = least, least, most, most
    return low, high


@part
def _replay(
    tile: np.ndarray, offset: int, lean: np.ndarray, flips: np.ndarray, gain: np.ndarray, hits: Int
) -> None:
    """Eight coins one by one. Only one class can lie beyond -U, so line 4 has a single term."""
    for t in range(offset, offset + 8):
        common, rare, distance = tile[COMMON, t], tile[RARE, t], tile[DISTANCE, t]
        lower, higher, bit = tile[LOWER, t], tile[HIGHER, t], u64(1) << u64(t - offset)
        for k in range(hits):
            left = distance - lean[k] * (lower if lean[k] > 0 else -higher)
            gain[k] += left if left > 0 else 0.0
            lean[k] = combine(lean[k], rare if flips[k] & bit else common)
