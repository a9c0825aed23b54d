"""NegativeBinomials. A Geometric has total_count 1, and a GammaPoisson its Gamma's `rate`."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch import distributions as td

from ..core.family import BELOW_INF, NONNEGATIVE, POSITIVE, SMALLEST, Range
from ..core.numerics import sigmoid
from ..core.site import Site
from ..core.spectrum import Spectrum
from ..laws.plans import Call, Plan
from .shared.count_terms import Chance, Count, Linear
from .shared.counts import SHIFT, Counts, shifted
from .shared.trials import Trials


class NegativeBinomial(Counts):
    kind = "negative_binomial"
    form = "total_count (probs|stop_probs|logits|rate)( shift)?"
    ranges = {
        "total_count": NONNEGATIVE,
        "probs": Range(0, 1 - 2**-53, "at least 0 and below 1"),
        "stop_probs": Range(SMALLEST, 1, "above 0 and at most 1"),
        "logits": BELOW_INF,
        "rate": POSITIVE,
        "shift": SHIFT,
    }

    def plan(self, site: Site) -> Plan:
        go, stop, _ = _chances(site.params)
        kwargs = {"total_count": site.first, "logits": (go / stop).log().clamp(min=-700)}
        return shifted(Call(td.NegativeBinomial, kwargs=kwargs), site)

    def count(self, params: dict[str, Tensor]) -> Count:
        total, (go, stop, term) = params["total_count"], _chances(params)
        mean = total * go / stop
        return Count(mean, mean / stop, 1 / stop, torch.inf, lambda k: [Linear(total, k), term])

    def closed_form(self, p: Site, q: Site, owner: Tensor) -> Spectrum | None:
        go, stop, term = _chances(q.params)
        log = _chances(p.params)[2].log_over(term)
        is_moderate = log.abs().max() < 30 and torch.minimum(go, stop).min() > 1e-100
        if not (torch.equal(p.first, q.first) and is_moderate):
            return None
        return Trials(owner, 0.0, 0.0, -q.first, -go / stop, 1 / stop, log)


def _chances(params: dict[str, Tensor]) -> tuple[Tensor, Tensor, Any]:
    """Of going on and of stopping, and the first as a term."""
    if (x := params.get("logits")) is not None:
        return sigmoid(x), sigmoid(-x), Chance(x)
    if (x := params.get("probs")) is not None:
        return x, 1 - x, Linear(x)
    if (x := params.get("rate")) is not None:
        return 1 / (1 + x), x / (1 + x), Linear(x, 1.0, power=-1)
    x = params["stop_probs"]
    return 1 - x, x, Linear(-x, 1.0)
