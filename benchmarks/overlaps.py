"""Products that are far apart, with ln(1 - TV) from a statistic of one dimension or by enumeration.

python -m benchmarks.overlaps --runs 300
"""

from __future__ import annotations

import argparse
import math
import time
import warnings
from typing import Any

import mpmath as mp
import numpy as np
import pyro.distributions as dist
import torch
from scipy import special

import tvpyro as tv
from tvpyro.api.pairs import read_pair
from tvpyro.core.request import Request
from tvpyro.engines.base import Budget
from tvpyro.engines.overlap.evaluation import Part
from tvpyro.engines.overlap.inversion import Inversion, Rule

from . import closed_forms
from .closed_forms import Case, Random


def mixtures(random: Random, far: bool) -> Case:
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


FAMILIES = *closed_forms.FAMILIES, mixtures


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
            p, q, truth, eps = closed_forms.case(family, seed, far=True)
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
