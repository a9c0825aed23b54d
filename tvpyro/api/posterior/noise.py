"""Noise that is no site cannot be summed over, and runs that agree by luck would hide it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ...adapters.programs.dependence import NOISE, Tracker
from ...adapters.programs.picks import draws_noise
from ...adapters.programs.sandbox import Sandbox
from ...adapters.shadows import Shadows
from ...core import internals
from ...core.errors import NotProductError

RANDOM = (
    "The model's log-probability is random outside any site: {}. Draw it with pyro.sample, "
    "unblocked, or once outside the model. Put any network in .eval() mode."
)


class Branches:
    """Any run may take a new branch. One that draws unlike those before is looked into."""

    def __init__(self) -> None:
        self.seen = {(0, False)}  # the draws from torch, and whether another stream moved

    @contextmanager
    def watching(
        self, box: Sandbox, shadows: Shadows, values: Callable[[], Mapping[str, Tensor]]
    ) -> Iterator[None]:
        """For one plain run, at `values`."""
        with box.streams.watching():
            seed = torch.initial_seed()  # what follows a seed of the model's own is a constant
            yield
        if (pattern := (shadows.seeds.count(seed), box.streams.have_moved)) not in self.seen:
            refuse_noise(box, values())
            self.seen.add(pattern)


def refuse_noise(box: Sandbox, values: Mapping[str, Tensor]) -> None:
    """If any reaches a site, at these values of all the latents."""
    with Tracker() as tracker:
        box.run(_Run(values, tracker))
    if draws_noise(box, tracker, lambda: box.run(_Run(values, None))):
        raise NotProductError(RANDOM.format("it draws from numpy.random or random"))


class _Run(Messenger):
    def __init__(self, values: Mapping[str, Tensor], tracker: Tracker | None) -> None:
        super().__init__()
        self.values, self.tracker = values, tracker

    def _pyro_sample(self, msg: Any) -> None:
        with internals.unwatched():
            if msg["name"] in self.values:
                msg["value"], msg["done"] = self.values[msg["name"]].clone(), True
            if not self.tracker or site_is_subsample(msg) or internals.is_deterministic(msg):
                return
            if NOISE in self.tracker.reaching([msg[k] for k in ("fn", "value", "mask", "scale")]):
                raise NotProductError(RANDOM.format(f"{msg['name']!r} may depend on {NOISE}"))
