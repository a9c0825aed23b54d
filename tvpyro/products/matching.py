"""Match two products site by site, or say why they cannot be compared."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import torch

from ..core.errors import blaming, listing, shapes_differ, site_label, warn
from ..core.family import Family, family_of, shared_family
from ..core.joint import COUNT, POINT
from ..core.site import Matched, Site
from ..laws import lattices, plans
from ..laws.measures import NoDensityError
from . import steps
from .joints import as_law, chain_of, untransformed


def align(p: Mapping[str, Site], q: Mapping[str, Site]) -> Matched:
    matched = by_name(p, q)
    for name, (a, b) in matched.items():
        check(name, a, b, matched)
    return matched


def by_name(p: Mapping[str, Site], q: Mapping[str, Site]) -> Matched:
    if p.keys() != q.keys():
        p, q = _named_like(p, q), _named_like(q, p)
    if p.keys() != q.keys() and [""] in (list(p), list(q)):
        names = listing(k for k in (*p, *q) if k != "")
        raise ValueError(
            f"the sites differ: one side is a lone factor, and the other has {names}. Pass a dict "
            "with a distribution for each, or keep one of them with as_product(x).select([...])."
        )
    if p.keys() != q.keys():
        raise ValueError(
            f"the sites differ: only p has {listing(k for k in p if k not in q)}, and only q has "
            f"{listing(k for k in q if k not in p)}. Compare those in common with "
            "snapshot(guide, sites=[...]) or Product.select([...])."
        )
    return {name: _unveiled(site, q[name]) for name, site in p.items()}


def _unveiled(p: Site, q: Site) -> tuple[Site, Site]:
    """The two with their first steps taken into their parameters, if that gives a closed form."""
    if shared_family(p, q) and not has_closed_form(p, q):
        with suppress(NoDensityError):
            if has_closed_form(a := _absorbed(p), b := _absorbed(q)):
                return a, b
    return p, q


def _absorbed(site: Site) -> Site:
    kept = steps.uncancelled(site.transform)
    bijections = tuple(site.bijections[k] for k in kept) if site.bijections else ()
    site = replace(site, transform=tuple(site.transform[k] for k in kept), bijections=bijections)
    for plan in chain_of(site):
        if (after := family_of(site).absorbed(site, plans.build(plan))) is None:
            break
        site = replace(after, transform=site.transform[1:], bijections=site.bijections[1:])
    return site


def _named_like(own: Mapping[str, Site], other: Mapping[str, Site]) -> Mapping[str, Site]:
    """A nameless factor takes the name of a lone site, or splits to meet a list."""
    if list(own) != [""]:
        return own
    site, names = own[""], list(other)
    is_list = site.shape[:1] == (len(names),) and names == [str(k) for k in range(len(names))]
    if is_list and (len(names) > 1 or other["0"].value_shape == site.value_shape[1:]):
        if not all(steps.same(site.transform, x.transform) for x in other.values()):
            site = as_law(site) if site.transform else site  # its steps cannot be cut into rows
        if site.shape:
            return {name: site.take(k) for k, name in enumerate(names)}
    return {names[0]: site} if len(names) == 1 else own


def check(name: str, p: Site, q: Site, matched: Matched) -> None:
    label = site_label(name)
    if (_is_point(p) or _is_point(q)) and not _same_point(p, q):
        rest = [k for k, pair in matched.items() if not any(map(_is_point, pair))]
        raise ValueError(
            f"{label} is a point mass ({p.family} against {q.family}) that differs between the "
            "sides. It is at distance 1 from any density or other point, however close. Compare "
            f"the other sites with snapshot(guide, sites=[{listing(rest) if rest else '...'}]), "
            "or give it a spread with laplace_approximation() or AutoNormal."
        )
    if (measures := [family_of(x).measure_of(x) for x in (p, q)]).count(COUNT) == 1:
        raise ValueError(
            f"{label} is {measures[0]} in p and {measures[1]} in q ({p.family} against "
            f"{q.family}). That makes the distance 1, however alike they look. Use one kind of law "
            "on both sides, or keep any other sites with as_product(x).select([...])."
        )
    if (p.values or q.values) and has_closed_form(p, q):
        _warn_of_parted_values(label, p, q)
    if p.transform and steps.same(p.transform, q.transform):
        _check_own_code(label, p, q)
    p, q = as_values(name, p, q)
    if p.value_shape != q.value_shape:
        raise ValueError(
            f"{shapes_differ(label, p.value_shape, q.value_shape)} For one distance per batch "
            "entry, use batched_tv_distance, which broadcasts."
        )
    if p.mask is not None or q.mask is not None:
        everything = torch.ones(p.value_shape, dtype=torch.bool, device="cpu")
        p_mask, q_mask = (
            everything if x.value_mask is None else x.value_mask.cpu() for x in (p, q)
        )
        if not torch.equal(p_mask, q_mask):
            raise ValueError(
                f"{label}: the masks differ at index {(p_mask != q_mask).nonzero()[0].tolist()}. "
                "Give both sides the same mask."
            )


def _check_own_code(label: str, p: Site, q: Site) -> None:
    """Equal fingerprints are no proof where the user's code could not be followed."""
    chain = steps.named(p.transform)
    if steps.are_matched_blindly(p.transform, q.transform):
        warn(
            f"{label} was saved in format version 1, which kept the weights but not the code of "
            f"your own part of {chain}. That code is assumed to be unchanged. To have it checked, "
            "save the fit again from its program, with snapshot(guide).save."
        )
    verdicts = [a.agrees_with(b) for a, b in zip(p.bijections, q.bijections, strict=False)]
    fix = "Keep what it reads as an attribute of the transform."
    if False in verdicts:
        raise ValueError(
            f"{label}: {chain} gives other values in p than in q, through something that is none "
            f"of its attributes, such as a class of settings. {fix}"
        )
    if None in verdicts:
        warn(
            f"{label}: {chain} is assumed to be the same in p and q. That cannot be tried, for it "
            f"reads something that has since changed, or its float64 copy fails. {fix}"
        )


