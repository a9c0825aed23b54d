"""How often the guarantee fails in practice. Exits with an error if it fails too often."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import numba
import numpy as np
import torch
from pyro.distributions import Normal

import tvpyro as tv
from tvpyro.engines.filtered import generator
from tvpyro.engines.filtered.numba_paths import ROUND

from . import densities, instances, oracles, posterior
from .measure import print_table

EPS, DELTA = 0.1, 0.05
BACKENDS = "numba", "torch"
MAX_SCORE = 4.5  # of one hundred standard Normals, one passes this with probability 7e-4


class Family(NamedTuple):
    name: str
    p: Any
    q: Any
    truth: float
    raw: bool = False  # use the plain mean of the draws, which no bound clips


class Shares(NamedTuple):
    outside: float  # of estimates not within eps
    missed: float  # of intervals without the truth
    bias: float  # of the mean estimate, relative


def families() -> Iterator[Family]:
    tables = instances.generic(200), instances.generic(100, 10), instances.generic(20, 200)
    tables += instances.rare(200), instances.lattice(200), instances.generic(200, spread=6)
    for x in *tables, instances.real("wine_gmm_step200_vs_250"):
        yield Family(f"{x.label}, TV {x.truth:.2g}", x.p, x.q, x.truth)
    unit = Normal(torch.zeros(25, dtype=torch.float64), 1.0)
    yield Family("25 shifted Normals", unit, Normal(unit.loc + 0.1, 1.0), oracles.normal_shift(0.5))
    yield Family(
        "25 scaled Normals", unit, Normal(unit.loc, 1.25), oracles.gamma_rates(12.5, 1.25**2)
    )
    x = instances.generic(3000, spread=12)
    yield Family(f"raw draws, {x.label}, TV {x.truth:.4g}", x.p, x.q, x.truth, raw=True)


def sampled(family: Family, backend: str, runs: int) -> Shares:
    p, q, found = tv.as_product(family.p), tv.as_product(family.q), []
    for seed in range(runs):
        options = {"seed": seed, "backend": backend}
        if family.raw:
            mean = tv.filtered_samples(p, q, tv.sample_count(EPS, DELTA), **options).mean().item()
            found.append((mean, mean / (1 + EPS), mean / (1 - EPS)))
        else:
            result = tv.tv_distance(p, q, EPS, DELTA, method="filtered", **options)
            found.append((result.estimate, result.low, result.high))
    estimate, low, high = np.array(found).T / family.truth
    return Shares(
        np.mean(abs(estimate - 1) > EPS), np.mean((low > 1) | (high < 1)), estimate.mean() - 1
    )


@numba.njit
def _fill_rows(states: np.ndarray, words: np.ndarray) -> None:
    for step in range(len(words)):
        generator.fill(states, words[step])


def _words(seed: int, steps: int, lanes: int = 8192) -> np.ndarray:
    words = np.empty((steps, lanes), np.uint64)
    _fill_rows(generator.seeded(np.random.default_rng(seed), lanes), words)
    return words


def _bit_score(a: np.ndarray, b: np.ndarray) -> float:
    """The z-score of agreement between the bits of two arrays of words."""
    differ = np.unpackbits((a ^ b).view(np.uint8))
    return (1 - 2 * differ.mean()) * differ.size**0.5


def _score(a: np.ndarray, b: np.ndarray) -> float:
    return np.corrcoef(a.ravel(), b.ravel())[0, 1] * a.size**0.5


def correlations(steps: int) -> Iterator[tuple[str, float]]:
    """The largest z-score of each kind: in bits, in words as numbers, and in draws of A."""
    words, (p, q) = _words(0, steps), instances.close_tables(70, 2, spread=4)
    block = ROUND
    draws = [tv.filtered_samples(p, q, 2 * block, seed=seed).numpy() for seed in range(4)]
    kinds = {
        "neighbouring lanes": [
            (x[..., :-k], x[..., k:]) for k in (1, 2, 4) for x in (words, draws[0])
        ],
        "blocks of paths": [
            np.hsplit(words, 2),
            np.split(draws[0], 2),
            np.hsplit(draws[1].reshape(-1, 8192), 2),
        ],
        "successive words of a lane": [(words[:-k], words[k:]) for k in (1, 2, 3, 4)],
        "neighbouring seeds": [(words, _words(1, steps)), *zip(draws, draws[1:], strict=False)],
    }
    for kind, pairs in kinds.items():
        scores = [_score(a.astype(float), b.astype(float)) for a, b in pairs]
        scores += [_bit_score(a, b) for a, b in pairs if a.dtype == np.uint64]
        yield kind, max(map(abs, scores))


def main(runs: int) -> bool:
    results = [(x, backend, sampled(x, backend, runs)) for x in families() for backend in BACKENDS]
    print_table(
        f"Sampling: {runs:,} runs each, eps {EPS}, delta {DELTA}",
        ["Instance", "Back end", "Outside eps", "Interval misses", "Bias"],
        (
            [x.name, b, f"{s.outside:.2%}", f"{s.missed:.2%}", f"{s.bias:+.2%}"]
            for x, b, s in results
        ),
    )
    scores = dict(correlations(512))
    rows = ([kind, f"{score:.1f}"] for kind, score in scores.items())
    print_table("The generator", ["Correlation between", "Largest z-score"], rows)
    worst = max(max(shares[:2]) for *_, shares in results)
    others = [densities.calibrate(runs), posterior.calibrate(runs)]
    return all(others) and worst <= DELTA and max(scores.values()) < MAX_SCORE


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.calibration", description=__doc__)
    parser.add_argument("--runs", type=int, default=2000, help="for each family and back end")
    options = parser.parse_args()
    torch.set_num_threads(1)
    sys.exit(0 if main(options.runs) else "The guarantee failed too often.")
