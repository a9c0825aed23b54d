"""Sites as laws that can be drawn from and scored, whatever their families."""

from __future__ import annotations

import functools
import math
import operator
import weakref
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor
from torch import distributions as td

from ..core.errors import blaming, site_label
from ..core.family import family_of
from ..core.joint import DENSITY, Joint, Score, Space, Values, seeded
from ..core.site import Site, stack
from ..families.law import site_of
from ..laws import measures, plans, scoring
from ..laws.bijection import CHANGED, PLAIN
from ..laws.law import Law, explained
from ..laws.measures import NoDensityError
from ..laws.plans import Call, Plan
from ..laws.rows import Rows
from . import steps

_LAWS: weakref.WeakKeyDictionary[Site, Site] = weakref.WeakKeyDictionary()


def chain_of(site: Site) -> list[Plan]:
    """The plan of each step of a site's transform. A saved file may have lost one."""
    chain = []
    for k, name in enumerate(site.transform):
        plan = site.bijections[k].checked() if site.bijections else None
        if (plan := plan or PLAIN.get(name.split(steps.OR)[0])) is None:
            raise NoDensityError(
                f"the saved or pickled {site.family} holds only a fingerprint of its "
                f"{steps.named([name])}, so it can meet only its own family under the same "
                "transform. Read it again from the distribution or guide, as with "
                "snapshot(guide, params=...)."
            )
        chain.append(plan)
    return chain


def transform_of(site: Site) -> td.ComposeTransform:
    return td.ComposeTransform(plans.build(chain_of(site)) if site.transform else [])


def shape_of(site: Site) -> tuple[int, ...]:
    """The shape of its value after its transform."""
    return tuple(transform_of(site).forward_shape(torch.Size(site.value_shape)))


def untransformed(site: Site) -> Site:
    return replace(site, transform=(), bijections=()) if site.transform else site


def draws_of(site: Site, count: int) -> Tensor:
    """Values after its transform, without the trials that a `Law` is put through."""
    base = plans.build(family_of(site).plan(_filled(site)))
    return transform_of(site)(base.sample((count,)).double().reshape(count, *site.value_shape))


def as_law(site: Site) -> Site:
    """A site of the kind "law" with the same distribution, and no transform."""
    if site.law is not None:
        return site
    chain = chain_of(site)  # which also checks it
    if site not in _LAWS:
        _LAWS[site] = _converted(site, chain)
    return _LAWS[site]


def _converted(site: Site, chain: list[Plan]) -> Site:
    family = family_of(site)
    plan = family.plan(_filled(site))
    if family.is_linked:  # its plan is of one flat vector
        step = Call(td.ReshapeTransform, [[site.size], list(site.shape)])
        plan = Call(td.TransformedDistribution, [plan, [step]])
    if chain:
        plan = Call(td.TransformedDistribution, [plan, Call("flattened", [chain])])
    law = Law(plan, site.family)
    lead, mask = len(law.batch_shape), site.mask
    if mask is not None:  # a step that mixes entries has them all masked alike
        mask = mask.reshape(*site.shape[:lead], -1).any(-1) if mask.dim() > lead else mask
    return replace(site_of(law), mask=mask, event_dims=max(lead - len(site.batch_shape), 0))


def _filled(site: Site) -> Site:
    """Masked rows may hold anything, so they take the parameters of the first other row."""
    if site.mask is None or not site.mask.any():
        return site
    params = {
        name: torch.where(site.mask.reshape(site.shape + (1,) * row.dim()), site.params[name], row)
        for name, row in stack([site]).take(0).params.items()
    }
    return replace(site, params=params)


