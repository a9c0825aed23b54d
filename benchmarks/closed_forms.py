"""Random products of any length whose overlap is known, because one statistic says it all.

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
from scipy import special

Case = tuple[Any, Any, Any]  # p, q and their overlap, 1 - TV
Random = np.random.Generator


def _short(x: Any, bits: int = 12) -> Any:
    mantissa, exponent = np.frexp(x)
    return np.ldexp(np.round(mantissa * 2**bits), exponent - bits)


def _sizes(random: Random, n: int, octaves: float) -> np.ndarray:
    return _short(2 ** (random.uniform(0, octaves) * random.uniform(-1, 1, n)))


def _step(random: Random, far: bool, natural: float, most: float = math.inf) -> float:
    """A relative change: mostly for a distance near 0.2, and sometimes for a tiny or a huge one.

    A far one goes from a third of the natural size to a hundred times it, or to `most`.
    """
    if far:
        return round(_short(min(natural * 10 ** random.uniform(-0.5, 2), most)) * 2**32) / 2**32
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


def gamma_tail(shape: Any, x: Any, upper: bool) -> Any:
    """Away from the middle, by quadrature outward from x: a series would take long or cancel."""
    if shape < 1e7 and abs(x - shape) < 3 + 3 * mp.sqrt(shape):
        return 1 - _gamma_cdf(shape, x) if upper else _gamma_cdf(shape, x)
    if (x < shape) == upper:
        return 1 - gamma_tail(shape, x, not upper)
    scale = 1 / (abs(x - shape) + mp.sqrt(x)) * (1 if upper else -1)
    area = mp.quad(
        lambda u: mp.exp(shape * u * scale - x * mp.expm1(min(u * scale, 99))),
        [0, 2, 8, 32, 128, 1024],
        method="gauss-legendre",
        maxdegree=4,
    )
    return area * abs(scale) * mp.exp(shape * mp.log(x) - x - mp.loggamma(shape))


def rates(shape: Any, ratio: Any) -> Any:
    """The overlap of Gamma(shape, 1) and Gamma(shape, ratio), for a ratio above 1."""
    shape, ratio = mp.mpf(shape), mp.mpf(ratio)
    crossing = shape * mp.log(ratio) / (ratio - 1)
    return gamma_tail(shape, crossing, False) + gamma_tail(shape, crossing * ratio, True)


def normals(random: Random, far: bool) -> Case:
    n = _length(random)
    scale, loc = _sizes(random, n, 20), _short(random.normal(size=n))
    step = _step(random, far, n**-0.5)
    if random.random() < 0.5:
        truth = rates(n / 2, mp.mpf(1 + step) ** 2)
        return *_both(dist.Normal, (loc, scale), (loc, scale * (1 + step))), truth
    moved = loc + scale * step * random.standard_t(3, n)
    rows = zip(loc.tolist(), moved.tolist(), scale.tolist(), strict=True)
    length = mp.norm([mp.fsub(a, b) / c for a, b, c in rows])
    return *_both(dist.Normal, (loc, scale), (moved, scale)), mp.erfc(length / mp.sqrt(8))


def gammas(random: Random, far: bool) -> Case:
    if random.random() < 0.5:
        n = _length(random)
        shape = _sizes(random, n, 5) * 2.0 ** (random.choice([-4, -2, 0, 10, 22]) if far else -2)
        rate, step = _sizes(random, n, 20), _step(random, far, shape.sum() ** -0.5)
        truth = rates(shape.sum(), 1 + mp.mpf(step))
        return *_both(dist.Gamma, (shape, rate), (shape, rate * (1 + step))), truth
    # By Gauss's multiplication formula, the product of these is a power of one Gamma variable.
    n = 2 ** int(random.integers(0 if far else 1, 12))
    least = _sizes(random, 1, 6)[0] * 2.0 ** (random.choice([-3, 22]) if far else -3)
    shape, rate = least + np.arange(n) / n, _sizes(random, n, 20)
    step = _step(random, far, (least / n) ** 0.5)
    a, b = mp.mpf(n * least), mp.mpf(n * (least + step))
    crossing = mp.exp((mp.loggamma(b) - mp.loggamma(a)) / (b - a))
    truth = gamma_tail(a, crossing, True) + gamma_tail(b, crossing, False)
    return *_both(dist.Gamma, (shape, rate), (shape + step, rate)), truth


def _chain(random: Random, far: bool, b: np.ndarray) -> tuple[np.ndarray, float, Any]:
    """First shapes with which a product of Betas is one Beta, a change of all, and the overlap."""
    least = _sizes(random, 1, 4 if far else 6)[0]
    step = _step(random, far, (least * (1 + least / b.sum())) ** 0.5, 300)
    a, moved, total = mp.mpf(least), mp.mpf(least + step), mp.mpf(b.sum())
    crossing = (mp.beta(moved, total) / mp.beta(a, total)) ** (1 / (moved - a))
    truth = _beta_cdf(total, a, 1 - crossing) + _beta_cdf(moved, total, crossing)
    return least + np.cumsum(b) - b, step, truth


def betas(random: Random, far: bool) -> Case:
    n = _length(random, 3.3)
    b = _short(_sizes(random, n, 4) / n ** random.uniform(0.5, 1), 6)
    a, step, truth = _chain(random, far, b)
    return *_both(dist.Beta, (a, b), (a + step, b)), truth


def dirichlets(random: Random, far: bool) -> Case:
    n = _length(random, 2 if far else 2.5)
    classes = int(random.choice([3, 20, 100]) if far else random.integers(2, 30))
    rest = _short(_sizes(random, n * classes, 4).reshape(n, classes) / (n * classes) ** 0.7, 6)
    a, step, truth = _chain(random, far, rest.sum(1))
    return *_both(dist.Dirichlet, *((np.c_[x, rest],) for x in (a, a + step))), truth


def poissons(random: Random, far: bool) -> Case:
    n = _length(random)
    rate = _sizes(random, n, 6) / 2.0 ** random.integers(0, 12)
    total, step = mp.mpf(rate.sum()), _step(random, far, rate.sum() ** -0.5)
    first = mp.floor(total * step / mp.log1p(step)) + 1  # the least count that favours q
    truth = gamma_tail(first, total, False) + gamma_tail(first, total * (1 + step), True)
    return *_both(dist.Poisson, (rate,), (rate * (1 + step),)), truth


def binomials(random: Random, far: bool) -> Case:
    n = _length(random, 3)
    trials, logit = random.integers(2, 12, n) * 1.0, _short(random.normal() * 2)
    total, step = mp.mpf(trials.sum()), _step(random, far, trials.sum() ** -0.5, 3)
    a, b = (1 / (1 + mp.exp(-x)) for x in (logit, logit + step))
    first = mp.floor(total * mp.log((1 - a) / (1 - b)) / step) + 1
    truth = _beta_cdf(first, total - first + 1, a) + _beta_cdf(total - first + 1, first, 1 - b)
    sides = (trials, logit), (trials, logit + step)
    return *_both(lambda k, x: dist.Binomial(k, logits=x), *sides), truth


def negative_binomials(random: Random, far: bool) -> Case:
    n = _length(random, 3)
    counts, logit = _sizes(random, n, 3), _short(random.normal())
    total, step = mp.mpf(counts.sum()), min(_step(random, far, counts.sum() ** -0.5), 2.0)
    a, b = (1 / (1 + mp.exp(-x)) for x in (logit, logit + step))
    first = mp.floor(total * mp.log((1 - a) / (1 - b)) / mp.log(b / a)) + 1
    truth = _beta_cdf(first, total, a) + _beta_cdf(total, first, 1 - b)
    sides = (counts, logit), (counts, logit + step)
    return *_both(lambda k, x: dist.NegativeBinomial(k, logits=x), *sides), truth


def lattices(random: Random, far: bool) -> Case:
    """Unequal coins whose logits all move by one step, so that |F| comes back up."""
    n = _length(random, 3.3 if far else 3.5)
    logits = np.round((random.normal(size=n) * random.uniform(0, 3) - random.exponential()) * 256)
    logits, step = logits / 256, _step(random, far, n**-0.5, 20)
    offset = math.fsum(np.log1p(math.expm1(step) / (1 + np.exp(-logits))))
    log_ratio = np.minimum(np.arange(n + 1) * step - offset, 0)  # by the number of heads
    if far:  # the sum that keeps the overlap's digits, or else the one that keeps the distance's
        law = np.zeros(1)
        for x in logits:
            law = np.logaddexp(np.r_[law, -np.inf], np.r_[-np.inf, law + x]) - np.logaddexp(0, x)
        truth = mp.exp(special.logsumexp(law + log_ratio))
    else:
        law = np.ones(1)
        for x in logits:
            law = np.convolve(law, [1 / (1 + np.exp(x)), 1 / (1 + np.exp(-x))])
        truth = 1 + mp.mpf(law @ np.expm1(log_ratio))
    return *_both(lambda x: dist.Bernoulli(logits=x), (logits,), (logits + step,)), truth


FAMILIES = normals, gammas, betas, dirichlets, poissons, binomials, negative_binomials, lattices


def case(
    family: Callable[[Random, bool], Case], seed: int, far: bool = False
) -> tuple[Any, Any, float, float]:
    """p and q in a random order, their distance or if `far` their ln(1 - TV), and an eps."""
    random = np.random.default_rng(seed)
    with mp.workdps(40):
        p, q, overlap = family(random, far)
        truth = float(mp.log(overlap) if far else 1 - overlap)
    sides = (p, q) if random.random() < 0.5 else (q, p)
    return *sides, truth, 0.2 * 10 ** (-(3 if far else 4.5) * random.random() ** 2)
