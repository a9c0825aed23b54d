"""One xoshiro256++ generator (Blackman and Vigna) for each path, so that paths fill SIMD lanes."""

import math

import numpy as np

from ...core.compiled import part
from .lanes import LANES, Lanes, load, store

u64 = np.uint64
State = tuple[Lanes, Lanes, Lanes, Lanes]  # or the four words of one path


def seeded(random: np.random.Generator, paths: int) -> np.ndarray:
    """A random state of 256 bits for each path, so that no two streams meet."""
    return random.bit_generator.random_raw((4, paths))


@part
def advance(state: State) -> tuple[Lanes, State]:
    """64 random bits, and the next state."""
    a, b, c, d = state
    word = (((a + d) << u64(23)) | ((a + d) >> u64(41))) + a
    c, d = c ^ a, d ^ b
    return word, (a ^ d, b ^ c, c ^ (b << u64(17)), (d << u64(45)) | (d >> u64(19)))


@part
def load_lanes(states: np.ndarray, first: int) -> State:
    a, b = load(states, (0, first)), load(states, (1, first))
    return a, b, load(states, (2, first)), load(states, (3, first))


@part
def store_lanes(states: np.ndarray, first: int, state: State) -> None:
    for i in range(4):
        store(states, (i, first), state[i])


@part
def next_word(states: np.ndarray, path: int) -> np.uint64:
    word, state = advance((states[0, path], states[1, path], states[2, path], states[3, path]))
    states[0, path], states[1, path], states[2, path], states[3, path] = state
    return word


@part
def fill(states: np.ndarray, words: np.ndarray) -> None:
    for first in range(0, len(words), LANES):
        word, state = advance(load_lanes(states, first))
        store_lanes(states, first, state)
        store(words, first, word)


def _ziggurat() -> np.ndarray:
    """Right ends of 256 layers of equal area under exp(-x^2/2) (Marsaglia and Tsang), then 0."""
    tail = 3.6541528853610088
    area = tail * math.exp(-tail * tail / 2) + math.sqrt(math.pi / 2) * math.erfc(tail / 2**0.5)
    ends = [area / math.exp(-tail * tail / 2), tail]
    while len(ends) < 256:
        ends.append(math.sqrt(-2 * math.log(area / ends[-1] + math.exp(-(ends[-1] ** 2) / 2))))
    return np.array([*ends, 0.0])


ZIGGURAT = _ziggurat()


@part
def _uniform(states: np.ndarray, path: int) -> float:
    return (np.int64(next_word(states, path) >> u64(11)) + 1) * 2.0**-53


@part
def layer_point(word: np.uint64, ends: np.ndarray) -> tuple[float, bool]:
    """A point of a random layer, and whether it is already a standard Normal draw."""
    layer = word & u64(255)
    x = ((np.int64(word) >> 10) + 0.5) * 2.0**-53 * ends[layer]
    return x, abs(x) < ends[layer + u64(1)]


@part
def finish_normal(word: np.uint64, ends: np.ndarray, states: np.ndarray, path: int) -> float:
    """A standard Normal draw that starts from `word`."""
    while True:
        x, accepted = layer_point(word, ends)
        layer = np.int64(word & u64(255))
        if accepted:
            return x
        while layer == 0:
            beyond = -math.log(_uniform(states, path)) / ends[1]
            if -2 * math.log(_uniform(states, path)) > beyond * beyond:
                return math.copysign(ends[1] + beyond, x)
        low, high = math.exp(-(ends[layer] ** 2) / 2), math.exp(-(ends[layer + 1] ** 2) / 2)
        if low + _uniform(states, path) * (high - low) < math.exp(-x * x / 2):
            return x
        word = next_word(states, path)
