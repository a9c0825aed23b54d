"""Each problem of a pair as two laws to draw from, without what its two sides share."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

import torch
from torch import Tensor

from ..core.errors import blaming, site_label
from ..core.site import Matched, Site
from . import steps
from .joints import Independent, as_law, untransformed
from .matching import has_closed_form


def problems(
    matched: Matched, device: torch.device, owners: Mapping[str, Tensor] | None, size: int
) -> Iterator[tuple[Independent, Independent]]:
    matched = differing(matched)
    for k in range(size):
        p, q = {}, {}
        for name, sides in matched.items():
            own = None if owners is None else owners[name] == k
            if own is None or own.any():
                with blaming(site_label(name)):
                    p[name], q[name] = (_within(site, own) for site in sides)
        yield Independent(p, device, flat=True), Independent(q, device, flat=True)


def differing(matched: Matched) -> Matched:
    """Equal sites, equal rows and a transform on both sides leave the distance as it is."""
    found, linked = {}, {}
    for name, (p, q) in matched.items():
        if steps.same(p.transform, q.transform):
            p, q = untransformed(p), untransformed(q)
        if (p.is_one_hot or q.is_one_hot) and has_closed_form(p, q):  # it may meet an index
            p, q = replace(p, family="table"), replace(q, family="table")
        if p.link or q.link:
            linked[name] = p, q
        elif (differs := _differs(p, q)) is None or differs.all():
            found[name] = p, q
        elif differs.any():
            found[name] = tuple(replace(x, mask=differs.to(x.first.device)) for x in (p, q))  # type: ignore[assignment]
    # A piece of a correlated Normal says something of the others, so they go all or none.
    ties = {(p.link, q.link) for p, q in linked.values()}
    is_tied_alike = all(len({tie[side] for tie in ties}) == len(ties) for side in (0, 1))
    changes = (_differs(*sides) for sides in linked.values())
    if is_tied_alike and all(x is not None and not x.any() for x in changes):
        return found
    return found | linked


def _differs(p: Site, q: Site) -> Tensor | None:
    """Which unmasked rows differ, if the two sides can be laid side by side."""
    q = q.to(p.first.device)
    if p.layout != q.layout or p.shape != q.shape or not has_closed_form(p, q):
        return None
    changed = [(x != q.params[key]).reshape(*p.shape, -1) for key, x in p.params.items() if p.size]
    differs = torch.cat(changed, -1).any(-1) if changed else p.first.new_zeros(p.shape).bool()
    return differs if p.mask is None else differs & p.mask


def _within(site: Site, own: Tensor | None) -> Site:
    if own is None or own.all():
        return site
    site = as_law(site)
    lead = own.shape[: len(site.shape)]
    own = own.reshape(lead + (1,) * (len(site.shape) - len(lead))).to(site.first.device)
    return replace(site, mask=own.expand(site.shape) if site.mask is None else own & site.mask)
