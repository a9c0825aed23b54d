"""Toss a coin, draw x from P or Q, and score L = ln P(x) - ln Q(x): tanh(|L|/2) has mean TV."""

from __future__ import annotations

import functools
import math
import operator
import time
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from ...core.joint import Joint, Score
from . import audit
from .betting import Tally

FIRST_BATCH = 256
MAX_BATCH = 2**16
BATCH_CELLS = 2**19
# Without max_samples, a run gets the draws that should take SECONDS. Counting them keeps a seeded
# run repeatable; the clock stops only laws that are far slower than they claim.
SECONDS, CLOCK_SECONDS = 30.0, 45.0
FIRST_SECONDS, FEWEST = 0.25, 16  # a slow law's first batch, which shows how slow it really is
LEAST_SHARE = 2**15  # draws, however many runs share a budget
# The draws before any verdict on the user's own code, and the most of the time that they may take.
AUDITED, AUDIT_SHARE = 2**15, 1 / 10
OVERHEAD = 8e-7  # seconds for each draw, beside the laws' own
PATIENCE = 1 / 32  # the part of that budget spent on laws that agree on every draw
AGREEMENT = 1e-6  # the mean of X that counts as that: float32's rounding, and beyond the budget

Ending = Literal["met", "decided", "rounding", "edge", "agree", "budget"]


@dataclass(frozen=True)
class Outcome:
    estimate: float
    low: float
    high: float
    num_samples: int
    ending: Ending
    wanted: float  # about how many draws would meet eps
    blurred: str | None = None  # the site that most often could hardly be scored


