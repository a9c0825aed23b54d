"""The distance where either side is a frozen program, which only draws can give."""

from __future__ import annotations

from typing import NamedTuple

import torch

from ..adapters.programs.frozen import FrozenProgram
from ..adapters.programs.views import Side, View, facing
from ..core.caveats import notes
from ..core.request import Request
from ..core.results import TVResult
from ..engines import check_method, likelihood_ratio
from ..engines.base import Answers


class Measured(NamedTuple):
    p: View
    q: View
    answers: Answers
    distance: TVResult


def refuse_options(**options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(
                f"{name}= needs products, and a program whose sites depend on each other is none. "
                f"Leave {name}= out, or fix the parents with freeze(fn, given={{...}})."
            )


def measure(p: Side, q: Side, request: Request) -> Measured:
    check_method(request.method)
    if request.method not in ("auto", likelihood_ratio.METHOD):
        raise ValueError(
            f"method={request.method!r} needs two products, and a program whose sites depend on "
            f"each other is none. Use method={likelihood_ratio.METHOD!r}."
        )
    devices = [x.device for x in (p, q) if isinstance(x, FrozenProgram)]
    device = request.device if isinstance(request.device, torch.device) else devices[0]
    a, b, rests_on = facing(p, q, device)
    answers = likelihood_ratio.answers([(a, b)], 1, request)
    (distance,) = answers.results(request.eps, rests_on + notes(a.caveats, b.caveats))
    return Measured(a, b, answers, distance)
