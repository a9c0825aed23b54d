"""Pyro scores a model after its run, so it sees later writes to what a site was given."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.nn.parameter import is_lazy

from ...adapters.programs import messages
from ...adapters.programs.dependence import held_by
from ...adapters.programs.sandbox import Sandbox
from ...core import internals
from ...core.errors import listing
from ...core.site import compact

REWRITTEN = (
    "The model writes to a tensor after {} has used it. Each site was scored as it stood then, but "
    "SVI and MCMC score it with the last values, and so fit another posterior. Write x = x + y "
    "for x += y, and fit again."
)


def check_rewrites(box: Sandbox, values: Mapping[str, Tensor]) -> str | None:
    """A warning, if a run at these values of the latents shows such a write."""
    run = _Run(values)
    with suppress(Exception):  # the values may be impossible
        box.run(run)
    names = dict.fromkeys(name for name, x, old in run.held if not messages.same_value(x, old))
    return REWRITTEN.format(listing(names, 3)) if names else None


class _Run(Messenger):
    def __init__(self, values: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.values, self.held = values, list[tuple[str, Tensor, Tensor]]()

    def _pyro_sample(self, msg: Any) -> None:
        if msg["name"] in self.values:
            msg["value"], msg["done"] = self.values[msg["name"]].clone(), True

    def _pyro_post_sample(self, msg: Any) -> None:
        if not site_is_subsample(msg) and not internals.is_deterministic(msg):
            for x in held_by([msg[key] for key in ("fn", "value", "mask", "scale")], set()):
                if x.layout is torch.strided and not is_lazy(x):
                    self.held.append((msg["name"], x := compact(x), x.clone()))
