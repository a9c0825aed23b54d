"""TV between any two laws with draws and a density. See docs/proofs/likelihood-ratio.md."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from ...core.errors import warn
from ...core.joint import Joint
from ...core.request import Request
from ...core.results import TVResult, interval_text
from ...products.pair import Pair
from ..base import Answers, Engine, Pass
from . import drawing
from .drawing import Outcome

METHOD = "likelihood_ratio"
REMARKS = {
    "budget": "the draws ran out before eps was met",
    "edge": "floating point cannot score the draws{} that lie at an edge or near infinity, as with "
    "a vague prior or a tiny concentration: compare the sites that have no parents with "
    "snapshot(fn, sites=[...]) and the rest with freeze(fn, given={{...}}), or narrow the prior; "
    "if instead a float32 mean is large beside its scale, centre it or use float64",
    "agree": "the two agree on every draw",
    "decided": "stopped once the verdict was sure",
}


def cost(pair: Pair, request: Request) -> float:
    """Its work grows as 1/TV, so it stays out of the way of the engines for closed forms."""
    if request.method != METHOD and pair.has_closed_form:
        raise Pass
    return math.inf


def run(pair: Pair, request: Request) -> Answers:
    return answers(pair.joints(), pair.size, request)


def answers(problems: Iterable[tuple[Joint, Joint]], size: int, request: Request) -> Answers:
    seed, found = request.some_seed(), []
    seeds = np.random.default_rng(seed).integers(2**62, size=size).tolist()
    with request.clock.bar("draw", request.max_samples and size * request.max_samples) as report:
        for (p, q), own in zip(problems, seeds, strict=True):
            if not (p.spaces or q.spaces):  # everything cancelled
                found.append(Outcome(0.0, 0.0, 0.0, 0, "met", 0))
                continue
            outcome = drawing.run(
                p,
                q,
                request.eps,
                request.delta,
                own,
                max_samples=request.max_samples,
                threshold=request.threshold,
                share=1 / size,
                report=report,
            )
            found.append(outcome)
    if request.warns and (short := [x for x in found if x.ending == "budget"]):
        _warn(max(short, key=lambda x: x.wanted), request.eps)
    estimate, low, high = np.array([(x.estimate, x.low, x.high) for x in found]).reshape(-1, 3).T
    count = max((x.num_samples for x in found), default=0)
    remarks = tuple(
        REMARKS.get(x.ending, "").format(f" of {x.blurred!r}" if x.blurred else "") for x in found
    )
    return Answers(estimate, low, high, METHOD, request.delta, count, seed, remarks)


def wants_draws(result: TVResult) -> bool:
    """Whether a larger `max_samples` would narrow it."""
    return any(REMARKS[ending] in str(result) for ending in ("budget", "agree"))


def _warn(worst: Outcome, eps: float) -> None:
    wanted = 10 ** math.ceil(math.log10(2 * worst.wanted))
    warn(
        f"After {worst.num_samples:,} draws the distance is known to lie in "
        f"{interval_text(worst.low, worst.high)}, which is wider than eps={eps:g} asks. Raise "
        f"max_samples, to max_samples={wanted:_} for example, or raise eps."
    )


ENGINE = Engine(METHOD, cost, run)
