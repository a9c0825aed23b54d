"""A whole certified call as a multiple of `kl_divergence`, and at the extremes."""

from __future__ import annotations

import functools
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import kl_divergence

import tvpyro as tv

from . import baselines, instances
from .measure import best, duration, figure, in_new_process, once, print_table, seconds

EPS = 0.01
Sides = Callable[[], tuple[Any, Any]]  # makes fresh distributions, with nothing cached


def _normal(*shape: int, seed: int = 0) -> Tensor:
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def _moved(x: Tensor, step: float, seed: int = 1) -> Tensor:
    return x * (_normal(*x.shape, seed=seed) * step / x.numel() ** 0.5).exp()


def tables(*shape: int, form: str = "probs", dtype: torch.dtype = torch.float64) -> Sides:
    family = dist.Bernoulli if len(shape) == 1 else dist.Categorical
    step = (1.1 if len(shape) == 1 else 0.55) / shape[0] ** 0.5
    sides = _normal(*shape), _normal(*shape) + step * _normal(*shape, seed=1)
    if form == "probs":
        sides = tuple(x.sigmoid() if len(shape) == 1 else x.softmax(1) for x in sides)
    sides = tuple(x.to(dtype) for x in sides)
    return lambda: tuple(family(**{form: x}) for x in sides)


def positive(family: type, n: int, step: float, count: int = 2) -> Sides:
    """Every parameter differs between the sides."""
    p = [(1 + _normal(n, seed=k) / 3).exp() / (1 + k) for k in range(count)]
    q = [_moved(x, step, seed=9 + k) for k, x in enumerate(p)]
    return lambda: (family(*p), family(*q))


def fresh(call: Callable[[Any, Any], Any], sides: Sides, budget: float) -> float:
    """The best time of a call, not counting the making of its arguments."""
    times: list[float] = []
    while len(times) < 3 or sum(times) < budget:
        p, q = sides()
        start = time.perf_counter()
        call(p, q)
        times.append(time.perf_counter() - start)
    return min(times)


def ratios(shrink: int) -> Iterator[list[str]]:
    n, inputs = 100_000 // shrink, {}
    for name, shape in (f"{10 * n:,} coins", (10 * n,)), (f"{n:,} × 10 classes", (n, 10)):
        inputs[name] = tables(*shape)
        inputs[f"{name}, logits"] = tables(*shape, form="logits")
        inputs[f"{name}, float32"] = tables(*shape, dtype=torch.float32)
    inputs[f"{n:,} Normals"] = positive(dist.Normal, n, 0.17)
    inputs[f"{n:,} Gammas"] = positive(dist.Gamma, n, 0.2)
    inputs[f"{n:,} Betas"] = positive(dist.Beta, n, 0.4)
    inputs[f"{n:,} Poissons"] = positive(dist.Poisson, n, 0.3, count=1)
    inputs["1,000 coins"] = tables(1000)
    for name, sides in inputs.items():
        kl = fresh(lambda p, q: kl_divergence(p, q).sum(), sides, 0.5 / shrink)
        ours = fresh(functools.partial(tv.tv_distance, eps=EPS), sides, 0.5 / shrink)
        distance = tv.tv_distance(*sides(), EPS).estimate
        yield [name, f"{distance:.2f}", duration(kl), duration(ours), f"{figure(ours / kl)}×"]


def extremes(shrink: int) -> Iterator[list[str]]:
    def row(name: str, call: Callable[[], Any]) -> list[str]:
        run = best(call, 0.3)
        return [name, duration(run.seconds), f"{max(run.megabytes, 0):.0f}"]

    for n in 10**5 // shrink, 10**6 // shrink, 10**7 // shrink:
        name = f"{n:,} coins, from {16 * n / 1e6:g} MB"
        yield row(name, functools.partial(tv.tv_distance, *tables(n)(), EPS))
    for n in 10**4 // shrink, 10**5 // shrink:
        p, q = instances.close_tables(n, 2)
        yield row(f"{n:,} coins, eps 1e-4", functools.partial(tv.tv_distance, p, q, 1e-4))
        yield row("The same by Fourier on 16 nodes", functools.partial(baselines.fourier, p, q, 16))
    for name, sides in ("coins", tables(1000)), ("Betas", positive(dist.Beta, 1000, 0.4)):
        yield row(f"1,000 {name}, eps 1e-8", functools.partial(tv.tv_distance, *sides(), 1e-8))
    topics = (2 * _normal(20, 5000 // shrink)).exp() / 10
    lda = dist.Dirichlet(topics), dist.Dirichlet(_moved(topics, 0.5))
    yield row(f"20 Dirichlets of {topics.shape[1]:,} classes", lambda: tv.tv_distance(*lda, EPS))
    gammas = positive(dist.Gamma, 10**5 // shrink, 0.2)()
    name = f"A printed comparison of {10**5 // shrink:,} Gammas"
    yield row(name, lambda: str(tv.compare(*gammas)))
    for n in 10**4 // shrink, 10**5 // shrink:
        far = positive(dist.Gamma, n, 0.2 * n**0.5)()
        yield row(f"log_overlap of {n:,} far Gammas", functools.partial(tv.log_overlap, *far))
    counts = 2 + 3 * _normal(20_000 // shrink**2).sigmoid()
    for name, other in ("equal", counts), ("unequal", _moved(counts, 0.3)):
        p = dist.NegativeBinomial(counts, logits=(200 / counts).log())
        q = dist.NegativeBinomial(other, logits=_moved(200 / other, 0.3, seed=2).log())
        name = f"{len(counts):,} NegativeBinomials of mean 200, {name} total_count"
        yield row(name, functools.partial(tv.tv_distance, p, q))


def first_calls() -> tuple[float, bool]:
    """In a new process: the slowest of the default calls, and whether any loaded numba."""
    small = [positive(x, n, 0.3)() for x in (dist.Normal, dist.Gamma, dist.Beta) for n in (1, 10)]
    pairs = [*map(instances.case, instances.REFERENCE), *small]
    times = [once(functools.partial(tv.tv_distance, *pair)).seconds for pair in pairs]
    return max(times), "numba" in sys.modules


def real_pairs() -> Iterator[list[str]]:
    for name in instances.REFERENCE:
        yield [name, duration(seconds(functools.partial(tv.tv_distance, *instances.case(name))))]


def run(quick: bool) -> None:
    shrink = 20 if quick else 1
    head = ["Input", "TV", "kl_divergence", "tv_distance", "Ratio"]
    print_table(f"Against kl_divergence, at eps {EPS}", head, ratios(shrink))
    print_table("At the extremes", ["Call", "Time", "MB"], extremes(shrink))
    print_table("Default calls on the real pairs", ["Pair", "Time"], real_pairs())
    if not quick:
        with tempfile.TemporaryDirectory() as cache:
            slowest, loaded = in_new_process(first_calls, NUMBA_CACHE_DIR=cache)
        rows = [[duration(slowest), "yes" if loaded else "no"]]
        print_table("Default calls in a new process", ["The slowest", "Loaded numba"], rows)


if __name__ == "__main__":
    torch.set_num_threads(1)
    run(quick="--quick" in sys.argv)
