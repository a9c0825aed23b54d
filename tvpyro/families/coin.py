"""Coins: the values 0 and 1, with the probability or logit of 1."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor
from torch import distributions as td

from ..core.family import LOGIT, PROBABILITY
from ..core.numerics import FLOOR, sigmoid
from ..core.site import Site
from ..laws.plans import Call, Plan
from .shared import tables
from .shared.ratios import Ratios


class Coin(tables.Finite):
    kind = "coin"
    form = "probs|logits"
    ranges = {"probs": PROBABILITY, "logits": LOGIT}

    def plan(self, site: Site) -> Plan:
        return Call(td.Bernoulli, kwargs=tables.chances(site))

    def probabilities(self, site: Site) -> Tensor:
        x = site.first
        return (torch.stack([1 - x, x]) if "probs" in site.params else _both_sigmoids(x)).T

    def relabelled(self, site: Site, order: tuple[int, ...]) -> Site:
        x = site.first
        if "logits" in site.params:
            return replace(site, params={"logits": -x})
        # As a table, because a coin with probs 1 - x would forget a tiny x.
        return replace(site, kind="table", params={"probs": torch.stack([x, 1 - x], -1)})

    def quick_ratios(self, p: Site, q: Site, owner: Tensor) -> Ratios | None:
        a, b = p.first, q.first
        if "probs" in p.params:
            weights = torch.stack([1 - b, b])
            excess = (a - b) / weights
        else:
            weights, odds = _both_sigmoids(b), (a - b).expm1_()
            excess = weights.flip(0).mul_(
                odds.div_(torch.addcmul(weights[0], weights[1], odds + 1))
            )
        excess[0].neg_()
        return Ratios.moderate(owner, weights.T, excess.T, 2 * FLOOR)


def _both_sigmoids(logits: Tensor) -> Tensor:
    """The chances of 0 and of 1, neither taken from the other."""
    return sigmoid(torch.stack([-logits, logits]))
