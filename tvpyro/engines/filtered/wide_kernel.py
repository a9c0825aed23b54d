"""Lines 3-11 for wide tables, whose rows come sorted by bias."""

import numpy as np

from ...core.compiled import Int, kernel, part
from .generator import fill, u64
from .lanes import LANES, append, between, load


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
    paths, width = len(lean), mass.shape[1]
    bits = 1
    while 1 << bits < width:
        bits += 1
    cuts, outcomes = np.empty(1 << bits, u64), np.empty(2 << bits)
    weights, queue = np.empty(1 << bits), np.empty(1 << bits, u64)
    sums = np.empty(4 * width + 4)
    words, near, found = np.empty(paths, u64), np.empty(paths, u64), np.empty(paths, u64)
    drawn, start, gain = np.empty(paths), np.empty(paths), np.empty(paths)
    for i in range(len(mass)):
        m, u, hits = mass[i], bias[i], 0
        for first in range(0, paths, LANES):  # elsewhere C is 0
            hits = append(near, hits, first, between(-u[-1], load(lean, first), -u[0]))
        for k in range(hits):
            start[k] = lean[near[k]]
        if hits:
            _increments_by_search(m, u, start, gain, hits, sums, found)  # line 4
        for k in range(hits):
            total[near[k]] += gain[k]  # line 5
        _alias_table(m, u, sign, cuts, outcomes, weights, queue)
        fill(states, words)
        for j in range(paths):  # lines 6-10
            slot = words[j] >> u64(64 - bits)
            drawn[j] = outcomes[slot + slot + u64((words[j] << u64(bits)) >= cuts[slot])]
        for j in range(paths):
            lean[j] = (lean[j] + drawn[j]) / (1 + lean[j] * drawn[j])  # line 11


@part
def _increments_by_search(
    m: np.ndarray,
    u: np.ndarray,
    start: np.ndarray,
    gain: np.ndarray,
    hits: Int,
    sums: np.ndarray,
    found: np.ndarray,
) -> None:
    """Section 4: the classes beyond -U are a prefix or a suffix, each summed from its own end."""
    width = len(m)
    left_m = left_d = right_m = right_d = 0.0
    for c in range(width):
        back = width - 1 - c
        left_m, left_d = left_m + m[c], left_d - m[c] * u[c]
        sums[u64(4 * c)], sums[u64(4 * c + 1)] = left_m, left_d
        sums[u64(4 * back + 2)], sums[u64(4 * back + 3)] = right_m, right_d
        right_m, right_d = right_m + m[u64(back)], right_d + m[u64(back)] * u[u64(back)]
    for k in range(hits):
        found[k] = 0  # becomes the last class with a bias below -U
    span = width
    while span > 1:  # all searches advance together, so that none waits for memory
        half = span // 2
        for k in range(hits):
            found[k] += u64(half) * u64(u[found[k] + u64(half)] < -start[k])
        span -= half
    for k in range(hits):
        at = u64(4) * found[k] + u64(2) * u64(start[k] < 0)
        gain[k] = max(2 * (sums[at + u64(1)] - abs(start[k]) * sums[at]), 0.0)


@part
def _alias_table(
    m: np.ndarray,
    u: np.ndarray,
    sign: float,
    cuts: np.ndarray,
    outcomes: np.ndarray,
    weights: np.ndarray,
    queue: np.ndarray,
) -> None:
    """Walker's method: slot s gives bias outcomes[2s] below cuts[s], else outcomes[2s + 1]."""
    size, one = u64(len(cuts)), u64(1)
    light, heavy = u64(0), size  # light slots queue up from the front, and heavy ones from the back
    for c in range(len(cuts)):
        offset = u[c] if c < len(m) else 0.0
        weight = m[c] * (1 + sign * offset) * len(cuts) if c < len(m) else 0.0
        weights[c], outcomes[2 * c], outcomes[2 * c + 1], cuts[c] = weight, offset, offset, 0
        queue[light] = queue[heavy - one] = c
        light, heavy = light + u64(weight < 1), heavy - u64(weight >= 1)
    front = u64(0)
    while front < heavy < size:  # a donor that turns light is next in the queue's light part
        slot, donor = queue[front], queue[heavy]
        cuts[slot] = u64(np.int64(weights[slot] * 2.0**63)) << one
        outcomes[slot + slot + one] = outcomes[donor + donor]
        weights[donor] -= 1 - weights[slot]
        front, heavy = front + one, heavy + u64(weights[donor] < 1)
