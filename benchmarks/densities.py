"""`method="likelihood_ratio"`: its draws, its overhead, and how often its interval misses."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer.autoguide import AutoHierarchicalNormalMessenger
from scipy import stats

import tvpyro as tv

from .measure import duration, print_table, seconds, time_or_calibrate

EPS, DELTA = 0.3, 0.05
METHOD = "likelihood_ratio"


def _mixture(weight: float, apart: float) -> Any:
    weights = dist.Categorical(torch.tensor([1 - weight, weight], dtype=torch.float64))
    return dist.MixtureSameFamily(weights, dist.Normal(torch.tensor([0.0, apart]), 1.0))


def families() -> Iterator[tuple[str, Any, Any, float]]:
    """Each with its distance in closed form."""
    t4 = stats.t(4).cdf(0.25) * 2 - 1
    yield "StudentT(4), shifted", dist.StudentT(4.0, 0.0), dist.StudentT(4.0, 0.5), t4
    yield "Uniforms, different supports", dist.Uniform(0.0, 1.0), dist.Uniform(0.0, 1.25), 0.2
    yield "Shifted Exponential", stats.expon(), stats.expon(0.5), -math.expm1(-0.5)
    yield "A rare far component", _mixture(0.01, 50.0), dist.Normal(0.0, 1.0), 0.01
    zeros = dist.ZeroInflatedPoisson(torch.tensor(3.0), gate=torch.tensor(0.125))
    yield "Zero-inflated Poisson", zeros, dist.Poisson(3.0), -0.125 * math.expm1(-3)


def calibration(runs: int) -> Iterator[tuple[str, float, float, float]]:
    """The shares of estimates outside eps and of intervals that miss, and the relative bias."""
    for name, p, q, truth in families():
        p, q = tv.as_product(p), tv.as_product(q)
        results = [tv.tv_distance(p, q, EPS, DELTA, method=METHOD, seed=k) for k in range(runs)]
        estimate, low, high = np.array([(x.estimate, x.low, x.high) for x in results]).T / truth
        outside, missed = abs(estimate - 1) > EPS, (low > 1) | (high < 1)
        yield f"{name}, TV {truth:.2g}", outside.mean(), missed.mean(), estimate.mean() - 1


def draws(seeds: int) -> Iterator[list[str]]:
    for truth in 0.99, 0.5, 0.1, 0.01, 0.001:
        p, q = stats.norm(), stats.norm(2 * stats.norm.ppf((1 + truth) / 2))
        counts = [tv.tv_distance(p, q, method=METHOD, seed=k).num_samples for k in range(seeds)]
        yield [f"{truth:g}", f"{np.median(counts):,.0f}"]


def overhead(size: int) -> Iterator[list[str]]:
    """Against as many bare calls of `sample` and `log_prob`, in float64 and in like batches."""
    zero, one = torch.zeros(size, dtype=torch.float64), torch.ones(size, dtype=torch.float64)
    shift, weights = 0.05 / size**0.5, dist.Categorical(torch.ones(size, 3, dtype=torch.float64))
    means = zero[:, None] + torch.arange(3)
    makers = {
        "StudentT": lambda s: dist.StudentT(4 * one, zero + s, one),
        "Laplace": lambda s: dist.Laplace(zero + s, one),
        "Mixture of 3 Normals": lambda s: dist.MixtureSameFamily(
            weights, dist.Normal(means + s, 1)
        ),
    }
    for name, make in makers.items():
        p, q = make(0.0), make(shift)
        count, batch = tv.tv_distance(p, q, seed=0).num_samples, 2**18 // size

        def bare(p: Any = p, q: Any = q, count: int = count, batch: int = batch) -> None:
            for start in range(0, count, 2 * batch):
                x = torch.cat([d.sample((min(batch, (count - start + 1) // 2),)) for d in (p, q)])
                p.log_prob(x), q.log_prob(x)

        ours, floor = seconds(lambda p=p, q=q: tv.tv_distance(p, q, seed=0)), seconds(bare)
        times = [f"{1e3 * ours:.0f} ms", f"{1e3 * floor:.0f} ms", f"{ours / floor:.2f}"]
        yield [f"{size:,} × {name}", f"{count:,}", *times]


def _schools() -> None:
    errors = torch.tensor([15.0, 10, 16, 11, 9, 11, 10, 18])
    effects = torch.tensor([28.0, 8, -3, 7, -1, 1, 18, 12])
    mu, tau = pyro.sample("mu", dist.Normal(0.0, 10.0)), pyro.sample("tau", dist.HalfNormal(5.0))
    with pyro.plate("schools", 8):
        theta = pyro.sample("theta", dist.Normal(mu, tau))
        pyro.sample("effect", dist.Normal(theta, errors), obs=effects)


def schools_guides(distance: float) -> list[Any]:
    """Two that differ only in the mean of mu, so that their distance is that of two Normals."""
    guides = []
    for shift in 0.0, 2 * stats.norm.ppf((1 + distance) / 2):
        with pyro.get_param_store().scope():
            guides.append(guide := AutoHierarchicalNormalMessenger(_schools, init_scale=1.0))
            guide()
            guide.locs.mu_unconstrained.data += shift
    return guides


def programs() -> Iterator[list[str]]:
    live = schools_guides(0.1)
    for label, sides in ("frozen beforehand", list(map(tv.freeze, live))), ("as they are", live):
        call = functools.partial(tv.tv_distance, *sides, seed=0)
        result = call()
        yield [label, f"{result.estimate:.3f}", f"{result.num_samples:,}", duration(seconds(call))]


def run(quick: bool) -> None:
    print_table("Draws at the default eps and delta", ["TV", "Draws"], draws(1 if quick else 21))
    head = ["Laws", "Draws", "tvpyro", "Bare sample and log_prob", "Ratio"]
    print_table("Overhead", head, overhead(2 if quick else 300))
    head = ["Guides", "Estimate", "Draws", "Time"]
    print_table("Two hierarchical guides of the eight schools, at TV 0.1", head, programs())


def calibrate(runs: int) -> bool:
    rows = list(calibration(runs))
    print_table(
        f"Draws and densities: {runs:,} runs each, eps {EPS}, delta {DELTA}",
        ["Instance", "Outside eps", "Interval misses", "Bias"],
        ([name, f"{a:.2%}", f"{b:.2%}", f"{bias:+.2%}"] for name, a, b, bias in rows),
    )
    return max(max(row[1:3]) for row in rows) <= DELTA


if __name__ == "__main__":
    time_or_calibrate("densities", __doc__, run, calibrate)
