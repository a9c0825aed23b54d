"""Autoguides draw at auxiliary sites, and show the model's sites as Deltas. This undoes that."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to

from ...core import internals
from ...core.errors import NotProductError
from ...core.family import family_of
from ...core.joint import Score, Values
from ...core.site import Site
from ...laws.measures import flattened
from ...laws.scoring import pulled_back
from ..torch_families import transformed
from .messages import is_point


def stands_for(msg: Any, modules: Iterable[Any], in_groups: bool = False) -> dict[str, Any]:
    """The model's sites, as Pyro's prototypes, for which this one is drawn if it is auxiliary.

    `in_groups` adds those of an `EasyGuide`, which `split` cannot take.
    """
    if not msg["infer"].get("is_auxiliary"):
        return {}
    for guide in reversed(list(modules)):
        if prototypes := internals.prototypes_behind(guide, msg["name"]):
            return prototypes
    return internals.group_being_drawn() if in_groups and not is_point(msg["fn"]) else {}


def split(name: str, latent: Site, prototypes: dict[str, Any]) -> dict[str, Site]:
    """The law of each model site, from that of the auxiliary site."""
    is_flat = not internals.is_unconstrained(name)
    if is_flat and len(latent.value_shape) != 1:
        raise TypeError(
            "the autoguide draws a batch of latent vectors, as it does inside a plate of "
            "particles. Pass the guide itself, outside that plate."
        )
    if latent.transform or latent.law:
        raise NotProductError(
            "a normalising flow, or any latent that is transformed or of another family, is not "
            "read as a product. Keep it with tvpyro.freeze(guide, args)."
        )
    if is_flat and latent.params.keys() & {"covariance", "precision"}:
        raise NotProductError(
            "a latent that is given by a covariance or precision matrix cannot be cut into sites. "
            "Build it from its scale_tril, or keep it with tvpyro.freeze(guide, args)."
        )
    sites = {}
    for key, bijection, start, shape in _layout(prototypes):
        site = latent
        if is_flat:
            site = _piece(name, latent, start, shape, len(prototypes[key]["fn"].batch_shape))
        site = transformed(site, [bijection])
        sites[key] = replace(site, family=f"transformed {site.family}") if site.transform else site
    return sites


class Derived(NamedTuple):
    """A model's site that an autoguide computes from its `latent` draw."""

    latent: Tensor
    prior: Any  # the model's law, whose support the guide keeps
    value: Callable[[], Tensor]  # what it must get, if `split` gave its true law


def derived_from(name: str, latent: Tensor, prototypes: dict[str, Any]) -> dict[str, Derived]:
    values = _values(name, latent.clone(), prototypes)
    return {key: Derived(latent, prototypes[key]["fn"], value) for key, value in values.items()}


def _values(
    name: str, latent: Tensor, prototypes: dict[str, Any]
) -> dict[str, Callable[[], Tensor]]:
    def value(bijection: Transform, start: int, shape: tuple[int, ...]) -> Tensor:
        if internals.is_unconstrained(name):
            return bijection(latent)
        return bijection(latent.flatten()[start : start + math.prod(shape)].reshape(shape))

    if _is_group(prototypes):
        pieces = Parts(name, latent.shape, prototypes).of
        return {key: partial(lambda key: pieces(latent[None])[key][0], key) for key in prototypes}
    return {key: partial(value, *place) for key, *place in _layout(prototypes)}


def latent_at(given: Values, name: str, like: Tensor, prototypes: dict[str, Any]) -> Tensor:
    """The value of the auxiliary site that gives these of the model's. Later sites may read it."""
    parts, fixed = Parts(name, like.shape, prototypes), {}
    for (key, step), shape in zip(parts.bijections.items(), parts.shapes, strict=True):
        fixed[key] = given[key].to(like.device).double().expand(step.forward_shape(shape))[None]
    latent = parts.behind(fixed)[0][0].to(like)
    return latent.reshape(like.shape) if latent.numel() == like.numel() else latent.expand_as(like)


def _is_group(prototypes: dict[str, Any]) -> bool:
    return all("plates" in x for x in prototypes.values())


def _layout(prototypes: dict[str, Any]) -> Iterator[tuple[str, Any, Any, Any]]:
    """Each model site's name and bijection, and its start and shape in a flat latent."""
    start = 0
    for key, prototype in prototypes.items():
        bijection = biject_to(prototype["fn"].support)
        shape = tuple(bijection.inverse_shape(prototype["value"].shape))
        yield key, bijection, start, shape
        start += math.prod(shape)


def _piece(name: str, latent: Site, start: int, shape: tuple[int, ...], batch_dims: int) -> Site:
    stop = start + math.prod(shape)
    params = {k: x[start:stop].reshape(shape + x.shape[1:]) for k, x in latent.params.items()}
    if not family_of(latent).is_independent:
        site = Site("linked", latent.family, shape, params, len(shape), link=name)
    else:
        site = Site(latent.kind, latent.family, shape, params, len(shape) - batch_dims)
    return site.masked(None if latent.mask is None else bool(latent.mask.all()))


class Parts:
    """Takes draws of an auxiliary site to the model's sites, and back."""

    def __init__(self, name: str, shape: tuple[int, ...], prototypes: dict[str, Any]) -> None:
        self.bijections = {key: biject_to(x["fn"].support) for key, x in prototypes.items()}
        self.rows = 1  # the latent has a vector of all sites for each
        if _is_group(prototypes):
            self.rows = max(math.prod(shape[:-1]), 1)
            self.shapes = [
                (*torch.broadcast_shapes(shape[:-1], x["plates"]), *x["fn"].event_shape)
                for x in prototypes.values()
            ]
        elif internals.is_unconstrained(name):  # whose prototype may be that of a minibatch
            self.shapes = [shape]
        else:
            self.shapes = [x[3] for x in _layout(prototypes)]

    def of(self, latent: Tensor) -> dict[str, Tensor]:
        sizes = [math.prod(x) // self.rows for x in self.shapes]
        pieces = latent.reshape(len(latent), self.rows, -1).split(sizes, 2)
        places = zip(self.bijections.items(), pieces, self.shapes, strict=True)
        return {key: step(x.reshape(len(x), *shape)) for (key, step), x, shape in places}

    def gives(self, latent: Tensor, key: str, shown: Tensor, dtype: torch.dtype) -> bool:
        """Whether a program that got `latent` in `dtype` may have rounded the site to `shown`."""
        eps = max(torch.finfo(dtype).eps, torch.finfo(shown.dtype).eps)
        value, moved = (self.of(latent + k * eps * (1 + latent.abs()))[key] for k in (0, 16))
        if shown.numel() != value.numel():
            return False
        step = self.bijections[key]
        mixes = any(part.domain.event_dim for part in flattened([step]))  # and may take a root
        slack = (moved - value).abs() + (4 * eps**0.5 if mixes else 16 * eps) * (1 + value.abs())
        shown = shown.reshape(value.shape)
        return not ((shown - value).abs() > slack).any() and shown.isnan().equal(value.isnan())

    def behind(self, values: Values) -> tuple[Tensor, Callable[[Score], Score]]:
        """The flat latent, and what turns its score into that of `values`."""
        back = [pulled_back([step], values[key]) for key, step in self.bijections.items()]
        latent = torch.cat([x.reshape(len(x), self.rows, -1) for x, _ in back], 2).flatten(1)

        def carry(score: Score) -> Score:
            for _, through_one in back:
                score = through_one(score)
            return score

        return latent.nan_to_num(0.0), carry
