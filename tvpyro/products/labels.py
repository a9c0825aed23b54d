"""Matching the classes or components of two fits."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment

from ..core.blocks import slices
from ..core.errors import LimitError, blaming, listing, site_label
from ..core.family import family_of
from ..core.site import Matched, Site, stack
from . import components
from .joints import shape_of
from .matching import align as align_sites
from .matching import by_name, check
from .product import known_names

LABELS = "labels"
MAX_CLASSES = 4096
SCIPY_CLASSES = 512  # its solver takes cubic time when classes are alike, and ignores Ctrl-C
DISJOINT = 1e6  # what two components that share no value cost, over the dearest two that do

Align = str | Iterable[str] | Mapping[str, int | str] | None
Axes = dict[str, int | str]  # for each site, LABELS or an axis of its value, counted from 0


class Aligned(NamedTuple):
    matched: Matched
    names: tuple[str, ...] = ()
    order: tuple[int, ...] | None = None


def aligned(p: Mapping[str, Site], q: Mapping[str, Site], align: Align) -> Aligned:
    """The sites side by side, after renumbering those of q that `align` names."""
    if align is None:
        return Aligned(align_sites(p, q))
    matched = by_name(p, q)
    names = known_names(align, matched)
    asked = align if isinstance(align, Mapping) else dict.fromkeys(names, LABELS)
    axes = {name: _axis(name, asked[name], *matched[name]) for name in names}
    order = best_permutation(align_sites(p, q), axes)
    matched = relabelled(matched, axes, order)
    for name in names:  # a mask moves with its components
        check(name, *matched[name], matched)
    return Aligned(matched, tuple(names), order)


def class_count(p: Site, q: Site) -> int | None:
    """How many labels the two sides share, if their values are labels at all."""
    a, b = (family_of(site).labels(site) for site in (p, q))
    return len(a) if a is not None and b is not None and tuple(a) == tuple(b) else None


def _axis(name: str, asked: object, p: Site, q: Site) -> int | str:
    label = site_label(name)
    if isinstance(asked, str) and asked == LABELS:
        if class_count(p, q) is not None:
            return LABELS
        a, b = (family_of(site).labels(site) for site in (p, q))
        if a is not None and b is not None and len(a) != len(b):
            raise _unequal(label, len(a), len(b))
        raise ValueError(
            f"{label} ({p.family}) has no class labels that both sides share. If its components "
            f"lie along an axis, give that axis, as in align={{{name!r}: 0}}."
        )
    if isinstance(asked, bool) or not isinstance(asked, Integral):
        raise TypeError(f"align[{name!r}] must be 'labels' or an axis such as 0, not {asked!r}.")
    with blaming(label):
        shape, other = shape_of(p), shape_of(q)
    is_hot = any(x.is_one_hot and not x.transform for x in (p, q))
    if is_hot:  # its value has one more axis than its site, along which the classes lie
        shape, other = (
            (*x, len(family_of(y).labels(y) or ())) for x, y in ((shape, p), (other, q))
        )
    if not -len(shape) <= (axis := int(asked)) < len(shape):
        fix = "Give the axis that numbers its components" if shape else "Leave it out of align="
        fix = "For its classes, write 'labels'" if class_count(p, q) else fix
        raise ValueError(f"{label} has shape {list(shape)}, so it has no axis {axis}. {fix}.")
    if len(shape) == len(other) and shape[axis] != other[axis]:
        raise _unequal(label, shape[axis], other[axis])
    axis %= len(shape)
    return LABELS if is_hot and axis == len(shape) - 1 else axis


def _unequal(label: str, p: int, q: int) -> ValueError:
    return ValueError(
        f"{label} has {p:,} components in p and {q:,} in q, so no permutation matches them. Fit "
        "both with one number of components, or compare the other sites with Product.select([...])."
    )


def _component_count(sides: tuple[Site, Site], axis: int | str) -> int:
    return shape_of(sides[0])[axis] if isinstance(axis, int) else class_count(*sides) or 0


def best_permutation(matched: Matched, axes: Axes) -> tuple[int, ...]:
    """Class k of p goes with class permutation[k] of q.

    It minimises the summed -ln BC of the components. A row of labels counts as 1 - BC instead,
    which is linear in the permutation.
    """
    sizes = {name: _component_count(matched[name], axis) for name, axis in axes.items()}
    if len(counts := set(sizes.values())) > 1:
        first = {size: name for name, size in reversed(sizes.items())}.values()
        parts = sorted(f"{sizes[k]:,} in {k!r} ({_described(matched[k], axes[k])})" for k in first)
        raise ValueError(
            f"The sites {listing(axes)} cannot share labels, for they number their components "
            f"differently: {'; '.join(parts[:3])}. In align=, give axes of one length."
        )
    if (count := counts.pop()) > MAX_CLASSES:
        raise LimitError(f"align= takes at most {MAX_CLASSES:,} classes, not {count:,}.")
    if count < 2:
        return tuple(range(count))
    gain = affinities([matched[name] for name in axes if axes[name] == LABELS], count)
    for name, axis in axes.items():
        if isinstance(axis, int):
            with blaming(site_label(name)):
                cost = components.costs(*matched[name], axis)
            is_known = cost < 1e200
            gain -= np.where(is_known, cost, DISJOINT * cost[is_known].max(initial=1))
    order = _assignment(gain).tolist()
    is_gain = gain[range(count), order].sum() > gain.trace()
    return tuple(order if is_gain else range(count))


def _described(sides: tuple[Site, Site], axis: int | str) -> str:
    return LABELS if axis == LABELS else f"axis {axis} of {list(shape_of(sides[0]))}"


def affinities(sites: Iterable[tuple[Site, Site]], count: int) -> np.ndarray:
    """Entry (k, l) is sqrt(P(k) Q(l)), summed over all rows of these sites of labels."""
    alike = defaultdict(list)
    for p, q in sites:
        alike[p.layout, q.layout].append((p, q))
    affinity = torch.zeros(count, count, dtype=torch.float64, device="cpu")
    for sides in alike.values():
        p, q = (stack(side) for side in zip(*sides, strict=True))
        for rows in slices(p.size, count):
            a, b = (family_of(x).probabilities(x.take(rows)) for x in (p, q))
            assert a is not None and b is not None
            affinity.addmm_(a.sqrt().T.cpu(), b.sqrt().cpu())
    return affinity.numpy()


def _assignment(gain: np.ndarray) -> np.ndarray:
    if len(gain) <= SCIPY_CLASSES:
        return linear_sum_assignment(gain, maximize=True)[1]
    from . import auction  # loads numba

    return auction.assignment(gain - min(gain.min(), 0.0))


def relabelled(matched: Matched, axes: Axes, order: tuple[int, ...]) -> Matched:
    matched = dict(matched)
    for name, axis in axes.items() if order != tuple(range(len(order))) else ():
        p, q = matched[name]
        with blaming(site_label(name)):
            if isinstance(axis, int):
                matched[name] = p, components.permuted(q, axis, order)
            else:
                matched[name] = p, family_of(q).relabelled(q, order)
    return matched
