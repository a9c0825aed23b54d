"""Refit each engine's `SECONDS`, and find where "auto" does worst against the best engine."""

from __future__ import annotations

import functools
import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from scipy import optimize

import tvpyro as tv
from tvpyro.core.request import Request
from tvpyro.engines import exact, filtered, solve, spectral, tree
from tvpyro.engines.base import LOADING, Engine, Pass, Unfinished
from tvpyro.engines.spectral import short
from tvpyro.products.matching import align
from tvpyro.products.pair import Pair
from tvpyro.products.product import sites_of

from .instances import close_tables
from .measure import best, duration, figure, print_table

MODULES = exact, filtered, short, spectral, tree
LONGEST = 0.5  # seconds; an engine that expects to take longer is not timed


def _pair(p: tv.Product, q: tv.Product, problems: int) -> Pair:
    matched = align(sites_of(p), sites_of(q))
    owner = torch.arange(problems).repeat_interleave(matched[""][0].size // problems)
    return Pair(matched, torch.device("cpu"), {"": owner} if problems > 1 else None, problems)


def _grid() -> Iterator[tuple[str, Any, float]]:
    """What it is, how to make it afresh, and eps."""
    sizes, widths = (3, 12, 24, 100, 1000, 30_000), (2, 3, 10, 100, 1000, None)
    for n, classes, problems in itertools.product(sizes, widths, (1, 300)):
        if n * problems * (classes or 10) <= 10**6:
            p, q = close_tables(n * problems, classes or 2, spread=0.75 * problems**0.5)
            if classes is None:
                p, q = (dist.Normal(*(torch.from_numpy(x) + 1).T) for x in (p, q))
            make = functools.partial(_pair, tv.as_product(p), tv.as_product(q), problems)
            for eps in 0.3, 0.05, 0.01, 1e-3:
                yield f"{problems} × {n:,} × {classes or 'Normal'}, eps {eps}", make, eps


def _seconds(engine: Engine, make: Any, request: Request, fresh: bool) -> float:
    """With `fresh`, that includes preparing the pair."""
    pair = make()
    return best(lambda: engine.run(make() if fresh else pair, request), 0.02, 2).seconds


def main() -> None:
    samples, choices = defaultdict(list), []
    for name, make, eps in _grid():
        request, times = Request(eps, seed=0), {}
        for module in MODULES:
            try:
                if module.cost(pair := make(), request) < LONGEST:
                    times[module] = _seconds(module.ENGINE, make, request, fresh=True)
                    if spectral.has_few_rows(pair) if module is spectral else module is not short:
                        alone = _seconds(module.ENGINE, make, request, fresh=False)
                        samples[module].append(np.array(module.work(pair, request)) / alone)
            except (ValueError, Pass, Unfinished):
                continue
        auto = _seconds(Engine("auto", spectral.cost, solve), make, request, fresh=True)
        winner = min(times, key=times.__getitem__, default=None)
        if winner:
            choices.append((auto, times[winner], name, winner.__name__.split(".")[-1]))
    for module, rows in samples.items():  # least squares of the relative error
        scale = np.maximum(np.max(rows, 0), 1e-300)
        fitted = optimize.nnls(np.array(rows) / scale, np.ones(len(rows)))[0] / scale
        print(f"{module.__name__}.SECONDS = ({', '.join(f'{x:.2g}' for x in fitted)})")
    slow = sorted((x for x in choices if x[0] > 2 * x[1]), key=lambda x: x[1] - x[0])
    beyond = sum(auto > 2 * least + LOADING for auto, least, *_ in slow)
    print_table(
        f"Auto takes over twice the best engine's time in {len(slow)} of {len(choices)} cells, "
        f"and in {beyond} by more than the {duration(LOADING)} charged for loading numba",
        ["Problems × n × q", "Auto", "The best", "Ratio"],
        ([x, duration(a), f"{who}, {duration(b)}", f"{figure(a / b)}×"] for a, b, x, who in slow),
    )


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
