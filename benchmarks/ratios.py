"""Ratios between two calls in one run, and the memory and start-up of whole processes."""

from __future__ import annotations

import functools
import itertools
import tempfile
from collections.abc import Callable, Iterator
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import autoguide

import tvpyro as tv

from . import baselines, instances
from .contenders import tuned_dp_accounting
from .instances import close_tables
from .measure import duration, figure, in_new_process, once, print_table, resident, seconds

Ratio = tuple[str, float, float]  # what is compared, and the seconds of each


def _time(p: Any, q: Any, eps: float = 0.05, **options: Any) -> float:
    return seconds(lambda: tv.tv_distance(p, q, eps, seed=0, **options))


def normals(n: int) -> tuple[dist.Normal, dist.Normal]:
    noise = torch.randn(2, n, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    shift, log_scale = noise * 0.5 / n**0.5
    return dist.Normal(torch.zeros_like(shift), 1.0), dist.Normal(shift, log_scale.exp())


def algorithm_one(shrink: int) -> Iterator[Ratio]:
    p, q = close_tables(200_000 // shrink, 2)
    one = _time(p, q, method="filtered")
    torch.set_num_threads(2)
    two = _time(p, q, method="filtered")
    torch.set_num_threads(1)
    yield f"Filtered on one thread / on two, {len(p):,} coins", one, two
    wine, (groups, size) = (
        instances.real("wine_gmm_step200_vs_250"),
        baselines.paper_paths(0.05, 0.01),
    )
    recipe = seconds(lambda: baselines.as_printed(wine.p, wine.q, size, groups))
    yield (
        "The paper's recipe as printed / a default call, wine 178 × 3",
        recipe,
        _time(wine.p, wine.q),
    )


def certified(shrink: int) -> Iterator[Ratio]:
    p, q = close_tables(100_000 // shrink, 2)
    times = [_time(p, q, 0.01, method=method) for method in ("filtered", "certified")]
    yield f"Filtered / certified, {len(p):,} coins, eps 0.01", *times
    x = instances.generic(1000 // shrink)
    times = [tuned_dp_accounting(x, 0.005).seconds, _time(x.p, x.q, 0.005, method="certified")]
    yield f"dp-accounting / certified, {len(x.p):,} coins, eps 0.005", *times
    times = [_time(*x, 0.01) for x in (normals(len(p)), close_tables(len(p), 10))]
    yield f"Normals / ten-class tables, {len(p):,} coordinates, eps 0.01", *times


def growth(shrink: int) -> Iterator[Ratio]:
    sizes = [n // shrink for n in (10**5, 10**6, 10**7)]
    for method, eps in ("certified", 0.01), ("filtered", 0.2):
        times = {n: _time(*close_tables(n, 2), eps, method=method) for n in sizes}
        for few, many in itertools.pairwise(sizes):
            yield f"{many:,} coins / {few:,}, {method}, eps {eps}", times[many], times[few]


def latents(problems: int) -> list[dist.Distribution]:
    logits, change = torch.randn(2, problems, 20, generator=torch.Generator().manual_seed(0))
    return [dist.Bernoulli(logits=x).to_event(1) for x in (logits, logits + 0.2 * change)]


def scalar_guide(sites: int, shift: float = 0.0) -> Callable[[], None]:
    logits = torch.linspace(-1, 1, sites) + shift

    def guide() -> None:
        for k in range(sites):
            pyro.sample(f"z{k}", dist.Bernoulli(logits=logits[k]))

    return guide


def guides(shrink: int) -> dict[str, Callable[[], Any]]:
    data = torch.linspace(-1, 1, 100 * 20).reshape(100, 20)
    encoder = torch.nn.Sequential(torch.nn.Linear(20, 50), torch.nn.Tanh(), torch.nn.Linear(50, 8))

    def coin() -> None:
        pyro.sample("z", dist.Bernoulli(0.3))

    def normal() -> None:
        scale = pyro.param("scale", torch.ones(()), dist.constraints.positive)
        pyro.sample("z", dist.Normal(pyro.param("loc", torch.zeros(())), scale))

    def amortised() -> None:
        loc, log_scale = pyro.module("encoder", encoder)(data).chunk(2, -1)
        with pyro.plate("rows", len(data)):
            pyro.sample("z", dist.Normal(loc, log_scale.exp()).to_event(1))

    def model() -> None:
        weights = pyro.sample("weights", dist.Normal(torch.zeros(20), 1.0).to_event(1))
        noise = pyro.sample("noise", dist.LogNormal(0.0, 1.0))
        with pyro.plate("rows", len(data)):
            pyro.sample("y", dist.Normal(data @ weights, noise), obs=data[:, 0])

    kinds = "Delta", "Normal", "DiagonalNormal", "MultivariateNormal", "LowRankMultivariateNormal"
    return {
        "one fixed coin": coin,
        "one Normal with two parameters": normal,
        **{f"{n:,} scalar sites": scalar_guide(n) for n in (2, 50, 5000 // shrink)},
        "an amortised guide": amortised,
        **{
            f"Auto{kind}": getattr(autoguide, f"Auto{kind}")(model)
            for kind in (*kinds, "NormalMessenger", "Structured", "Gaussian")
        },
    }


def snapshots(shrink: int) -> Iterator[Ratio]:
    for label, guide in guides(shrink).items():
        with pyro.get_param_store().scope():
            guide()
            calls = functools.partial(tv.snapshot, guide), pyro.poutine.trace(guide).get_trace
            times = [*map(seconds, calls)]
        yield f"A snapshot / a plain trace, {label}", times[0], times[1]


def workflows(shrink: int) -> Iterator[Ratio]:
    p, q = latents(10_000 // shrink)
    rows = [[dist.Bernoulli(logits=row) for row in x.base_dist.logits] for x in (p, q)]
    loop = once(lambda: list(map(tv.tv_distance, *rows))).seconds
    batch = seconds(lambda: tv.batched_tv_distance(p, q))
    yield f"A loop / one batched call, {len(rows[0]):,} problems of 20 coins", loop, batch
    tables = [close_tables(20, 3, seed, spread=0.03) for seed in range(500)]
    named = [{f"z{k}": x[side] for k, x in enumerate(tables)} for side in (0, 1)]
    coins = close_tables(10**6 // shrink, 2)
    for label, pair in ("500 sites", named), (f"{len(coins[0]):,} coins", coins):
        report = seconds(lambda pair=pair: str(tv.compare(*pair)))
        yield f"A printed comparison / tv_distance, {label}", report, _time(*pair)


def peak(kind: str, n: int, method: str, eps: float) -> tuple[float, float]:
    """MB of the whole process, and of the call alone."""
    makers = {"coins": lambda n: close_tables(n, 2), "Normals": normals, "problems": latents}
    call = tv.batched_tv_distance if kind == "problems" else tv.tv_distance
    torch.set_num_threads(1)
    p, q = makers[kind](n)
    before = resident()
    run = once(lambda: call(p, q, eps, method=method, seed=0))
    return max(before, resident()), run.megabytes


def first_call(classes: int, method: str) -> float:
    p, q = close_tables(1000, classes)
    return once(lambda: tv.tv_distance(p, q, method=method)).seconds


def _memory(shrink: int) -> Iterator[list[str]]:
    for kind, n, method, eps in (
        ("coins", 10**6, "filtered", 0.05),
        ("coins", 10**6, "certified", 0.01),
        ("coins", 10**7, "filtered", 0.2),
        ("coins", 10**7, "certified", 0.01),
        ("Normals", 10**6, "auto", 0.01),
        ("problems", 10**4, "auto", 0.05),
    ):
        sizes = in_new_process(peak, kind, n // shrink, method, eps)
        yield [f"{n // shrink:,} {kind}, {method}, eps {eps}", *map(figure, sizes)]


def _start_up() -> Iterator[list[str]]:
    for classes, method in (2, "filtered"), (3, "filtered"), (2, "certified"):
        with tempfile.TemporaryDirectory() as cache:
            times = [
                in_new_process(first_call, classes, method, NUMBA_CACHE_DIR=cache) for _ in "12"
            ]
        yield [f"{method}, 1,000 × {classes}", *map(duration, times)]


def run(quick: bool) -> None:
    shrink = 20 if quick else 1
    parts = algorithm_one, certified, growth, snapshots, workflows
    rows = (
        [label, duration(first), duration(second), f"{figure(first / second)}×"]
        for part in parts
        for label, first, second in part(shrink)
    )
    print_table("Ratios", ["First / second", "First", "Second", "Ratio"], rows)
    if not quick:
        print_table("Memory, MB", ["Call", "Whole process", "The call alone"], _memory(shrink))
        print_table("The first call", ["Call", "Empty cache", "A later process"], _start_up())