class Independent(Joint):
    """Some sites of a product. With `flat`, or a mask, a value holds its unmasked numbers in a row.

    Sites that share a link are drawn together, and every other by itself.
    """

    def __init__(self, sites: Mapping[str, Site], device: torch.device, flat: bool = False) -> None:
        self._device, self._spaces = device, {}
        self._rows: dict[str, Rows] = {}
        links: dict[str, dict[str, Site]] = defaultdict(dict)
        for name, site in sites.items():
            if not site.size or site.mask is not None and not site.mask.any():
                continue
            with blaming(site_label(name)):
                if site.link:
                    links[site.link][name] = site.to(device)
                    continue
                site = as_law(site)
                with seeded(0, site.law.device):
                    if plans.runs_own_code(site.law.plan) and not site.law.is_steady():
                        raise NoDensityError(CHANGED)
                    self._rows[name] = Rows(site.law.to(device), site.rows(site.first))
            size = len(site.rows(site.first)) * math.prod(site.law.event_shape)
            shape = site.value_shape if site.mask is None else (size,)
            self._spaces[name] = Space(shape, site.law.measure)
        self._linked = [_Linked(group) for group in links.values()]
        for group in self._linked:
            self._spaces |= group.spaces
        if flat:
            self._spaces = {
                k: Space((math.prod(x.shape),), x.measure) for k, x in self.spaces.items()
            }

    @property
    def spaces(self) -> Mapping[str, Space]:
        return self._spaces

    @property
    def cells(self) -> int:
        return sum(x.cells for x in self._rows.values()) + sum(x.law.cells for x in self._linked)

    @property
    def cost(self) -> float:
        return sum(x.cost for x in self._rows.values()) + sum(x.law.cost for x in self._linked)

    @property
    def is_users_own(self) -> bool:
        return any(plans.runs_own_code(x.law.plan) for x in self._rows.values())

    def draw(self, count: int, seed: int) -> Values:
        with seeded(seed, self._device):
            values = {name: rows.draw(count) for name, rows in self._rows.items()}
            for group in self._linked:
                values |= group.draw(count)
        return {
            k: x.reshape(count, *self.spaces[k].shape).to(self._device) for k, x in values.items()
        }

    def score(self, values: Values) -> Mapping[str, Score]:
        scores = {}
        with seeded(0, self._device):
            for name, rows in self._rows.items():
                x = values[name].reshape(len(values[name]), -1, *rows.law.event_shape)
                found = rows.total(x.to(rows.law.device))
                scores[name] = Score(found.low.to(self._device), found.high.to(self._device))
            scores |= {next(iter(group.spaces)): group.score(values) for group in self._linked}
        return scores


class _Linked:
    """One Normal vector, cut into sites that each have their own transform."""

    def __init__(self, sites: Mapping[str, Site]) -> None:
        self._shapes = {name: site.shape for name, site in sites.items()}
        self._chains, self.spaces = {}, {}
        whole = stack([replace(site, mask=None) for site in sites.values()])
        self.law = Law(family_of(whole).plan(whole), whole.family)
        for name, site in sites.items():
            with blaming(site_label(name)):
                self._chains[name] = chain = transform_of(site)
                shape = tuple(chain.forward_shape(torch.Size(site.shape)))
                self.spaces[name] = Space(shape, measures.measure_after(DENSITY, [chain]))

    def draw(self, count: int) -> dict[str, Tensor]:
        pieces = self.law.draw(count).split([math.prod(x) for x in self._shapes.values()], 1)
        with explained(self.law.name, "be drawn from"), plans.in_float64():
            return {
                name: self._chains[name](piece.reshape(count, *shape))
                for (name, shape), piece in zip(self._shapes.items(), pieces, strict=True)
            }

    def score(self, values: Values) -> Score:
        pieces, terms = [], []
        with explained(self.law.name, "score a value"), plans.in_float64():
            for name, chain in self._chains.items():
                y = values[name].reshape(len(values[name]), *self.spaces[name].shape)
                x, carry = scoring.pulled_back([chain], y)
                pieces.append(x.reshape(len(x), -1))
                terms.append(carry(Score(*[x.new_zeros(len(x))] * 2)))
        return functools.reduce(operator.add, terms, self.law.score(torch.cat(pieces, 1)))
