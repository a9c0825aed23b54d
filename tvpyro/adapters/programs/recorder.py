"""One run of a program: the laws of its sites, and what they depend on."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.distributions import constraints

from ..._errors import NotProductError, blaming, site_label
from ..._site import Site
from . import autoguides, messages
from .dependence import Sources, Tracker
from .sandbox import Sandbox


class Recorder(Messenger):
    """`force` replaces discrete draws by their "first" or "last" value, or a "uniform" one."""

    def __init__(
        self,
        box: Sandbox,
        wanted: Collection[str] | None,
        given: dict[str, Any],
        tracker: Tracker | None = None,
        force: str | None = None,
    ) -> None:
        super().__init__()
        self.box, self.wanted, self.given = box, wanted, given
        self.tracker, self.force = tracker, force
        self.sites: dict[str, Site] = {}
        self.parents: dict[str, Sources] = {}
        self.fixed: dict[str, Tensor] = {}
        self.latent: dict[str, None] = {}
        self.observed: dict[str, None] = {}
        self.derived: set[str] = set()  # an autoguide's Deltas, whose laws are already recorded

    def _pyro_sample(self, msg: Any) -> None:
        if messages.is_variable(msg):
            with torch._C.DisableTorchFunction():  # the tracker follows only the program itself
                self._visit(msg["name"], msg)

    def _visit(self, name: str, msg: Any) -> None:
        if name in self.derived:
            self.derived.remove(name)
            prototypes, names = {}, []
        else:
            modules = self.box.parameters.modules.values()
            is_auxiliary = msg["infer"].get("is_auxiliary")
            prototypes = autoguides.stands_for(name, modules) if is_auxiliary else {}
            names = list(prototypes or [name])
            self.derived.update(prototypes)
            self._record(name, msg, names, prototypes)
        if msg["is_observed"]:
            if name in self.sites:  # a coordinate is random, whatever was observed there
                self._draw(msg, names)
        elif name in self.given:
            self.fixed[name] = messages.fix(msg, self.given[name])
        elif names:
            self._draw(msg, names)

    def _record(self, name: str, msg: Any, names: list[str], prototypes: dict[str, Any]) -> None:
        for key in names:
            if key in self.latent or key in self.observed:
                raise ValueError(f"The program samples {key!r} twice. Give each site its own name.")
            (self.observed if msg["is_observed"] else self.latent)[key] = None
        if self.wanted is None:
            chosen = [] if msg["is_observed"] else [key for key in names if key not in self.given]
        else:
            chosen = [key for key in names if key in self.wanted]
        if not chosen:
            return
        with blaming(site_label(chosen[0])):
            site = messages.law_of(msg)
            laws = autoguides.split(name, site, prototypes) if prototypes else {name: site}
            if laws[chosen[0]].link and self.given.keys() & laws.keys():
                raise NotProductError(
                    "given= cannot fix part of a correlated Normal guide. Use sites= for the "
                    "marginal law of the other sites."
                )
        self.sites.update((key, laws[key]) for key in chosen)
        if self.tracker and (parents := self.tracker.reaching(msg["fn"], msg["mask"])):
            self.parents.update(dict.fromkeys(chosen, parents))

    def _draw(self, msg: Any, names: list[str]) -> None:
        if msg["value"] is None:
            value = msg["fn"](*msg["args"], **msg["kwargs"])
            msg["value"] = _forced(value, msg["fn"], self.force) if self.force else value
            msg["done"] = True
        if self.tracker and isinstance(msg["value"], Tensor):
            msg["value"] = msg["value"].clone()
            base = msg["fn"]
            while hasattr(base, "base_dist"):
                base = base.base_dist
            if type(base).__name__ == "Delta":  # as random as its argument, and no more
                self.tracker.label(msg["value"], self.tracker.reaching(msg["fn"]))
            else:
                self.tracker.label(msg["value"], frozenset(map(repr, names[:3])))


def _forced(value: Any, fn: Any, how: str) -> Any:
    """Rare values can change what follows, and ordinary draws would not show that."""
    support = getattr(fn, "support", None)
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    if support is constraints.one_hot:
        classes = value.shape[-1]
        index = _between(value[..., 0], 0, classes - 1, how)
        return torch.zeros_like(value).scatter_(-1, index.long()[..., None], 1)
    if support is constraints.boolean:
        return _between(value, 0, 1, how)
    if isinstance(support, constraints.integer_interval):
        return _between(value, support.lower_bound, support.upper_bound, how)
    if support is constraints.nonnegative_integer:
        return _between(value, 0, value + 2, how)
    return value


def _between(like: Tensor, low: Any, high: Any, how: str) -> Tensor:
    if how == "uniform":
        return (
            (low + torch.rand(like.shape, device=like.device) * (high - low + 1)).floor().to(like)
        )
    return torch.zeros_like(like) + (low if how == "first" else high)
