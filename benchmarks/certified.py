"""How often certified bounds miss, which must be never."""

from __future__ import annotations

import argparse
import functools
import sys
from collections import Counter
from collections.abc import Callable
from typing import Any
from unittest import mock

import torch

import tvpyro as tv
from tvpyro.api.pairs import read_pair
from tvpyro.core.request import Request
from tvpyro.engines import spectral, tree
from tvpyro.engines.base import Engine, Unfinished
from tvpyro.engines.spectral import short

from . import closed_forms, instances, oracles
from .measure import print_table

# For speed. With more to do, the spectral engine stops with what it has.
MOST_POINTS, MOST_WORK = 256, 2**21
SLACK = 1e-12  # the relative precision of a truth that is no exact fraction
ENGINES = {"spectral": spectral.ENGINE, "short": short.ENGINE, "tree": tree.ENGINE}
Maker = Callable[[int], tuple[Any, Any, float, float]]  # from a seed: p, q, the truth and eps


def bounds(engine: Engine, p: Any, q: Any, eps: float) -> tuple[float, float, bool]:
    """What one engine shows by itself, and whether it finished."""
    request = Request(eps)
    try:
        found: Any = engine.run(read_pair(p, q, request)[0], request)
    except Unfinished as reached:
        found = reached
    return found.low[0], found.high[0], not isinstance(found, Unfinished)


def extreme_tables(seed: int) -> tuple[Any, Any, float, float]:
    p, q, eps = instances.extreme_tables(seed)
    return p, q, oracles.enumerated(p, q), eps


def _in_turn(families: list[Any], seed: int) -> tuple[Any, Any, float, float]:
    return closed_forms.case(families[seed % len(families)], seed)


COUNTS = [closed_forms.poissons, closed_forms.binomials, closed_forms.negative_binomials]
MAKERS: dict[str, Maker] = {
    x.__name__: functools.partial(_in_turn, [x]) for x in closed_forms.FAMILIES if x not in COUNTS
} | {"counts": functools.partial(_in_turn, COUNTS)}


@mock.patch.object(spectral.search, "MAX_POINTS", MOST_POINTS)
@mock.patch.object(spectral, "MAX_WORK", MOST_WORK)
def tally(make: Maker, seeds: range, engine: Engine, slack: float = SLACK) -> Counter[str]:
    counts: Counter[str] = Counter()
    for seed in seeds:
        p, q, truth, eps = make(seed)
        low, high, finished = bounds(engine, tv.as_product(p), tv.as_product(q), eps)
        counts["missed"] += not (low <= truth * (1 + slack) and truth * (1 - slack) <= high)
        counts["finished"] += finished
    return counts


def main(tables: int, products: int) -> bool:
    jobs = [("extreme tables", k, extreme_tables, tables, x, 0.0) for k, x in ENGINES.items()]
    jobs += [("lattices", "short", MAKERS["lattices"], products, short.ENGINE, SLACK)]
    jobs += [(k, "spectral", make, products, spectral.ENGINE, SLACK) for k, make in MAKERS.items()]
    missed = []

    def row(name: str, how: str, make: Maker, count: int, engine: Engine, slack: float) -> list:
        counts = tally(make, range(count), engine, slack)
        missed.append(counts["missed"])
        return [name, how, f"{count:,}", f"{counts['finished']:,}", f"{counts['missed']:,}"]

    head = ["Products", "Engine", "Tried", "Met eps", "Interval misses"]
    print_table("Certified bounds", head, (row(*job) for job in jobs if job[3]))
    return not any(missed)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.certified", description=__doc__)
    parser.add_argument("--tables", type=int, default=100_000)
    parser.add_argument("--products", type=int, default=10_000, help="of each other family")
    options = parser.parse_args()
    torch.set_num_threads(1)
    sys.exit(0 if main(options.tables, options.products) else "A certified interval missed.")
