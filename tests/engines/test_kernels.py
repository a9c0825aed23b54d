"""The compiled kernels path by path, against a walk in numpy that skips no increment."""

import numpy as np
import pytest
from truth import close_tables

from tvpyro.engines.filtered import coin_kernel, generator, narrow_kernel

PATHS = 320
advance = generator.advance.py_func


def tossed(own, state):
    """Classes as coins × paths. A set bit says that the uniform and the chance differ there."""
    for row in range(0, len(own), coin_kernel.TILE):
        chances = own[row : row + coin_kernel.TILE]
        is_rare = np.zeros((coin_kernel.TILE, PATHS), bool)
        is_open = ~is_rare
        for b in range(64):
            word, after = advance(state)
            state = np.where(is_open.any(0) | (b < coin_kernel.ROUNDS), after, state)
            differs = word >> np.arange(coin_kernel.TILE, dtype=np.uint64)[:, None] & 1 == 1
            digit = np.resize(np.floor(chances.min(1) * 2.0 ** (b + 1)) % 2 == 1, len(differs))
            is_rare |= is_open & differs & digit[:, None]
            is_open &= ~differs
        yield from is_rare[: len(chances)] ^ (chances[:, 1:] >= chances[:, :1])


def cut(own, state):
    for chances in own:
        word, state = advance(state)
        order = np.argsort(chances == chances.max(), kind="stable")
        uniform = (word ^ np.uint64(2**63)) / 2.0**64
        yield order[np.searchsorted(chances[order].cumsum()[:-1], uniform, "right")]


@pytest.mark.parametrize("sign", [1.0, -1.0])
@pytest.mark.parametrize("scale, zeros", [(1e-250, False), (0.1, False), (1, False), (1, True)])
@pytest.mark.parametrize("classes", [2, 3, 10, narrow_kernel.WIDTH])
def test_every_path_collects_every_increment(classes, scale, zeros, sign):
    p, q = close_tables(200, classes, spread=8)
    if zeros:
        p[70, 0] = q[71, 1] = q[130, 0] = p[5, 1] = q[5, 1] = 0
        p, q = (x / x.sum(1, keepdims=True) for x in (p, q))
    mass, bias = (p + q) / 2, scale * (p - q) / np.maximum(p + q, 1e-300)
    states = generator.seeded(np.random.default_rng(0), PATHS)
    kernel, draw = (coin_kernel, tossed) if classes == 2 else (narrow_kernel, cut)

    lean, total = np.zeros((2, PATHS))
    for m, u, drawn in zip(mass, bias, draw(mass * (1 + sign * bias), states), strict=True):
        total += 2 * m @ np.maximum(np.where(lean < 0, 1, -1) * (lean + u[:, None]), 0)
        lean = (lean + u[drawn.astype(int)]) / (1 + lean * u[drawn.astype(int)])

    found = np.zeros((2, PATHS))
    kernel.walk(mass, bias, sign, states, *found)
    assert found[0] == pytest.approx(lean, rel=1e-9, abs=1e-13 * scale)
    assert found[1] == pytest.approx(total, rel=1e-9, abs=1e-14 * scale)
