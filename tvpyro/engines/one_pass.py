"""Answers that the pair's one-pass bounds already give."""

from __future__ import annotations

from ..core.request import Request
from ..products.pair import Pair
from .base import Answers, Engine, Pass


def _is_trivial(pair: Pair, request: Request) -> bool:
    """Nothing differs, as far as floating point can tell, or only one coordinate does."""
    bounds = pair.bounds
    return not bounds.high.any() or request.method == "auto" and bounds.coordinates.max() == 1


def cost(pair: Pair, request: Request) -> float:
    if not _is_trivial(pair, request):
        raise Pass
    return 0.0


def run(pair: Pair, request: Request) -> Answers:
    method = "exact" if all(block.IS_EXACT for block in pair.blocks) else "certified"
    return Answers.of_blocks(pair, pair.bounds.low, pair.bounds.high, request.eps, method)


ENGINE = Engine(None, cost, run)