def _warn_of_parted_values(label: str, p: Site, q: Site) -> None:
    """A side that lists no values of its own takes whole numbers."""
    listed = [torch.tensor(x.values, dtype=torch.float64, device="cpu") for x in (p, q) if x.values]
    a, b = listed if len(listed) == 2 else (listed[0], listed[0].round().unique())
    if (is_near := lattices.near_misses(a, b) & ~torch.isin(a, b)).any():
        warn(
            f"{label} takes values in p and q that differ only by rounding, such as "
            f"{a[is_near][0].item()!r}, and those count as different outcomes. {lattices.ADVICE}"
        )


def as_values(name: str, p: Site, q: Site) -> tuple[Site, Site]:
    """Two sites whose shapes and masks can be set side by side: after any unequal transforms."""
    if has_closed_form(p, q):
        return p, q
    if steps.same(p.transform, q.transform):
        p, q = untransformed(p), untransformed(q)
    with blaming(site_label(name)):
        a, b = (as_law(x) if x.transform or x.is_one_hot else x for x in (p, q))
    return a, b


def has_closed_form(p: Site, q: Site) -> bool:
    return steps.same(p.transform, q.transform) and shared_family(p, q) is not None


def by_closed_form(matched: Matched) -> tuple[Matched, Matched]:
    """The sites that have one, and the others."""
    closed = {name: sides for name, sides in matched.items() if has_closed_form(*sides)}
    return closed, {name: sides for name, sides in matched.items() if name not in closed}


def closed_form(name: str, p: Site, q: Site) -> Family:
    """The family that has the arithmetic of these two sites."""
    family = shared_family(p, q)
    same_steps = steps.same(p.transform, q.transform)
    if family is None or not same_steps:
        cause = ""
        if p.transform and q.transform and not same_steps:
            chains = " against ".join(steps.named(site.transform) for site in (p, q))
            cause = f", because their transforms differ in kind or in parameters ({chains})"
        raise ValueError(
            f"{site_label(name)}: {p.family} against {q.family} has no closed form{cause}. "
            "tvpyro.tv_distance finds its distance from draws."
        )
    return family


def _is_point(site: Site) -> bool:
    return family_of(site).measure == POINT


def _same_point(p: Site, q: Site) -> bool:
    return has_closed_form(p, q) and torch.equal(p.rows(p.first).cpu(), q.rows(q.first).cpu())
