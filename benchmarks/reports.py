"""What `compare_all` saves over a loop, and what printing a report adds to the distance."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import pyro.distributions as dist
import torch

import tvpyro as tv

from .measure import duration, figure, print_table, seconds

Noise = Callable[[], torch.Tensor]
FAMILIES: dict[str, tuple[int, Callable[[Noise], Any]]] = {
    "Normals": (10_000, lambda noise: dist.Normal(noise(), (noise() / 3).exp())),
    "Gammas": (100_000, lambda noise: dist.Gamma(3 * noise().exp(), 1.0)),
    "LogNormals": (1_000_000, lambda noise: dist.LogNormal(noise(), 1.0)),
    "coins": (1_000_000, lambda noise: dist.Bernoulli(logits=noise())),
}


def fits(family: str, count: int, is_far: bool, shrink: int) -> tuple[str, list[Any]]:
    """Close ones are at a distance near 0.3, and far ones at a distance that rounds to 1."""
    size, make = FAMILIES[family]
    size, random = size // shrink, torch.Generator().manual_seed(0)
    scale = 0.3 if is_far else 0.5 / size**0.5
    made = [make(lambda: scale * torch.randn(size, generator=random)) for _ in range(count)]
    return f"{size:,} {family}, {'far' if is_far else 'close'}", made


def _row(label: str, ours: Callable[[], Any], other: Callable[[], Any]) -> list[str]:
    first, second = seconds(ours), seconds(other)
    return [label, duration(first), duration(second), f"{figure(first / second)}×"]


def _many(is_far: bool, shrink: int) -> list[str]:
    label, made = fits("Normals", 20 if shrink == 1 else 4, is_far, shrink)
    pairs = list(itertools.combinations(made, 2))
    return _row(
        f"{len(made)} fits of {label}",
        lambda: tv.compare_all(made),
        lambda: [tv.tv_distance(*pair) for pair in pairs],
    )


def _printed(family: str, is_far: bool, shrink: int) -> list[str]:
    label, (p, q) = fits(family, 2, is_far, shrink)
    return _row(label, lambda: str(tv.compare(p, q)), lambda: tv.tv_distance(p, q))


def _reports(shrink: int) -> Iterator[list[str]]:
    for family in FAMILIES if shrink == 1 else ["Normals"]:
        yield from (_printed(family, is_far, shrink) for is_far in (False, True))


def run(quick: bool) -> None:
    shrink = 20 if quick else 1
    rows = (_many(is_far, shrink) for is_far in ((False,) if quick else (False, True)))
    print_table("Many fits", ["Input", "`compare_all`", "A loop of `tv_distance`", "Ratio"], rows)
    head = ["Input", "`str(compare(p, q))`", "`tv_distance`", "Ratio"]
    print_table("A printed report", head, _reports(shrink))
