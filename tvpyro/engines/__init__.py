"""The engines, and the choice among them, which follows from what each says it would cost."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from ..core.errors import LimitError
from ..core.request import Request
from ..core.results import interval_text
from ..products.pair import Pair
from . import exact, filtered, likelihood_ratio, one_pass, spectral, tree
from .base import Answers, Engine, Pass, Unfinished
from .spectral import short

ENGINES = (
    short.ENGINE,
    spectral.ENGINE,
    one_pass.ENGINE,
    exact.ENGINE,
    tree.ENGINE,
    filtered.ENGINE,
    filtered.MEDIAN_OF_MEANS,
    likelihood_ratio.ENGINE,
)
METHODS = ("auto", *dict.fromkeys(x.method for x in ENGINES if x.method))


def check_method(method: str) -> None:
    if method not in METHODS:
        raise ValueError(f"method must be one of {METHODS}, not {method!r}.")


def solve(pair: Pair, request: Request) -> Answers:
    """Run the cheapest engine of the method, and hand what it leaves open to the next."""
    check_method(request.method)
    left = [x for x in ENGINES if request.method == "auto" or x.method in (None, request.method)]
    others = [x for x in ENGINES if x not in left]
    low, high = np.zeros(pair.size), np.ones(pair.size)
    settled, gave_up = np.zeros(pair.size, bool), False
    refusals: list[ValueError] = []
    while engine := _cheapest(left, pair, request, refusals, last_resort=not gave_up):
        left.remove(engine)
        try:
            answers = engine.run(pair, request)
        except Unfinished as reached:
            low = np.fmax(low, reached.low)
            high = np.where(settled, high, np.fmin(high, reached.high))  # it saw those as empty
            # Equal sides cost the next engine nothing, and leave its answer exact.
            settled = (high - low <= request.eps * (high + low)) & (high > 0)
            gave_up = (low > 0).any()
            pair = pair.only(~settled) if settled.any() else pair
            continue
        if settled.any():
            answers = answers.updated(settled, Answers.between(low, high, request.eps, "certified"))
        return answers.widened(pair.blur)
    other = _cheapest(others, pair, request, [], last_resort=True)
    if gave_up or not refusals:
        worst = np.argmax((high - low) / np.maximum(high, 1e-300))
        raise LimitError(
            f"method={request.method!r} cannot reach eps={request.eps:g} within its limits; it "
            f"got to {interval_text(low[worst], high[worst])}. Raise eps"
            + (f", or use method={other.method!r}." if other and other.method else ".")
        )
    if other:
        refusals[0].args = (f"{refusals[0]} Use method={other.method or 'auto'!r}.",)
    raise refusals[0]


def _cheapest(
    engines: Iterable[Engine],
    pair: Pair,
    request: Request,
    refusals: list[ValueError],
    last_resort: bool,
) -> Engine | None:
    costs = {}
    for engine in engines:
        try:
            cost = engine.cost(pair, request)
        except Pass:
            continue
        except ValueError as refusal:
            refusals.append(refusal)
            continue
        if cost == 0:
            return engine
        if cost < math.inf or last_resort:
            costs[engine] = cost
    return min(costs, key=costs.__getitem__, default=None)
