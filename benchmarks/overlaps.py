"""Products that are far apart, with ln(1 - TV) from a statistic of one dimension or by enumeration.

python -m benchmarks.overlaps --runs 300
"""

from __future__ import annotations

import argparse
import math
import time
import warnings
from collections.abc import Callable
from typing import Any

import mpmath as mp
import numpy as np
import pyro.distributions as dist
import torch
from scipy import special

import tvpyro as tv
from tvpyro.api.pairs import read_pair
from tvpyro.core.request import Request
from tvpyro.engines.overlap.evaluation import Part
from tvpyro.engines.overlap.inversion import Inversion, Rule
from tvpyro.engines.spectral.evaluation import Budget

from .closed_forms import Case, Random, _beta_cdf, _both, _length, _short, _sizes


def _far(random: Random, natural: float, most: float = math.inf) -> float:
    """A step of few bits, from a third of a deviation to a hundred."""
    return round(_short(min(natural * 10 ** random.uniform(-0.5, 2), most)) * 2**32) / 2**32


def _gamma_tail(shape: Any, x: Any, upper: bool) -> Any:
    """By quadrature outward from x, where series would take long or cancel."""
    scale = 1 / (abs(x - shape) + mp.sqrt(x)) * (1 if upper else -1)
    if (x < shape) == upper:
        return 1 - _gamma_tail(shape, x, not upper)
    area = mp.quad(
        lambda u: mp.exp(shape * u * scale - x * mp.expm1(min(u * scale, 99))),
        [0, 2, 8, 32, 128, 1024],
        method="gauss-legendre",
        maxdegree=4,
    )
    return area * abs(scale) * mp.exp(shape * mp.log(x) - x - mp.loggamma(shape))


def _rates(shape: Any, ratio: Any) -> Any:
    """Gamma(shape, 1) against Gamma(shape, ratio), for a ratio above 1."""
    shape, ratio = mp.mpf(shape), mp.mpf(ratio)
    crossing = shape * mp.log(ratio) / (ratio - 1)
    return _gamma_tail(shape, crossing, False) + _gamma_tail(shape, crossing * ratio, True)


def normals(random: Random) -> Case:
    n = _length(random)
    scale, loc, step = _sizes(random, n, 20), _short(random.normal(size=n)), _far(random, n**-0.5)
    if random.random() < 0.5:
        truth = _rates(n / 2, mp.mpf(1 + step) ** 2)
        return *_both(dist.Normal, (loc, scale), (loc, scale * (1 + step))), truth
    moved = loc + scale * step * random.standard_t(3, n)
    length = mp.mpf(math.hypot(*((moved - loc) / scale)))
    return *_both(dist.Normal, (loc, scale), (moved, scale)), mp.erfc(length / mp.sqrt(8))


def gammas(random: Random) -> Case:
    if random.random() < 0.5:
        n = _length(random)
        shape = _sizes(random, n, 5) * 2.0 ** random.choice([-4, -2, 0, 10, 22])
        rate, step = _sizes(random, n, 20), _far(random, shape.sum() ** -0.5)
        truth = _rates(shape.sum(), 1 + mp.mpf(step))
        return *_both(dist.Gamma, (shape, rate), (shape, rate * (1 + step))), truth
    # By Gauss's multiplication formula, the product of these is a power of one Gamma variable.
    n = 2 ** int(random.integers(0, 12))
    least, rate = _sizes(random, 1, 6)[0] * 2.0 ** random.choice([-3, 22]), _sizes(random, n, 20)
    shape, step = least + np.arange(n) / n, _far(random, (least / n) ** 0.5)
    a, b = mp.mpf(n * least), mp.mpf(n * (least + step))
    crossing = mp.exp((mp.loggamma(b) - mp.loggamma(a)) / (b - a))
    truth = _gamma_tail(a, crossing, True) + _gamma_tail(b, crossing, False)
    return *_both(dist.Gamma, (shape, rate), (shape + step, rate)), truth


def dirichlets(random: Random) -> Case:
    """With these first concentrations, the product of the first shares is one Beta variable."""
    n, classes = _length(random, 2), int(random.choice([1, 1, 3, 20, 100]))
    rest = _short(_sizes(random, n * classes, 4).reshape(n, classes) / (n * classes) ** 0.7, 6)
    least, sums = _sizes(random, 1, 4)[0], rest.sum(1)
    step = _far(random, (least * (1 + least / sums.sum())) ** 0.5, 300)
    a, b, total = mp.mpf(least), mp.mpf(least + step), mp.mpf(sums.sum())
    crossing = (mp.beta(b, total) / mp.beta(a, total)) ** (1 / (b - a))
    truth = _beta_cdf(total, a, 1 - crossing) + _beta_cdf(b, total, crossing)
    firsts = [least + x + np.cumsum(sums) - sums for x in (0, step)]
    if classes == 1:
        return *_both(dist.Beta, *((x, sums) for x in firsts)), truth
    return *_both(dist.Dirichlet, *((np.c_[rest, x][:, ::-1].copy(),) for x in firsts)), truth


def poissons(random: Random) -> Case:
    n = _length(random)
    rate = _sizes(random, n, 6) / 2.0 ** random.integers(0, 12)
    total, step = mp.mpf(rate.sum()), _far(random, rate.sum() ** -0.5)
    first = mp.floor(total * step / mp.log1p(step)) + 1  # the least count that favours q
    truth = _gamma_tail(first, total, False) + _gamma_tail(first, total * (1 + step), True)
    return *_both(dist.Poisson, (rate,), (rate * (1 + step),)), truth


