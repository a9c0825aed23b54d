"""Matching class labels between two fits."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment

from ..core.blocks import slices
from ..core.errors import LimitError, listing, site_label
from ..core.family import family_of
from ..core.site import Matched, Site, stack

MAX_CLASSES = 4096
SCIPY_CLASSES = 512  # its solver takes cubic time when classes are alike, and ignores Ctrl-C


def class_count(p: Site, q: Site) -> int | None:
    """How many labels the two sides share, if their values are labels at all."""
    a, b = (family_of(site).labels(site) for site in (p, q))
    return len(a) if a is not None and b is not None and tuple(a) == tuple(b) else None


def best_permutation(matched: Matched, names: list[str]) -> tuple[int, ...]:
    """Class k of p goes with class permutation[k] of q, which maximises the summed affinity."""
    counts = set()
    for name in names:
        if (count := class_count(*matched[name])) is None:
            raise ValueError(
                f"{site_label(name)} ({matched[name][0].family}) has no class labels that both "
                "sides share. Name Categorical or Bernoulli sites in align=."
            )
        counts.add(count)
    if len(counts) > 1:
        raise ValueError(
            f"The sites {listing(names)} have {sorted(counts)} classes, so they cannot share "
            "labels. Name sites with one class count in align=."
        )
    if (count := counts.pop()) > MAX_CLASSES:
        raise LimitError(f"align= takes at most {MAX_CLASSES:,} classes, not {count:,}.")
    alike = defaultdict(list)
    for name in names:
        alike[matched[name][0].layout, matched[name][1].layout].append(matched[name])
    affinity = torch.zeros(count, count, dtype=torch.float64, device="cpu")
    for sides in alike.values():
        p, q = (stack(side) for side in zip(*sides, strict=True))
        for rows in slices(p.size, count):
            a, b = (family_of(x).probabilities(x.take(rows)) for x in (p, q))
            assert a is not None and b is not None
            affinity.addmm_(a.sqrt().T.cpu(), b.sqrt().cpu())
    gain = affinity.numpy()
    order = _assignment(gain).tolist()
    is_gain = gain[range(count), order].sum() > gain.trace()
    return tuple(order if is_gain else range(count))


def _assignment(gain: np.ndarray) -> np.ndarray:
    if len(gain) <= SCIPY_CLASSES:
        return linear_sum_assignment(gain, maximize=True)[1]
    from . import auction  # loads numba

    return auction.assignment(gain)


def relabelled(matched: Matched, names: Iterable[str], order: tuple[int, ...]) -> Matched:
    if order == tuple(range(len(order))):
        return matched
    pairs = ((name, *matched[name]) for name in names)
    return matched | {name: (p, family_of(q).relabelled(q, order)) for name, p, q in pairs}


def candidates(matched: Matched) -> list[list[str]]:
    """Sets of sites that might share labels, the largest first."""
    groups = defaultdict(list)
    for name, sides in matched.items():
        if 1 < (count := class_count(*sides) or 0) <= 256:
            groups[count].append(name)
    return sorted(groups.values(), key=lambda names: -sum(matched[k][0].size for k in names))[:3]
