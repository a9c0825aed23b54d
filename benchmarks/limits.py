"""The time and memory of one call at each stated limit. It needs about 8 GB."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import pyro
import pyro.distributions as dist
import torch

import tvpyro as tv

from .instances import close_tables
from .measure import duration, figure, once, print_table


def _coins() -> Callable[[], Any]:
    p = torch.rand(2**27).mul_(0.8).add_(0.1)
    sides = [dist.Bernoulli(x, validate_args=False) for x in (p, p * (1 + 4e-5))]
    return lambda: tv.tv_distance(*sides)


def _gaussians() -> Callable[[], Any]:
    root = torch.randn(2000, 2000, dtype=torch.float64).tril() / 2000 + torch.eye(2000)
    sides = [dist.MultivariateNormal(root[0], scale_tril=x) for x in (root, root * 1.01)]
    return lambda: tv.tv_distance(*sides)


def _classes() -> Callable[[], Any]:
    p = torch.randn(100, 4096, dtype=torch.float64).softmax(1)
    return lambda: tv.compare({"z": p}, {"z": p.flip(1)}, align="z")


def _model() -> None:
    z = pyro.sample("z", dist.Categorical(torch.ones(4096)))
    pyro.sample("x", dist.Normal(z.double(), 100.0), obs=torch.tensor(0.0))


def calls() -> Iterator[tuple[str, Callable[[], Any]]]:
    yield "2^27 cells, as float32 coins", _coins()
    few = close_tables(30, 2)
    yield "Enumeration of 2^30 states, as 30 coins", lambda: tv.tv_distance(*few, method="exact")
    yield "A correlated Normal in 2,000 dimensions", _gaussians()
    rates = [dist.Poisson(torch.tensor(x, dtype=torch.float64)) for x in (2.5e12, 2.5e12 + 1e6)]
    yield "Two counts over 2^25 values", lambda: tv.tv_distance(*rates)
    yield "`align=` on 4,096 classes", _classes()
    yield "`exact_posterior` on 4,096 values", lambda: tv.exact_posterior(_model)
    pair = close_tables(2, 2)
    yield "2^27 `filtered_samples` of two coins", lambda: tv.filtered_samples(*pair, 2**27, seed=0)


def main() -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    tv.filtered_samples(*close_tables(2, 2), 10)  # compiles
    runs = ((name, once(call)) for name, call in calls())
    rows = ([name, duration(x.seconds), figure(x.megabytes)] for name, x in runs)
    print_table("At the limits", ["Call", "Time", "MB beyond the input"], rows)


if __name__ == "__main__":
    main()
