"""What each kind of factor demands of its parameters."""

from __future__ import annotations

import math
import sys
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.errors import MAX_GAUSSIAN_DIMENSION, LimitError, check_cells, site_label
from ..core.site import Site, stack

LARGEST, SMALLEST = sys.float_info.max, math.ulp(0.0)


class Range(NamedTuple):
    low: float
    high: float
    wanted: str
    whole: bool = False

    def excludes(self, x: Tensor) -> Tensor:
        outside = ~((x >= self.low) & (x <= self.high))
        return outside | (x != x.floor()) if self.whole else outside

    def holds(self, x: Tensor) -> bool:
        if self.whole or not x.numel():
            return not self.excludes(x).any()
        return self.low <= x.amin().item() and x.amax().item() <= self.high


FINITE = Range(-LARGEST, LARGEST, "finite")
POSITIVE = Range(SMALLEST, LARGEST, "positive and finite")
NONNEGATIVE = Range(0, LARGEST, "finite and not negative")
PROBABILITY = Range(0, 1, "between 0 and 1")
LOGIT = Range(-math.inf, math.inf, "a number")
BELOW_INF = Range(-math.inf, LARGEST, "a number below +inf")
ABOVE_ZERO = Range(SMALLEST, 1, "above 0 and at most 1")
TRIALS = Range(0, 2**52, "a whole number from 0 to 2**52", whole=True)
SHIFT = Range(-(2**52), 2**52, "a whole number", whole=True)
SHAPE = Range(1e-6, 1e10, "between 1e-6 and 1e10")

# Every kind of factor, with the range of each parameter that it may have.
RANGES: dict[str, dict[str, Range]] = {
    "table": {"probs": NONNEGATIVE, "logits": BELOW_INF},
    "coin": {"probs": PROBABILITY, "logits": LOGIT},
    "binomial": {"total_count": TRIALS, "probs": PROBABILITY, "logits": LOGIT, "shift": SHIFT},
    "poisson": {"rate": NONNEGATIVE, "shift": SHIFT},
    "negative_binomial": {
        "total_count": NONNEGATIVE,
        "probs": Range(0, 1 - 2**-53, "at least 0 and below 1"),
        "stop_probs": ABOVE_ZERO,
        "logits": BELOW_INF,
        "shift": SHIFT,
    },
    "beta_binomial": {
        "total_count": TRIALS,
        "concentration1": POSITIVE,
        "concentration0": POSITIVE,
        "shift": SHIFT,
    },
    "normal": {"loc": FINITE, "scale": POSITIVE, "median": POSITIVE},
    "gamma": {"concentration": SHAPE, "rate": POSITIVE, "scale": POSITIVE, "deviation": POSITIVE},
    "beta": {"concentration1": SHAPE, "concentration0": SHAPE},
    "dirichlet": {"concentration": SHAPE},
    "gaussian": {
        "loc": FINITE,
        "root": FINITE,
        "diagonal": POSITIVE,
        "covariance": FINITE,
        "precision": FINITE,
    },
    "linked": {"loc": FINITE, "root": FINITE, "diagonal": POSITIVE},
    "point": {"value": FINITE},
}


def validate(sites: Mapping[str, Site]) -> None:
    """Check all sites of one layout at once, and look for the culprit only if that fails."""
    check_cells(sum(site.cells for site in sites.values()))
    groups: dict[Hashable, list[str]] = defaultdict(list)
    for name, site in sites.items():
        if site.kind == "gaussian":
            check_dimension(site.first.shape[-1], site_label(name))
        groups[site.layout].append(name)
    for names in groups.values():
        if any(True for _ in _faults(stack([sites[name] for name in names]))):
            for name in names:
                _raise_first_fault(name, sites[name])


def check_dimension(dimension: int, label: str) -> None:
    if dimension > MAX_GAUSSIAN_DIMENSION:
        raise LimitError(
            f"{label}: a correlated Normal in {dimension:,} dimensions exceeds the limit of "
            f"{MAX_GAUSSIAN_DIMENSION:,}. Compare fewer of its dimensions, or read some sites of "
            "a guide with snapshot(guide, sites=[...])."
        )


def _faults(site: Site) -> Iterator[tuple[Tensor, Tensor | None, str]]:
    """Each broken rule: where it is broken, the offending values and a message about one."""
    for name, param in site.params.items():
        rule = RANGES[site.kind][name]
        if not rule.holds(param):
            yield rule.excludes(param), param, f"{name} is {{}}, but must be {rule.wanted}"
    if site.kind == "table":
        nothing = 0.0 if "probs" in site.params else -math.inf
        if (empty := site.first.amax(-1) == nothing).any():
            yield empty, None, "no class has any probability; give each row at least one"
    if site.kind == "gaussian" and (singular := _singular(site.params)).any():
        yield singular, None, "the covariance is singular or indefinite; add to its diagonal"


def _singular(params: dict[str, Tensor]) -> Tensor:
    for name in ("covariance", "precision"):
        if name in params:
            return torch.linalg.cholesky_ex(params[name]).info != 0
    if "diagonal" in params:
        return (params["diagonal"] <= 0).any(-1)
    return (params["root"].diagonal(dim1=-2, dim2=-1) == 0).any(-1)


def _raise_first_fault(name: str, site: Site) -> None:
    for bad, values, message in _faults(site):
        if site.mask is not None:
            bad = bad & site.mask.reshape(site.shape + (1,) * (bad.dim() - len(site.shape)))
        if bad.any():
            index = tuple(bad.nonzero()[0].tolist())
            value = None if values is None else values[index].item()
            place = f" at index {list(index)}" if index else ""
            raise ValueError(f"{site_label(name)} ({site.family}){place}: {message.format(value)}.")
