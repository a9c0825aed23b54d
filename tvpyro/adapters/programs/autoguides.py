"""Autoguides draw at auxiliary sites, and show the model's sites as Deltas. This undoes that."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from pyro.infer.autoguide import AutoContinuous, AutoNormal
from torch.distributions import biject_to

from ..._errors import NotProductError
from ..._site import Site
from ..torch_families import transformed


def stands_for(name: str, modules: Iterable[Any]) -> dict[str, Any]:
    """The model's sites, as Pyro's prototypes, for which the auxiliary site `name` is drawn."""
    for guide in reversed(list(modules)):
        if isinstance(guide, AutoNormal | AutoContinuous) and guide.prototype_trace is not None:
            if isinstance(guide, AutoContinuous):
                if name == f"_{guide._pyro_name}_latent":
                    return dict(guide.prototype_trace.iter_stochastic_nodes())
            elif (base := name.removesuffix("_unconstrained")) in guide._event_dims:
                return {base: guide.prototype_trace.nodes[base]}
    return {}


def split(name: str, latent: Site, prototypes: dict[str, Any]) -> dict[str, Site]:
    """The law of each model site, from that of the auxiliary site."""
    if latent.transform:
        raise NotProductError(
            "a normalising flow is no product. Fit AutoNormal or AutoMultivariateNormal."
        )
    sites, start = {}, 0
    for key, prototype in prototypes.items():
        bijection, site = biject_to(prototype["fn"].support), latent
        if not name.endswith("_unconstrained"):
            shape = tuple(bijection.inverse_shape(prototype["value"].shape))
            site = _piece(name, latent, start, shape, len(prototype["fn"].batch_shape))
            start += math.prod(shape)
        site = transformed(site, [bijection])
        sites[key] = replace(site, family=f"transformed {site.family}") if site.transform else site
    return sites


def _piece(name: str, latent: Site, start: int, shape: tuple[int, ...], batch_dims: int) -> Site:
    if len(latent.value_shape) != 1 or latent.params.keys() & {"covariance", "precision"}:
        raise TypeError("the autoguide's latent vector has an unknown form. Snapshot it unbatched.")
    stop = start + math.prod(shape)
    params = {k: x[start:stop].reshape(shape + x.shape[1:]) for k, x in latent.params.items()}
    if latent.kind == "gaussian":
        site = Site("linked", latent.family, shape, params, len(shape), link=name)
    else:
        site = Site(latent.kind, latent.family, shape, params, len(shape) - batch_dims)
    return site.masked(None if latent.mask is None else bool(latent.mask.all()))
