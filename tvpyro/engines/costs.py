"""The cost model behind method="auto": rough seconds on one core, from sizes alone."""

from __future__ import annotations

import math

from ..core.blocks import Atoms, Pair
from ..core.normals import Normals
from ..core.request import Request
from ..products.one_pass import Bounds
from . import exact
from . import tree as certified
from .filtered.guarantee import rough_count

SMALL = 10  # up to 2**SMALL states are always enumerated


def samplable(pair: Pair) -> bool:
    return all(isinstance(block, Atoms | Normals) for block in pair.blocks)


def ranking(pair: Pair, bounds: Bounds, request: Request) -> list[str]:
    """The methods that can take this request, cheapest first."""
    states = exact.log2_states(pair)
    if pair.size == 1 and states[0] <= SMALL:
        return ["exact"]
    if not samplable(pair) or bounds.meet(bounds.low, bounds.high, request.eps).all():
        return ["certified"]
    costs = {"filtered": _filtered(pair, request)}
    enumeration = float((1e-9 * 2 ** states.clip(max=99)).sum())
    if states.max() <= exact.MAX_LOG2_STATES:
        costs["exact"] = enumeration + 6e-5 * pair.size + 2e-5 * bounds.coordinates.sum()
    if request.backend_on(pair.device) == "numba":
        tree = min(_certified(pair, request.eps), 4e-4 + enumeration / 2)
        costs["certified"] = 1e3 if request.eps < certified.MIN_EPS else tree
    return sorted(costs, key=costs.__getitem__)


def _filtered(pair: Pair, request: Request) -> float:
    paths = rough_count(request.eps, request.delta)
    coordinates = sum(map(len, pair.blocks)) / pair.size
    hit = min(1.0, 3 / coordinates**0.5)  # the share of steps on which C is not 0
    seconds = pair.size * (2e-4 + 4e-8 * paths)
    for block in pair.blocks:
        if not isinstance(block, Atoms):
            step, table = 1.5e-8 + 1.2e-7 * min(1.0, 6 * hit), 5e-8
        elif block.width == 2:
            step, table = 2.5e-10 + 1.5e-9 * hit, 1e-7
        else:
            step, table = 1.2e-9 + 4e-9 * hit * math.log2(block.width), 3e-8 * block.width
        seconds += len(block) * (paths * step + table)
    return seconds


def _certified(pair: Pair, eps: float) -> float:
    seconds = 2e-4 + certified.bits(pair).sum() * (5e-7 + 8e-9 / eps)
    for block in pair.blocks:
        seconds += 8e-9 * len(block) * block.width if isinstance(block, Atoms) else 2e-3
    return seconds
