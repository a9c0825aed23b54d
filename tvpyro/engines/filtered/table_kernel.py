"""Lines 3-11 for tables: coordinates in the outer loop, and paths in the inner ones."""

from typing import Any

import numpy as np
from numba.cpython.unsafe import numbers
from numba.np.unsafe import ndarray

from ...core.compiled import Int, kernel, part
from .generator import advance, fill, load, store, u64

# numba's annotations give these a first argument that callers do not pass.
trailing_zeros: Any = numbers.trailing_zeros
to_fixed_tuple: Any = ndarray.to_fixed_tuple

NARROW = 10  # up to here, comparing with every cut in SIMD lanes beats an alias table
DIRECT_WIDTH = 32  # wider rows come sorted by bias, for a binary search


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
    bits = 4  # room for NARROW cuts
    while 1 << bits < width:
        bits += 1
    cuts, outcomes = np.empty(1 << bits, u64), np.empty(2 << bits)
    weights, queue = np.empty(1 << bits), np.empty(1 << bits, u64)
    sums = np.empty(4 * width + 4)
    words, near, found = np.empty(paths, u64), np.empty(paths, u64), np.empty(paths, u64)
    drawn, start, gain = np.empty(paths), np.empty(paths), np.empty(paths)
    for i in range(len(mass)):
        m, u = mass[i], bias[i]
        low = high = 0.0
        for c in range(width):
            low, high = min(low, u[c]), max(high, u[c])
        hits = find_between(lean, -high, -low, near)  # elsewhere C is 0
        for k in range(hits):
            start[k] = lean[near[k]]
        if width <= DIRECT_WIDTH:
            _increments_by_sum(m, u, start, gain, hits)  # line 4
        elif hits:
            _increments_by_search(m, u, start, gain, hits, sums, found)
        for k in range(hits):
            total[near[k]] += gain[k]  # line 5
        if width <= NARROW:
            _cut_table(m, u, sign, cuts, outcomes)
            ends, biases = to_fixed_tuple(cuts, NARROW), to_fixed_tuple(outcomes, NARROW)
            _draw_and_observe(ends, biases, states, lean)  # lines 6-11
            continue
        _alias_table(m, u, sign, cuts, outcomes, weights, queue)
        fill(states, words)
        for j in range(paths):  # lines 6-10
            slot = words[j] >> u64(64 - bits)
            drawn[j] = outcomes[slot + slot + u64((words[j] << u64(bits)) >= cuts[slot])]
        for j in range(paths):
            lean[j] = combine(lean[j], drawn[j])  # line 11


@part
def combine(a: float, b: float) -> float:
    """The bias after two independent observations: Bayes's rule."""
    return (a + b) / (1 + a * b)


@part
def find_between(lean: np.ndarray, low: float, high: float, near: np.ndarray) -> Int:
    """List the paths with low < U < high in `near`, and count them. SIMD lanes test 64 at once."""
    count, whole = u64(0), len(lean) // 64 * 64
    for first in range(0, whole, 64):
        inside = u64(0)
        for t in range(64):
            x = lean[u64(first + t)]
            inside |= u64((x > low) & (x < high)) << u64(t)
        while inside:
            near[count] = u64(first) + trailing_zeros(inside)
            count, inside = count + u64(1), inside & (inside - u64(1))
    for j in range(whole, len(lean)):
        near[count] = j
        count += u64((lean[u64(j)] > low) & (lean[u64(j)] < high))
    return np.int64(count)


@part
def _cut_table(
    m: np.ndarray, u: np.ndarray, sign: float, cuts: np.ndarray, outcomes: np.ndarray
) -> None:
    """A word below cuts[c], and below no earlier cut, gives bias outcomes[c].

    The likeliest class comes last and takes what is left, so a class of chance 0 is never drawn.
    """
    likeliest = 0
    for c in range(len(m)):
        if m[c] * (1 + sign * u[c]) > m[likeliest] * (1 + sign * u[likeliest]):
            likeliest = c
    cut = u64(0)
    for c in range(NARROW):
        outcomes[c] = u[likeliest]
        if c < len(m) - 1:
            other = c + (c >= likeliest)
            cut += u64(np.int64(m[other] * (1 + sign * u[other]) * 2.0**63)) << u64(1)
            outcomes[c] = u[other]
        cuts[c] = cut


@part
def _draw_and_observe(
    cuts: tuple[np.uint64, ...], outcomes: tuple[float, ...], states: np.ndarray, lean: np.ndarray
) -> None:
    """Tuples have a fixed length, so the compiler unrolls the classes and vectorises the paths."""
    for j in range(len(lean)):
        word, state = advance(load(states, j))
        store(states, j, state)
        drawn = outcomes[0]
        for c in range(len(cuts) - 1):
            drawn = outcomes[c + 1] if word >= cuts[c] else drawn
        lean[j] = combine(lean[j], drawn)


@part
def _increments_by_sum(
    m: np.ndarray, u: np.ndarray, start: np.ndarray, gain: np.ndarray, hits: Int
) -> None:
    for k in range(hits):
        gain[k] = 0.0
    for c in range(len(m)):
        weight, offset = 2 * m[c], u[c]
        for k in range(hits):
            beyond = start[k] + offset if start[k] < 0 else -(start[k] + offset)
            gain[k] += weight * beyond if beyond > 0 else 0.0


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
