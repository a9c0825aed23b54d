"""Lines 3-11 for tables of a few classes, where a path compares its word with every cut.

All paths go through a tile of coordinates without line 4. Those that came near U = 0 go through it
again from the same state of their generators, and so with the same classes.
"""

import numpy as np

from ...core.compiled import kernel, part
from .excess import excess_of, excesses, observe, restore
from .generator import advance, load_lanes, store_lanes, u64
from .lanes import LANES, Lanes, append, between, load, signed, spread, store, where

WIDTH = 16  # beyond this, an alias table and a binary search are quicker
TILE = 32
EXCESS, GAP, OTHER = range(3)  # of each class in a tile: e, P - Q and Q, where P is the side drawn


@kernel
def walk(
    mass: np.ndarray,
    bias: np.ndarray,
    sign: float,
    states: np.ndarray,
    lean: np.ndarray,
    total: np.ndarray,
) -> None:
    """Advance U (`lean`) and A (`total`) of paths with H = `sign` through these coordinates."""
    paths, width, excess = len(lean), mass.shape[1], excesses(lean, sign)
    tile, zone = np.empty((TILE, width, 3)), np.empty((TILE, 2))
    cuts = np.empty((TILE, width), np.int64)
    near, saved = np.empty(paths, u64), np.zeros((4, paths), u64)
    start, gain = np.zeros(paths), np.empty(paths)
    for row in range(0, len(mass), TILE):
        steps, hits = min(TILE, len(mass) - row), 0
        for t in range(steps):
            zone[t, 0], zone[t, 1] = _load_row(mass[row + t], bias[row + t], sign, tile[t], cuts[t])
        for first in range(0, paths, LANES):
            now, state, is_near = load(excess, first), load_lanes(states, first), spread(0)
            for t in range(steps):
                is_near |= between(zone[t, 0], now, zone[t, 1])
                word, state = advance(state)
                now = observe(now, _drawn(tile, cuts, t, word))  # lines 6-11
            earlier, hits = hits, append(near, hits, first, is_near)
            for k in range(u64(earlier), u64(hits)):
                start[k] = excess[near[k]]
                for i in range(4):
                    saved[i, k] = states[i, near[k]]
            store(excess, first, now)
            store_lanes(states, first, state)
        for first in range(0, hits, LANES):
            now, state, sums = load(start, first), load_lanes(saved, first), spread(0.0)
            for t in range(steps):
                sums += _increment(tile, t, now)  # line 4
                word, state = advance(state)
                now = observe(now, _drawn(tile, cuts, t, word))
            store(gain, first, sums)
        for k in range(hits):
            total[near[k]] += gain[k]  # line 5
    restore(lean, sign, excess)


@part
def _load_row(
    m: np.ndarray, u: np.ndarray, sign: float, classes: np.ndarray, cuts: np.ndarray
) -> tuple[float, float]:
    """A word draws the first class whose cut is above it. Returns the range of E where C > 0.

    The likeliest class comes last and takes what is left, so a class of chance 0 is never drawn.
    """
    likeliest, most, low, high = 0, 0.0, 0.0, 0.0
    for c in range(len(m)):
        chance = m[c] * (1 + sign * u[c])
        likeliest, most = c if chance > most else likeliest, max(chance, most)
        low, high = min(low, sign * u[c]), max(high, sign * u[c])
    cut = u64(2**63)  # the least signed word: more CPUs compare those in one instruction
    for place in range(len(m)):
        c = place + (place >= likeliest) if place < len(m) - 1 else likeliest
        toward = sign * u[c]
        cut += u64(m[c] * (1 + toward) * 2.0**63) << u64(1)
        cuts[place], classes[place, EXCESS] = np.int64(cut), excess_of(toward)
        classes[place, GAP], classes[place, OTHER] = 2 * m[c] * toward, m[c] * (1 - toward)
    return excess_of(-low), excess_of(-high)


@part
def _drawn(tile: np.ndarray, cuts: np.ndarray, t: int, word: Lanes) -> Lanes:
    last = cuts.shape[1] - 1
    drawn = spread(tile[t, u64(last), EXCESS])
    for c in range(last - 1, -1, -1):
        drawn = where(signed(word) < cuts[t, u64(c)], tile[t, u64(c), EXCESS], drawn)
    return drawn


@part
def _increment(tile: np.ndarray, t: int, now: Lanes) -> Lanes:
    side, beyond = where(now < 0, -1.0, 1.0), spread(0.0)
    for c in range(tile.shape[1]):
        term = side * (tile[t, c, GAP] - now * tile[t, c, OTHER])
        beyond = where(term > 0, beyond + term, beyond)
    return where(beyond > 0, beyond / (1 + 0.5 * now), 0.0)
