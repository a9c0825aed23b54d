"""Random products of any length whose distance is known, because one statistic says it all.

Parameters have few bits, so that the products and sums that define them are exact in float64.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import mpmath as mp
import numpy as np
import pyro.distributions as dist
import torch

Case = tuple[Any, Any, Any]  # p, q and their distance
Random = np.random.Generator


def _short(x: Any, bits: int = 12) -> Any:
    mantissa, exponent = np.frexp(x)
    return np.ldexp(np.round(mantissa * 2**bits), exponent - bits)


def _sizes(random: Random, n: int, octaves: float) -> np.ndarray:
    return _short(2 ** (random.uniform(0, octaves) * random.uniform(-1, 1, n)))


def _step(random: Random, natural: float) -> float:
    """A relative change: mostly for a distance near 0.2, and sometimes for a tiny or a huge one."""
    size = natural * 10 ** random.choice([random.uniform(-1.5, 1), random.uniform(-8, 1.5)])
    return max(float(np.round(min(size, 30) * 2**32)), 1) / 2**32


def _length(random: Random, most: float = 3.7) -> int:
    return int(2 * 10 ** random.uniform(0, most - 0.3))


def _both(family: Callable[..., Any], p: tuple, q: tuple) -> tuple[Any, Any]:
    return tuple(family(*(torch.tensor(x, dtype=torch.float64) for x in xs)) for xs in (p, q))


def _gamma_cdf(shape: Any, x: Any) -> Any:
    series = mp.hyp1f1(1, shape + 1, x, maxterms=10**6)
    return series * mp.exp(shape * mp.log(x) - x - mp.loggamma(shape + 1))


def _beta_cdf(a: Any, b: Any, x: Any) -> Any:
    if x > (a + 1) / (a + b + 2):
        return 1 - _beta_cdf(b, a, 1 - x)
    term = total = mp.mpf(1)
    k = 0
    while term > total * mp.eps:
        term *= x * (a + b + k) / (a + 1 + k)
        total, k = total + term, k + 1
    return total * x**a * (1 - x) ** b / (a * mp.beta(a, b))


def _rates(shape: Any, ratio: Any) -> Any:
    """Gamma(shape, 1) against Gamma(shape, ratio), whose densities cross once."""
    shape, ratio = mp.mpf(shape), mp.mpf(ratio)
    crossing = shape * mp.log(ratio) / (ratio - 1)
    return _gamma_cdf(shape, crossing * ratio) - _gamma_cdf(shape, crossing)


def normals(random: Random) -> Case:
    n = _length(random)
    scale, loc, step = _sizes(random, n, 20), _short(random.normal(size=n)), _step(random, n**-0.5)
    if random.random() < 0.5:
        truth = _rates(n / 2, mp.mpf(1 + step) ** 2)
        return *_both(dist.Normal, (loc, scale), (loc, scale * (1 + step))), truth
    moved = loc + scale * step * random.standard_t(3, n)
    rows = zip(loc.tolist(), moved.tolist(), scale.tolist(), strict=True)
    length = mp.norm([mp.fsub(a, b) / c for a, b, c in rows])
    return *_both(dist.Normal, (loc, scale), (moved, scale)), mp.erf(length / mp.sqrt(8))


def gammas(random: Random) -> Case:
    if random.random() < 0.5:
        n = _length(random)
        shape, rate = _sizes(random, n, 5) / 4, _sizes(random, n, 20)
        step = _step(random, shape.sum() ** -0.5)
        truth = _rates(shape.sum(), 1 + step)
        return *_both(dist.Gamma, (shape, rate), (shape, rate * (1 + step))), truth
    # By Gauss's multiplication formula, the product of these is a power of one Gamma variable.
    n = 2 ** int(random.integers(1, 12))
    least, rate = _sizes(random, 1, 6)[0] / 8, _sizes(random, n, 20)
    shape, step = least + np.arange(n) / n, _step(random, (least / n) ** 0.5)
    a, b = mp.mpf(n * least), mp.mpf(n * (least + step))
    crossing = mp.exp((mp.loggamma(b) - mp.loggamma(a)) / (b - a))
    truth = _gamma_cdf(a, crossing) - _gamma_cdf(b, crossing)
    return *_both(dist.Gamma, (shape, rate), (shape + step, rate)), truth


def _chain(random: Random, b: np.ndarray) -> tuple[np.ndarray, float, Any]:
    """First shapes with which the product of Betas is one Beta, a change of all, and its TV."""
    least = _sizes(random, 1, 6)[0]
    step = _step(random, (least * (1 + least / b.sum())) ** 0.5)
    a, moved, total = mp.mpf(least), mp.mpf(least + step), mp.mpf(b.sum())
    crossing = (mp.beta(moved, total) / mp.beta(a, total)) ** (1 / (moved - a))
    truth = _beta_cdf(a, total, crossing) - _beta_cdf(moved, total, crossing)
    return least + np.cumsum(b) - b, step, truth


def betas(random: Random) -> Case:
    n = _length(random, 3.3)
    b = _short(_sizes(random, n, 4) / n ** random.uniform(0.5, 1), 6)
    a, step, truth = _chain(random, b)
    return *_both(dist.Beta, (a, b), (a + step, b)), truth


def dirichlets(random: Random) -> Case:
    n, classes = _length(random, 2.5), int(random.integers(2, 30))
    rest = _short(_sizes(random, n * classes, 4).reshape(n, classes) / (n * classes) ** 0.7, 6)
    a, step, truth = _chain(random, rest.sum(1))
    return *_both(dist.Dirichlet, *((np.c_[x, rest],) for x in (a, a + step))), truth


def poissons(random: Random) -> Case:
    n = _length(random)
    rate = _sizes(random, n, 6) / 2.0 ** random.integers(0, 12)
    total, step = mp.mpf(rate.sum()), _step(random, rate.sum() ** -0.5)
    first = mp.floor(total * step / mp.log1p(step)) + 1  # the least count that favours q
    truth = _gamma_cdf(first, total * (1 + step)) - _gamma_cdf(first, total)
    return *_both(dist.Poisson, (rate,), (rate * (1 + step),)), truth


def binomials(random: Random) -> Case:
    n = _length(random, 3)
    trials, logit = random.integers(2, 12, n) * 1.0, _short(random.normal() * 2)
    total, step = mp.mpf(trials.sum()), _step(random, trials.sum() ** -0.5)
    a, b = (1 / (1 + mp.exp(-x)) for x in (logit, logit + step))
    first = mp.floor(total * mp.log((1 - a) / (1 - b)) / step) + 1
    truth = _beta_cdf(first, total - first + 1, b) - _beta_cdf(first, total - first + 1, a)
    sides = (trials, logit), (trials, logit + step)
    return *_both(lambda k, x: dist.Binomial(k, logits=x), *sides), truth


def negative_binomials(random: Random) -> Case:
    n = _length(random, 3)
    counts, logit = _sizes(random, n, 3), _short(random.normal())
    total, step = mp.mpf(counts.sum()), min(_step(random, counts.sum() ** -0.5), 2.0)
    a, b = (1 / (1 + mp.exp(-x)) for x in (logit, logit + step))
    first = mp.floor(total * mp.log((1 - a) / (1 - b)) / mp.log(b / a)) + 1
    truth = _beta_cdf(first, total, b) - _beta_cdf(first, total, a)
    sides = (counts, logit), (counts, logit + step)
    return *_both(lambda k, x: dist.NegativeBinomial(k, logits=x), *sides), truth


def lattices(random: Random) -> Case:
    """Unequal coins whose logits all move by one step, so that |F| comes back up."""
    n = _length(random, 3.5)
    logits = np.round((random.normal(size=n) * random.uniform(0, 3) - random.exponential()) * 256)
    logits, step = logits / 256, _step(random, n**-0.5)
    law = np.ones(1)
    for x in logits:
        law = np.convolve(law, [1 / (1 + np.exp(x)), 1 / (1 + np.exp(-x))])
    offset = math.fsum(np.log1p(math.expm1(step) / (1 + np.exp(-logits))))
    fewer = np.arange(min(int(offset / step), n) + 1)  # the numbers of heads that favour p
    truth = -law[fewer] @ np.expm1(fewer * step - offset)
    return *_both(lambda x: dist.Bernoulli(logits=x), (logits,), (logits + step,)), truth


FAMILIES = normals, gammas, betas, dirichlets, poissons, binomials, negative_binomials, lattices


def case(family: Callable[[Random], Case], seed: int) -> tuple[Any, Any, float, float]:
    """p, q, their distance and an eps, with the sides in a random order."""
    random = np.random.default_rng(seed)
    with mp.workdps(40):
        p, q, truth = family(random)
    sides = (p, q) if random.random() < 0.5 else (q, p)
    return *sides, float(truth), 0.2 * 10 ** (-4.5 * random.random() ** 2)
