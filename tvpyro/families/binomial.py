"""Binomials."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch import distributions as td

from ..core.family import LOGIT, PROBABILITY
from ..core.numerics import FLOOR, sigmoid
from ..core.site import Site
from ..core.spectrum import Spectrum
from ..laws.plans import Call, Plan
from .shared import counts
from .shared.count_terms import Count, Linear, Odds
from .shared.counts import SHIFT, TRIALS, Counts
from .shared.tables import chances
from .shared.trials import Trials


class Binomial(Counts):
    kind = "binomial"
    form = "total_count (probs|logits)( shift)?"
    ranges = {"total_count": TRIALS, "probs": PROBABILITY, "logits": LOGIT, "shift": SHIFT}

    def plan(self, site: Site) -> Plan:
        kwargs = {"total_count": site.first, **chances(site)}
        return counts.shifted(Call(td.Binomial, kwargs=kwargs), site)

    def count(self, params: dict[str, Tensor]) -> Count:
        trials, (p, _, odds) = params["total_count"], _chances(params)
        mean = trials * p
        return Count(mean, mean * (1 - p), 2 / 3, trials, lambda k: [Linear(trials, -k), *odds])

    def probabilities(self, site: Site) -> Tensor:
        return counts.probabilities(site)

    def closed_form(self, p: Site, q: Site, owner: Tensor) -> Spectrum | None:
        heads, tails, odds = _chances(q.params)
        terms = zip(_chances(p.params)[2], odds, strict=True)
        log = torch.stack([a.log_over(b) for a, b in terms]).sum(0)
        if not (torch.equal(p.first, q.first) and log.abs().max() < 30):
            return None
        return Trials(owner, 2**100 * FLOOR, 0.0, q.first, heads, tails, log)


def _chances(params: dict[str, Tensor]) -> tuple[Tensor, Tensor, list[Any]]:
    """Of success and of failure, and the terms of their ratio."""
    if "probs" in params:
        p = params["probs"]
        return p, 1 - p, [Linear(p), Linear(-p, 1.0, power=-1)]
    return sigmoid(params["logits"]), sigmoid(-params["logits"]), [Odds(params["logits"])]
