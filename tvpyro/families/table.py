"""Tables: finitely many values, each with its probability or logit."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import pyro.distributions as pd
from torch import Tensor
from torch import distributions as td

from ..core.family import BELOW_INF, NONNEGATIVE
from ..core.numerics import FLOOR, UNIT, narrow_first, row_sum
from ..core.site import Site
from ..laws.plans import Call, Plan
from .shared import tables
from .shared.ratios import Ratios, centred


class Table(tables.Finite):
    kind = "table"
    form = "probs|logits"
    ranges = {"probs": NONNEGATIVE, "logits": BELOW_INF}

    def fits(self, axes: Mapping[str, tuple[int, ...]]) -> bool:
        return all(len(x) == 1 for x in axes.values())

    def faults(self, site: Site) -> Iterator[tuple[Tensor, str]]:
        nothing = 0.0 if "probs" in site.params else -math.inf
        suspect = (site.first[..., 0] == nothing).any()  # spares most tables a pass
        if suspect and (empty := site.first.amax(-1) == nothing).any():
            yield empty, "no class has any probability; give each row at least one"

    def is_one_hot(self, site: Site) -> bool:
        """Only the name records that, in files of every version."""
        return "OneHot" in site.family or "Multinomial" in site.family

    def plan(self, site: Site) -> Plan:
        if site.values is None:
            cls = td.OneHotCategorical if site.is_one_hot else td.Categorical
            return Call(cls, kwargs=dict(site.params))
        logits = site.first.log() if "probs" in site.params else site.first
        return Call(pd.Empirical, [logits.new_tensor(site.values).expand_as(logits), logits])

    def probabilities(self, site: Site) -> Tensor:
        x = site.first
        weights = x if "probs" in site.params else (x - x.amax(1, keepdim=True)).exp_()
        return weights / row_sum(weights)

    def relabelled(self, site: Site, order: tuple[int, ...]) -> Site:
        return replace(site, params={form: x[..., list(order)] for form, x in site.params.items()})

    def quick_ratios(self, p: Site, q: Site, owner: Tensor) -> Ratios | None:
        a, b = narrow_first(p.first), narrow_first(q.first)
        if "probs" in p.params:
            weights, excess = b, (a - b).div_(b)
        else:
            weights, excess = (b - b.amax(1, keepdim=True)).exp_(), (a - b).expm1_()
        weights = weights / row_sum(weights)
        excess, drift = centred(weights, excess)
        # Rounding is relative to the excess before it is centred, and that is the drift larger.
        if not (largest := drift.abs().max().item()) < 0.5:
            return None
        width = weights.shape[1]
        return Ratios.moderate(owner, weights, excess, 32 * UNIT * largest + width * FLOOR)
