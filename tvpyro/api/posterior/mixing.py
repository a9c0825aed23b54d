"""Whether a model keeps the draws apart when it scores many at once.

Trying some batches would miss `if z.max() > 4`, so one run is followed through torch.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pyro.poutine.util import site_is_subsample

from ...adapters.programs import messages, mixing
from ...adapters.programs.sandbox import Sandbox
from ...core import internals
from .factors import Unknown


def mixes_draws(box: Sandbox, unknowns: Mapping[str, Unknown], depth: int) -> bool:
    tracker = mixing.DrawAxis(x.example.numel() for x in unknowns.values())
    with tracker:
        box.run(run := _Run(tracker, unknowns, depth))
    return run.is_mixed or bool(tracker.escaped)


class _Run(mixing.BatchRun):
    """Observations and factors count too, and a prior may have no sampler."""

    def __init__(
        self, tracker: mixing.DrawAxis, unknowns: Mapping[str, Unknown], depth: int
    ) -> None:
        super().__init__(tracker, depth)
        self.unknowns = unknowns

    def _pyro_sample(self, msg: Any) -> None:
        if site_is_subsample(msg) or internals.is_deterministic(msg):
            return
        with internals.unwatched():
            parts = (msg[key] for key in ("fn", "value", "mask", "scale"))
            self.is_mixed |= mixing.MIXED in self.tracker.reaching(*parts)
            if unknown := self.unknowns.get(msg["name"]):
                value = unknown.example.expand(messages.value_shape(msg))
                msg["value"], msg["done"] = value.clone(), True
                self.tracker.label(msg["value"], frozenset({mixing.DRAWN}))
