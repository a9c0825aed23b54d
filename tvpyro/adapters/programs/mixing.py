"""Whether a program keeps its draws apart when a plate makes many at once.

Trying some batches would miss `if z.max() > 4`, so one run is followed through torch. If no draw
reaches Python there, every batch runs the same operations.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pyro
from pyro.poutine.messenger import Messenger
from torch import Tensor

from ...core import internals
from ..computation import tensors_in
from . import messages
from .dependence import RESIZED, Sources, Tracker
from .sandbox import Sandbox

DRAWS = 13  # a prime, so that a tensor's size shows whether it still has their axis
DRAWN, MIXED = "drawn", "mixed"


def mixes_draws(box: Sandbox, given: Mapping[str, Tensor], depth: int) -> bool:
    """`depth` is the number of batch dimensions that the program itself uses."""
    with _Axis() as tracker:
        box.run(run := _Run(tracker, given, depth))
    return run.is_mixed or bool(tracker.escaped)


class _Axis(Tracker):
    """Marks as MIXED what is computed from the draws, and has no entry for each."""

    def label_results(self, result: Any, inputs: list[Tensor], sources: Sources) -> None:
        for output in tensors_in([result]):
            is_lost = sources and (RESIZED in sources or output.numel() % DRAWS)
            super().label_results(output, inputs, sources | {MIXED} if is_lost else sources)

    def _resizes(self, name: str, args: Any, kwargs: Any) -> bool:
        is_fixed = name == "repeat_interleave" and len(tensors_in(args)) == 1 < len(args)
        return not is_fixed and super()._resizes(name, args, kwargs)


class _Run(Messenger):
    def __init__(self, tracker: Tracker, given: Mapping[str, Tensor], depth: int) -> None:
        super().__init__()
        self.tracker, self.given, self.is_mixed = tracker, given, False
        with internals.unwatched():
            self.plate = pyro.plate("tvpyro draws", DRAWS, dim=-depth - 1)

    def __enter__(self) -> _Run:
        super().__enter__()
        self.plate.__enter__()
        return self

    def __exit__(self, *error: Any) -> None:
        self.plate.__exit__(*error)
        super().__exit__(*error)

    def _pyro_sample(self, msg: Any) -> None:
        if msg["is_observed"] or not messages.is_variable(msg):
            return
        with internals.unwatched():
            if msg["name"] in self.given:
                messages.fix(msg, self.given[msg["name"]])
                if msg["value"].is_floating_point():
                    msg["value"] = msg["value"].to(msg["fn"].sample().dtype)
                return
            if not messages.is_point(msg["fn"]):
                self.is_mixed |= MIXED in self.tracker.reaching(msg["fn"], msg["mask"])
            msg["value"], msg["done"] = msg["fn"](*msg["args"], **msg["kwargs"]).clone(), True
            self.tracker.label(msg["value"], frozenset({DRAWN}))
