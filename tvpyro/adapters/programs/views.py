"""A frozen program and a product, seen in one form, so that each can score the other's draws."""

from __future__ import annotations

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from ...core.errors import listing, site_label
from ...core.family import family_of
from ...core.joint import POINT, Joint, Score, Space, Values
from ...products.joints import Independent, as_law
from ...products.product import Product, caveats_of, sites_of
from .frozen import FrozenProgram

Side = Product | FrozenProgram


class View(Joint):
    """A masked site holds its unmasked numbers in a row, and point masses are set aside."""

    def __init__(self, side: Side, device: torch.device) -> None:
        self._device, self._cuts = device, dict[str, Space]()
        self.masks: dict[str, Tensor] = {}  # of the shape of the whole value
        self._law: Joint
        if isinstance(side, FrozenProgram):
            self._law, self.caveats = side, side.caveats
            self._masks = {name: x.to(device) for name, x in side.masks.items()}
            self.masks = {name: x for name, x in self._masks.items() if x.any()}
            names = [name for name, x in side.spaces.items() if x.measure == POINT]
            example = side.draw(1, 0) if names else {}
            self.points = self._points = {name: example[name][0].to(device) for name in names}
        else:
            sites = {name: x.to(device) for name, x in sites_of(side).items()}
            self.points = {k: x.first for k, x in sites.items() if family_of(x).measure == POINT}
            sites = {name: x for name, x in sites.items() if name not in self.points}
            self._law, self.caveats = Independent(sites, device), caveats_of(side)
            self._masks, self._points = {}, {}
            for name, site in sites.items():
                if site.mask is not None and site.mask.any() and not site.mask.all():
                    mask = (site if site.link else as_law(site)).value_mask
                    assert mask is not None
                    self.masks[name] = mask
        self._spaces = {}
        for name, space in self._law.spaces.items():
            shape = (int(self._masks[name].sum()),) if name in self._masks else space.shape
            if name not in self._points and shape != (0,):
                self._spaces[name] = Space(shape, space.measure)

    def cut_like(self, other: View) -> bool:
        """Let a nameless law stand for the other's lone site, or for its sites laid end to end."""
        if list(self._spaces) != [""] or "" in other.spaces:
            return False
        own, names = self._spaces[""], list(other.spaces)
        if len(names) == 1:
            self._cuts, self.masks = (
                {names[0]: own},
                dict(zip(names, self.masks.values(), strict=False)),
            )
        elif own.shape == (sum(math.prod(x.shape) for x in other.spaces.values()),):
            self._cuts = {name: Space(x.shape, own.measure) for name, x in other.spaces.items()}
        return len(self._cuts) > 1

    @property
    def spaces(self) -> Mapping[str, Space]:
        return self._cuts or self._spaces

    @property
    def cells(self) -> int:
        return self._law.cells

    @property
    def cost(self) -> float:
        return self._law.cost

    @property
    def is_users_own(self) -> bool:
        return self._law.is_users_own

    @property
    def least_batch(self) -> int:
        return self._law.least_batch

    def draw(self, count: int, seed: int) -> Values:
        drawn, values = self._law.draw(count, seed), {}
        for name in self._spaces:
            x = drawn[name].to(self._device)
            values[name] = x[:, self._masks[name]] if name in self._masks else x
        if not self._cuts:
            return values
        pieces = values[""].reshape(count, -1).split(self._sizes(), 1)
        cuts = zip(self._cuts.items(), pieces, strict=True)
        return {name: x.reshape(count, *space.shape) for (name, space), x in cuts}

    def score(self, values: Values) -> Mapping[str, Score]:
        count = len(next(iter(values.values())))
        if self._cuts:
            flat = torch.cat([values[name].reshape(count, -1) for name in self._cuts], 1)
            values = {"": flat.reshape(count, *self._spaces[""].shape)}
        own = dict(values) | {k: x.expand(count, *x.shape) for k, x in self._points.items()}
        for name, mask in self._masks.items():
            own[name] = torch.zeros(count, *mask.shape, dtype=torch.float64, device=self._device)
            own[name][:, mask] = values.get(name, 0.0)
        scores = self._law.score(own).items()
        return {k: Score(x.low.to(self._device), x.high.to(self._device)) for k, x in scores}

    def _sizes(self) -> list[int]:
        return [math.prod(x.shape) for x in self._cuts.values()]


def facing(p: Side, q: Side, device: torch.device) -> tuple[View, View, tuple[str, ...]]:
    """The two in one form, and what that rests on."""
    a, b = View(p, device), View(q, device)
    is_cut = a.cut_like(b) or b.cut_like(a)
    for name in a.points | b.points:
        x, y = a.points.get(name), b.points.get(name)
        if x is None or y is None or not torch.equal(x.float(), y.float()):
            raise ValueError(
                f"{site_label(name)} is a point mass that differs between the sides. That makes "
                "the distance 1, however close they are. Give it a spread with "
                "laplace_approximation() or AutoNormal, or fix it with freeze(guide, given={...})."
            )
    for name in a.masks | b.masks if a.spaces.keys() == b.spaces.keys() else ():
        x, y = a.masks.get(name), b.masks.get(name)
        if x is None or y is None or not torch.equal(x, y):
            raise ValueError(f"{site_label(name)}: the masks differ. Give both the same mask.")
    return a, b, (f"the vector stands for {listing(a.spaces, 3)} in that order",) * is_cut