def run(
    p: Joint,
    q: Joint,
    eps: float,
    delta: float,
    seed: int,
    *,
    max_samples: int | None = None,
    threshold: float | None = None,
    share: float = 1.0,
    report: Callable[[float], None] = lambda draws: None,
) -> Outcome:
    """Draw until the interval meets `eps` or lies on one side of `threshold`, or the budget ends.

    `share` scales the default budget, for a call that makes several runs.
    """
    audit.check_spaces(p, q)
    whole = max(SECONDS / (OVERHEAD + p.cost + q.cost), FIRST_BATCH)
    budget = max_samples or int(max(share * whole, min(whole, LEAST_SHARE)))
    largest = min(max(BATCH_CELLS // max(p.cells, q.cells, 1), 1), MAX_BATCH)
    random, auditor = np.random.default_rng(seed), audit.Audit()
    stream = int(random.integers(2**32))
    # Rounding leaves each draw between two numbers, so each end of the interval has its own tally.
    least, most = Tally(), Tally()
    stride = min(max(p.least_batch, q.least_batch), largest) if p.cost + q.cost < 1e-4 else 1
    audited = min(AUDITED, whole * AUDIT_SHARE) * (p.is_users_own or q.is_users_own)
    goal, widest, started = min(max(FIRST_BATCH, stride), budget), 0.0, time.monotonic()

    unknown = 0  # draws that could hardly be scored at all
    blurred = Counter[str]()
    fits = first_batch(p.cost + q.cost)

    def spent(part: float) -> bool:
        if max_samples:
            return least.count >= max_samples
        late = time.monotonic() - started > max(part * share * CLOCK_SECONDS, 2.0)
        return late or least.count >= part * budget

    while True:
        count = min(goal - least.count, largest, fits)
        from_p = int(random.binomial(count, 0.5))
        stream += 2  # consecutive seeds, since random 32-bit ones would sooner or later repeat
        below, above = _signed(p, q, from_p, count - from_p, stream, auditor, blurred)
        surely = torch.maximum(below, -above).clamp(min=0).cpu().numpy()
        widest = max(widest, surely.max())
        unknown += int((above - below > 0.5).sum())
        least.add(surely)
        most.add(torch.maximum(-below, above).cpu().numpy())
        report(count)
        done, elapsed = least.count, max(time.monotonic() - started, 1e-9)
        fits = largest if max_samples else max(int(done * (CLOCK_SECONDS / elapsed - 1)), FEWEST)
        if done < goal and not spent(1.0):
            continue

        low, high = least.lower(delta / 2), most.upper(delta / 2)
        blur = most.mean - least.mean
        wanted = done * ((high - low) / (eps * (high + low))) ** 2
        agree = least.mean < AGREEMENT and widest < 100 * AGREEMENT
        # More draws narrow the interval down to the blur, which may be enough for a verdict.
        is_blurred = threshold is None or least.mean <= threshold < most.mean
        is_blurred &= high - low < 1.1 * blur or spent(1.0) and blur > eps * (high + low)
        ending: Ending
        if done < min(audited, budget) and elapsed < AUDIT_SHARE * CLOCK_SECONDS:
            goal = min(2 * done, math.ceil(audited), budget)
            continue
        if high - low <= eps * (high + low):
            ending = "met"
        elif threshold is not None and not low <= threshold < high:
            ending = "decided"
        elif is_blurred:
            ending = "edge" if unknown > blur * done / 2 else "rounding"
        elif agree and spent(1.0 if threshold else PATIENCE):
            ending, low = "agree", 0.0
        elif spent(1.0):
            ending = "budget"
        else:
            # The width falls as 1/n at first and as 1/sqrt(n) later. Aim short, and look again.
            growth = min(max((wanted / done) ** 0.5, 1.125), 2 if threshold else 4)
            goal = min(max(math.ceil(done * growth), done + stride), budget)
            continue
        estimate = 0.0 if ending == "agree" else (least.mean + most.mean) / 2
        if ending == "met":
            estimate = min(max(estimate, high * (1 - eps)), low * (1 + eps))
        worst = max(blurred, key=blurred.__getitem__, default=None)
        return Outcome(min(max(estimate, low), high), low, high, done, ending, wanted, worst)


def first_batch(cost: float) -> int:
    """The most draws to make before a look at the clock, if each claims to take `cost` seconds."""
    return max(int(FIRST_SECONDS / (OVERHEAD + cost)), FEWEST)


def _signed(
    p: Joint,
    q: Joint,
    from_p: int,
    from_q: int,
    seed: int,
    auditor: audit.Audit,
    blurred: Counter[str],
) -> tuple[Tensor, Tensor]:
    """Bounds on tanh(L/2) for one batch, which begins with the draws of p."""
    sides = [(p, from_p, seed), (q, from_q, seed + 1)]
    parts = [law.draw(count, stream % 2**32) for law, count, stream in sides if count]
    values = {name: torch.cat([part[name] for part in parts]) for name in p.spaces}
    totals, of_p, of_q = [], p.score(values), q.score(values)
    for side, law, own, scores, rivals in (
        ("p", p, slice(from_p), of_p, of_q),
        ("q", q, slice(from_p, None), of_q, of_p),
    ):
        audit.check_scores(side, scores, own, values)
        total = _total(scores)
        drawn = {name: x[own] for name, x in values.items()}
        audit.check_draws(side, law, drawn, (total.high - total.low)[own] < 1)
        audit.check_lattices(law, values, own, scores, rivals)
        totals.append(total)
        is_left = total.high - total.low > 1
        for name, x in scores.items() if is_left.any() else ():  # each draw blames its first
            blurred[name] += int((is_left & (is_wide := x.high - x.low > 1)).sum())
            is_left &= ~is_wide
    a, b = totals
    # The difference of two -inf is unknown.
    below = torch.tanh((a.low - b.high) / 2).nan_to_num(-1.0)
    above = torch.tanh((a.high - b.low) / 2).nan_to_num(1.0)
    auditor.add(values, from_p, below, above)
    return below, above


def _total(scores: Mapping[str, Score]) -> Score:
    return functools.reduce(operator.add, scores.values())
