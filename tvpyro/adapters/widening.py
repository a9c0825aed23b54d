"""What a distribution with code of its own must show before it is drawn from in float64."""

from __future__ import annotations

import math
from contextlib import ExitStack, suppress

import torch
from torch import Tensor

from ..core.borrowing import GLOBAL_STATE
from ..core.joint import seeded
from ..laws import plans
from ..laws.law import Law
from ..laws.measures import NoDensityError
from ..laws.samplers import singly
from .programs.neighbours import Neighbours
from .programs.sharing import telling_count, watching_noise
from .programs.streams import Streams
from .shadows import Shadows

DRAWS, MOST_CELLS, TOLERANCE = 64, 2**14, 1e-3


def checked_law(plan: plans.Plan, name: str) -> Law:
    """A law is a float64 copy, where the user's `dose == 0.1` may have become false."""
    law = Law(plan, name)
    if plans.runs_own_code(plan) and _may_share_noise(law):
        law = Law(plans.Call(singly, [plan]), name)
    if plans.runs_own_code(plan) and torch.get_default_dtype() != torch.float64 and _differs(law):
        raise NoDensityError(
            f"{name} scores values differently in float64, as when its log_prob compares float32 "
            "data with a constant. Make such comparisons once, in __init__, or give it float64 "
            "tensors."
        )
    return law


def _may_share_noise(law: Law) -> bool:
    count = telling_count([math.prod(law.batch_shape + law.event_shape)])
    with GLOBAL_STATE, ExitStack() as undo, plans.in_float64():
        streams = Streams(d := plans.build(law.plan), undo, Neighbours())
        streams.search()
        with watching_noise(count, streams) as noise:
            d.sample(torch.Size([count]))
    return noise.may_be_shared


def _differs(law: Law) -> bool:
    if not any(_narrowed(x) is not x for x in plans.nodes(law.plan)):
        return False
    with suppress(Exception), seeded(0, law.device), plans.unchecked():
        x = law.draw(min(max(MOST_CELLS // law.cells, 2), DRAWS)).float()
        own, found = plans.build(plans.mapped(law.plan, _narrowed)), law.score(x.double())
        with Shadows(follows_all=True) as shadows:
            terms = own.log_prob(x)
        terms = shadows.wide(terms)
        gap = torch.maximum(found.low - terms, terms - found.high)
        with plans.in_float64():  # a score moves a value off an edge, where an atom may lie
            gap = gap.minimum((plans.build(law.plan).log_prob(x.double()) - terms).abs())
        return bool((gap > TOLERANCE * (1 + terms.abs())).any())
    return False


def _narrowed(x: plans.Plan) -> plans.Plan:
    is_wide = isinstance(x, Tensor) and x.dtype == torch.float64
    return x.float() if is_wide and torch.allclose(x.float().double(), x, 0, 0, True) else x
