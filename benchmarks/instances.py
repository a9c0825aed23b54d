"""Pairs of tables to measure on, each with its true distance."""

from __future__ import annotations

import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from . import oracles
from .baselines import fourier

CASES = Path(__file__).parent / "cases"
REFERENCE = json.loads((CASES / "reference.json").read_text())


@dataclass(frozen=True)
class Instance:
    name: str
    p: np.ndarray
    q: np.ndarray
    truth: float
    shrunk: Callable[[int], Instance]  # its like with fewer coordinates, to extrapolate from

    @property
    def label(self) -> str:
        return "{}, {:,} × {:,}".format(self.name, *self.p.shape)


def close_tables(n: int, classes: int, seed: int = 0, spread: float = 0.75) -> tuple:
    """Random logits, and the same moved by spread/sqrt(n)."""
    random = np.random.default_rng(seed)
    logits = random.normal(size=(n, classes))
    moved = logits + random.normal(size=(n, classes)) * spread / n**0.5
    return tuple(np.exp(x) / np.exp(x).sum(1, keepdims=True) for x in (logits, moved))


def case(name: str) -> tuple[np.ndarray, np.ndarray]:
    with np.load(CASES / f"{name}.npz") as file:
        return file["p"], file["q"]


def coins(heads: np.ndarray) -> np.ndarray:
    return np.stack([1 - heads, heads], 1)


def generic(n: int, classes: int = 2, spread: float = 0.75, name: str = "generic") -> Instance:
    p, q = close_tables(n, classes, spread=spread)
    truth = oracles.enumerated(p, q) if classes**n <= 2**30 else fourier(p, q)
    return Instance(name, p, q, truth, lambda m: generic(m, classes, spread, name))


def saturated(n: int) -> Instance:
    """A distance of about 0.999."""
    return generic(n, spread=12, name="saturated")


def rare(n: int) -> Instance:
    """Events whose chances add up to about 1e-6, against the same about twice as often."""
    heads, more = np.random.default_rng(0).uniform(0.5, 1.5, (2, n))
    p, q = coins(heads * 1e-6 / n), coins(heads * (1 + more) * 1e-6 / n)
    return Instance("rare", p, q, oracles.no_event(p, q), rare)


def lattice(n: int) -> Instance:
    heads = 0.3, 0.3 + 0.3 / n**0.5
    p, q = (coins(np.full(n, x)) for x in heads)
    return Instance("lattice", p, q, oracles.equal_coins(n, *heads), lattice)


def real(name: str, n: int | None = None) -> Instance:
    """A fitted pair, or its first n coordinates, whose distance is unknown."""
    p, q = (x[:n] / x[:n].sum(1, keepdims=True, dtype=float) for x in case(name))
    truth = (REFERENCE[name]["tv_low"] + REFERENCE[name]["tv_high"]) / 2
    return Instance(name, p, q, truth if n is None else np.nan, lambda m: real(name, m))


def extreme_tables(seed: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Tables with zeros, repeated rows, masses down to 1e-150 and changes to 1e-15; and eps."""
    random = np.random.default_rng(seed)
    classes = random.choice([2, 2, 2, 3, 4, 6, 30])
    n = random.integers(2, 15 // math.log2(classes), endpoint=True)
    shape = 2, n, classes
    depth = random.choice([1, 10, 150]) * random.random(shape) * (random.random(shape) < 0.3)
    weights = random.random(shape) * 10**-depth * (random.random(shape) > random.choice([0, 0.1]))
    weights[weights.sum(2) == 0] = 1
    p, other = weights / weights.sum(2, keepdims=True)
    change = 10 ** -(random.choice([0, 1, 7]) + random.choice([0.5, 2, 8]) * random.random((n, 1)))
    rows = np.sort(random.integers(random.choice([1, 3]), size=n) % n)
    rows = rows if random.random() < 0.2 else np.arange(n)
    return p[rows], (p + change * (other - p))[rows], 0.3 * 10 ** (-4.4 * random.random() ** 3)
