"""Would some `align=` bring two far fits together? It is a guess, checked before it is shown."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress

import torch
from scipy.optimize import linear_sum_assignment

from ..core.results import NEAR_ONE
from ..core.site import Matched, Site
from ..products import components, labels
from ..products.joints import shape_of
from ..products.labels import LABELS, Axes
from ..products.matching import by_closed_form, has_closed_form
from ..products.pair import Pair
from ..report.summary import Suggestion
from . import sites

MAX_LABELS, MAX_COMPONENTS = 256, 64
LEADERS, FOLLOWERS = 3, 12  # sites whose axes may find the permutation, and may then join it
WORK = 2**21  # components times cells, for a printed report to stay quick
FEW = 2**11  # cells of a site without a closed form


def suggestion(
    matched: Matched, shares: Mapping[str, float], device: torch.device
) -> Suggestion | None:
    ranked = sorted(matched, key=lambda name: -shares[name])
    best, most, tried = None, 0.0, set()
    for seed in _seeds(matched, ranked[:LEADERS]):
        with suppress(ValueError):
            order = labels.best_permutation(matched, seed)
            if order == tuple(range(len(order))) or order in tried:
                continue
            tried.add(order)
            axes = seed | dict(_followers(matched, ranked[:FOLLOWERS], seed, order))
            found = _checked(matched, {k: axes[k] for k in matched if k in axes}, order, device)
            if found and (share := sum(shares[name] for name in axes)) > most:
                best, most = found, share
    return best


def _seeds(matched: Matched, leaders: list[str]) -> Iterator[Axes]:
    """Sites that might share labels, the largest sets first; then single axes."""
    groups = defaultdict(list)
    for name, sides in matched.items():
        if 1 < (count := labels.class_count(*sides) or 0) <= MAX_LABELS:
            groups[count].append(name)
    for count in sorted(groups, key=lambda n: -sum(matched[k][0].size for k in groups[n]))[:3]:
        if _looks_switched([matched[name] for name in groups[count]], count):
            yield dict.fromkeys(groups[count], LABELS)
    for name in leaders:
        for axis, _ in _axes(matched, name):
            yield {name: axis}


def _looks_switched(sides: list[tuple[Site, Site]], count: int) -> bool:
    """Whether relabelling takes a quarter off the summed 1 - BC. It spares most the full check."""
    affinity = labels.affinities(sides, count)
    rows = sum(p.size if p.mask is None else int(p.mask.sum()) for p, _ in sides)
    best = affinity[linear_sum_assignment(affinity, maximize=True)].sum()
    return bool(rows - best < 0.75 * (rows - affinity.trace()))


def _axes(matched: Matched, name: str) -> Iterator[tuple[int, int]]:
    """The axes of a site that are cheap to try, each with its length."""
    p, q = matched[name]
    with suppress(ValueError):
        for axis, count in enumerate(shape_of(p)):
            if 1 < count <= MAX_COMPONENTS and count * p.cells <= WORK:
                is_closed = has_closed_form(p, q) and components.keeps_family(q, axis)
                if is_closed or math.prod(p.value_shape) <= FEW:
                    yield axis, count


def _followers(
    matched: Matched, names: list[str], seed: Axes, order: tuple[int, ...]
) -> Iterator[tuple[str, int | str]]:
    """The other sites that this permutation brings closer."""
    for name in (x for x in names if x not in seed):
        gains: dict[int | str, float] = {}
        if labels.class_count(*matched[name]) == len(order):
            affinity = labels.affinities([matched[name]], len(order))
            gains[LABELS] = affinity[range(len(order)), order].sum() - affinity.trace()
        for axis, count in _axes(matched, name):
            if count == len(order):
                cost = components.costs(*matched[name], axis).clip(max=1e200)
                gains[axis] = cost.trace() - cost[range(count), order].sum()
        if gains and max(gains.values()) > 0:
            yield name, max(gains, key=gains.__getitem__)


def _checked(
    matched: Matched, axes: Axes, order: tuple[int, ...], device: torch.device
) -> Suggestion | None:
    """Some permutation always helps a little, so this one must do far better than chance."""
    own = {name: matched[name] for name in axes}
    closed = by_closed_form(labels.relabelled(own, axes, order))[0]
    before, after = (
        float(sites.divergences(Pair(x, device))[0]) for x in ({k: own[k] for k in closed}, closed)
    )
    # Sorting K random points in m dimensions cuts their squared distances by about K^(2/m).
    numbers = sum(math.prod(p.value_shape) for p, _ in closed.values()) / len(order)
    chance = len(order) ** (2 / max(numbers, 1))
    bound = math.sqrt(-math.expm1(-2.02 * after))  # TV^2 <= 1 - BC^2
    is_labels = LABELS in axes.values()
    if before > after * (2 if is_labels and bound < NEAR_ONE else 4 * chance):
        return Suggestion(axes, before, after, bound, [name for name in own if name not in closed])
    return None