def trials(random: Random) -> Case:
    """Binomials or NegativeBinomials, whose sum is one again."""
    n, logit = _length(random, 2.5), _short(random.normal())
    counts = random.integers(2, 12, n) * 1.0
    total, step = mp.mpf(counts.sum()), _far(random, counts.sum() ** -0.5, 3)
    a, b = (1 / (1 + mp.exp(-x)) for x in (logit, logit + step))
    is_binomial = random.random() < 0.5
    first = mp.floor(total * mp.log((1 - a) / (1 - b)) / (step if is_binomial else mp.log(b / a)))
    rest = total - first if is_binomial else total
    truth = _beta_cdf(first + 1, rest, a) + _beta_cdf(rest, first + 1, 1 - b)
    law = dist.Binomial if is_binomial else dist.NegativeBinomial
    return *_both(lambda k, x: law(k, logits=x), (counts, logit), (counts, logit + step)), truth


def lattices(random: Random) -> Case:
    """Unequal coins whose logits all move by one step, so that |F| comes back up."""
    n = _length(random, 3.3)
    logits = np.round((random.normal(size=n) * random.uniform(0, 3) - random.exponential()) * 256)
    logits, step = logits / 256, _far(random, n**-0.5, 20)
    law = np.zeros(1)
    for x in logits:
        law = np.logaddexp(np.r_[law, -np.inf], np.r_[-np.inf, law + x]) - np.logaddexp(0, x)
    offset = math.fsum(np.logaddexp(0, logits + step) - np.logaddexp(0, logits))
    truth = mp.exp(special.logsumexp(law + np.minimum(np.arange(n + 1) * step - offset, 0)))
    return *_both(lambda x: dist.Bernoulli(logits=x), (logits,), (logits + step,)), truth


def mixtures(random: Random) -> Case:
    """Tables with zeros and wide gaps, and one shifted Normal, which rules out enumeration."""
    n, width, shift = random.integers(1, 6), random.integers(2, 5), 10 ** random.uniform(-1, 1.5)
    logits = random.normal(size=(2, n, width)) * 10 ** random.uniform(-1, 1.3, size=(2, n, 1))
    logits[..., 1:][random.random((2, n, width - 1)) < 0.2] = -np.inf
    p, q = np.zeros((2, 1))
    for a, b in special.log_softmax(logits, -1).swapaxes(0, 1):
        p, q = np.add.outer(p, a).ravel(), np.add.outer(q, b).ravel()
    p, q = (x[np.isfinite(p + q)] for x in (p, q))
    errors = [x + special.log_ndtr((y - x) / shift - shift / 2) for x, y in ((p, q), (q, p))]
    sides = [
        [dist.Categorical(logits=torch.tensor(x)), dist.Normal(torch.tensor(loc).double(), 1.0)]
        for x, loc in zip(logits, np.array([0.0, shift]), strict=True)
    ]
    return sides[0], sides[1], mp.exp(special.logsumexp(errors))


FAMILIES = normals, gammas, dirichlets, poissons, trials, lattices, mixtures


def case(family: Callable[[Random], Case], seed: int) -> tuple[Any, Any, float, float]:
    """p, q, their ln(1 - TV) and an eps, with the sides in a random order."""
    random = np.random.default_rng(seed)
    with mp.workdps(40):
        p, q, truth = family(random)
        log = float(mp.log(truth))
    sides = (p, q) if random.random() < 0.5 else (q, p)
    return *sides, log, 0.2 * 10 ** (-3 * random.random() ** 2)


def forced(p: Any, q: Any, seed: int) -> tuple[float, float]:
    """The bounds from a random tilt, blur, period, count and tolerance, mostly poor ones."""
    random = np.random.default_rng(seed)
    pair = read_pair(p, q, Request())[0]
    parts, budget = [Part(*x) for x in pair.overlap_sources()], Budget(math.inf, lambda _: None)
    with np.errstate(all="ignore"):
        k = Inversion(parts, budget)
        logit = special.logit(k.s) + random.normal() * 4 / k.deviation
        k = Inversion(parts, budget, float(special.expit(logit)))
        blur, period, reach, room = 10 ** random.uniform([-1.3, -0.3, -0.5, -5], [0.3, 1, 1, -1])
        count = min(math.ceil(reach * period * k.deviation / (2 * math.pi * blur)), 2000)
        low, high, _ = k.bounds(Rule(blur, period * k.deviation, count), room * k.guess())
        low, high = k.log_z + np.log([max(low, 0.0), high])
        slack = k.line.allowance + k.error
        return max(low, k.jensen()) - slack, min(high, k.chernoff()) + slack


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300)
    runs = parser.parse_args().runs
    warnings.filterwarnings("ignore", "log_overlap cannot reach")
    for family in FAMILIES:
        missed, short, start = [], [], time.process_time()
        for seed in range(runs):
            p, q, truth, eps = case(family, seed)
            result = tv.log_overlap(p, q, eps)
            for low, high in ((result.low, result.high), forced(p, q, seed)):
                missed += [seed] * (not low - 1e-11 <= truth <= high + 1e-11)
            short += [seed] * (result.eps > eps)
        seconds = time.process_time() - start
        print(
            f"{family.__name__}: missed {missed}, short of eps {short}, {seconds:.0f} s", flush=True
        )


if __name__ == "__main__":
    main()
