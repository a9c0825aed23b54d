"""Lines 3-11 for two-class coordinates, 63 at a time.

Comparing a uniform with a probability bit by bit settles half of all open coins with each random
bit, so one word serves all the coins of a tile. Line 11 is associative, so a path takes three coins
in one lookup. Only the paths that came near U = 0 go through the tile again, for line 4.
"""

import numpy as np

from ...core.compiled import kernel, part
from .excess import excess_of, excesses, observe, restore
from .generator import advance, load_lanes, store_lanes, u64
from .lanes import LANES, Lanes, append, between, bits, load, lookup, signed, spread, store, where

TILE = 63
ROUNDS = 12  # bits that every path compares; one path in 65 then needs more
# Rows of a tile: each class's excess, the other side's chance of the class that it likes less and
# of the one it likes more, the distance, and the range of E outside which C is 0.
COMMON, RARE, LESS, MORE, DISTANCE, LOW, HIGH = range(7)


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
    paths, excess = len(lean), excesses(lean, sign)
    tile, triples, planes = np.empty((7, TILE)), np.empty((TILE // 3, 10)), np.empty(64, u64)
    before, tossed, near = np.empty(paths), np.empty(paths, u64), np.empty(paths, u64)
    start, flips, gain = np.zeros(paths), np.zeros(paths, u64), np.empty(paths)
    for row in range(0, len(mass), TILE):
        coins, hits = min(TILE, len(mass) - row), 0
        _load_tile(mass, bias, row, sign, tile, planes)
        _join_triples(tile, triples)
        for first in range(0, paths, LANES):
            store(tossed, first, _toss(planes, states, first))  # lines 6-10
        for first in range(0, paths, LANES):
            now, rare, is_near = load(excess, first), load(tossed, first), spread(0)
            store(before, first, now)
            for t in range((coins + 2) // 3):
                is_near |= between(triples[t, 8], now, triples[t, 9])
                now, rare = observe(now, lookup(triples, (t, 0), rare)), rare >> 3  # line 11
            store(excess, first, now)
            hits = append(near, hits, first, is_near)
        for k in range(hits):
            start[k], flips[k] = before[near[k]], tossed[near[k]]
        for first in range(0, hits, LANES):
            store(gain, first, _gain(tile, coins, load(start, first), load(flips, first)))
        for k in range(hits):
            total[near[k]] += gain[k]  # line 5
    restore(lean, sign, excess)


@part
def _load_tile(
    mass: np.ndarray, bias: np.ndarray, row: int, sign: float, tile: np.ndarray, planes: np.ndarray
) -> None:
    """Bit t of planes[b] is binary digit b of the chance of coin t's rarer class."""
    cuts = np.zeros(64, u64)
    for t in range(TILE):
        m0 = m1 = 0.5
        u0 = u1 = 0.0  # past the end, coins say nothing
        if row + t < len(mass):
            i = u64(row + t)
            m0, m1, u0, u1 = mass[i, 0], mass[i, 1], sign * bias[i, 0], sign * bias[i, 1]
        p0, p1, q0, q1 = m0 * (1 + u0), m1 * (1 + u1), m0 * (1 - u0), m1 * (1 - u1)
        cuts[t] = u64(min(p0, p1) * 2.0**64)
        tile[COMMON, t] = excess_of(u0 if p1 < p0 else u1)
        tile[RARE, t] = excess_of(u1 if p1 < p0 else u0)
        tile[LESS, t], tile[MORE, t] = (q0, q1) if u0 > u1 else (q1, q0)
        tile[DISTANCE, t] = m0 * abs(u0) + m1 * abs(u1)
        tile[LOW, t], tile[HIGH, t] = excess_of(-min(u0, u1, 0.0)), excess_of(-max(u0, u1, 0.0))
    for b in range(64):
        planes[b] = 0
        for first in range(0, 64, LANES):
            planes[b] |= u64(bits(signed(load(cuts, first) << b) < 0) << first)


@part
def _join_triples(tile: np.ndarray, triples: np.ndarray) -> None:
    """The joint excess of the eight outcomes of each three coins, then their LOW and HIGH."""
    for t in range(len(triples)):
        a, b, c = 3 * t, 3 * t + 1, 3 * t + 2
        for k in range(8):
            two = observe(tile[k & 1, a], tile[k >> 1 & 1, b])
            triples[t, k] = observe(two, tile[k >> 2, c])
        triples[t, 8] = observe(observe(tile[LOW, a], tile[LOW, b]), tile[LOW, c])
        high = observe(observe(tile[HIGH, a], tile[HIGH, b]), tile[HIGH, c])
        triples[t, 9] = high if high < np.inf else np.inf  # 0 * inf is nan


@part
def _toss(planes: np.ndarray, states: np.ndarray, first: int) -> Lanes:
    """Words whose bit t is set with the chance of coin t's rarer class, to 64 binary digits.

    A uniform first differs from the chance at a geometric position, and is the smaller if the
    chance has a 1 there. A settled path leaves its generator alone, whatever its neighbours need.
    """
    state, rare, pending = load_lanes(states, first), spread(u64(0)), spread(u64(2**TILE - 1))
    for b in range(ROUNDS):
        word, state = advance(state)
        rare, pending = rare | pending & word & planes[b], pending ^ pending & word
    for b in range(ROUNDS, 64):
        is_open = pending > 0
        if not bits(is_open):
            break
        word, (w, x, y, z) = advance(state)
        rare, pending = rare | pending & word & planes[b], pending ^ pending & word
        state = (
            where(is_open, w, state[0]),
            where(is_open, x, state[1]),
            where(is_open, y, state[2]),
            where(is_open, z, state[3]),
        )
    store_lanes(states, first, state)
    return rare


@part
def _gain(tile: np.ndarray, coins: int, now: Lanes, rare: Lanes) -> Lanes:
    """Line 4, coin by coin. Only one class can reverse the odds, so it has a single term."""
    gain = spread(0.0)
    for t in range(coins):
        left = tile[DISTANCE, t] - now * where(now > 0, tile[LESS, t], -tile[MORE, t])
        gain = where(left > 0, gain + left / (1 + 0.5 * now), gain)
        now = observe(now, where(signed(rare << 63 - t) < 0, tile[RARE, t], tile[COMMON, t]))
    return gain
