"""BetaBinomials."""

from __future__ import annotations

from typing import Any

import pyro.distributions as pd
from torch import Tensor

from ..core.family import POSITIVE
from ..core.site import Site
from ..laws.plans import Call, Plan
from .shared import counts
from .shared.count_terms import Count, Linear
from .shared.counts import SHIFT, TRIALS, Counts


class BetaBinomial(Counts):
    kind = "beta_binomial"
    form = "total_count concentration1 concentration0( shift)?"
    ranges = {
        "total_count": TRIALS,
        "concentration1": POSITIVE,
        "concentration0": POSITIVE,
        "shift": SHIFT,
    }

    def plan(self, site: Site) -> Plan:
        kwargs = {key: x for key, x in site.params.items() if key != "shift"}
        return counts.shifted(Call(pd.BetaBinomial, kwargs=kwargs), site)

    def count(self, params: dict[str, Tensor]) -> Count:
        trials, a, b = params["total_count"], params["concentration1"], params["concentration0"]

        def step(k: Tensor) -> list[Any]:
            return [Linear(trials, -k), Linear(a, k), Linear(b, trials - k - 1, power=-1)]

        mean = trials / (1 + b / a)  # a + b may overflow
        return Count(mean, trials**2, 1.0, trials, step)  # heavy tails: keep every value

    def probabilities(self, site: Site) -> Tensor:
        return counts.probabilities(site)
