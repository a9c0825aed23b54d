"""A law has no mass outside its support, and neither has any law that it is built from."""

from __future__ import annotations

import functools
import math
from contextlib import suppress
from typing import Any

import pyro.distributions as pd
import torch
from torch import Tensor
from torch import distributions as td

from ...adapters.programs import messages
from ...core import internals
from ...laws import measures, stable
from ...laws.plans import is_library

# Their declared support says little, since each part has its own.
WRAPPERS = {
    x.log_prob
    for x in (
        *(td.Independent, pd.MaskedDistribution, pd.ExpandedDistribution, pd.DiscreteHMM),
        *(td.MixtureSameFamily, pd.MaskedMixture, pd.ZeroInflatedDistribution),
    )
}


def guarded(fn: Any) -> Any:
    """Make each part of `fn`, which must be a copy, score -inf outside that part's support."""
    if type(fn).log_prob is pd.Stable.log_prob:  # Pyro's fails at an outlier
        vars(fn)["log_prob"] = functools.partial(stable.log_prob, fn)
    if type(fn).log_prob in (td.Uniform.log_prob, pd.Uniform.log_prob):
        vars(fn)["log_prob"] = functools.partial(_of_uniform, fn, fn.log_prob)
    is_folded = type(fn).log_prob is pd.FoldedDistribution.log_prob
    if type(fn).log_prob in WRAPPERS or is_folded or _is_chain(fn):
        for part in vars(fn).values():
            if isinstance(part, td.Distribution):
                vars(part)["log_prob"] = functools.partial(_of_part, guarded(part), part.log_prob)
    if _is_chain(fn):
        vars(fn)["log_prob"] = functools.partial(_of_chain, fn, fn.log_prob)
    return fn


def within_support(fn: Any, value: Tensor, terms: Tensor) -> Tensor:
    if type(fn).log_prob in WRAPPERS or isinstance(fn, pd.Unit):
        return terms
    if messages.is_discrete(fn):
        return _within_range(fn, value, terms)
    with suppress(NotImplementedError, AttributeError):
        return _within(fn.support, value, terms, len(fn.event_shape))
    return terms


def _is_chain(fn: Any) -> bool:
    """The likes of LogNormal state their true support."""
    cls, plain = type(fn), td.TransformedDistribution
    return cls.log_prob is plain.log_prob and (cls.support is plain.support or not is_library(cls))


def _of_part(fn: Any, log_prob: Any, value: Tensor) -> Tensor:
    terms = log_prob(value)
    with internals.unwatched():
        return within_support(fn, value, terms)


def _of_uniform(fn: Any, log_prob: Any, value: Tensor) -> Tensor:
    """Which side of an edge a datum lies on is decided in the model's own precision."""
    with internals.unwatched():
        own = log_prob(value)
    return torch.where(own.isfinite(), -(fn.high - fn.low).log(), own)


def _of_chain(fn: Any, log_prob: Any, value: Tensor) -> Tensor:
    """Beyond a step's range, its inverse gives nan or clamps."""
    terms, steps = log_prob(value), list(measures.flattened(fn.transforms))
    lead = value.dim() - len(fn.event_shape)
    while any(map(_has_edge, steps)):
        step = steps.pop()
        if _has_edge(step):
            terms = _within(step.codomain, value, terms, value.dim() - lead)
        if any(map(_has_edge, steps)):
            value = step.inv(value)
    return terms


def _has_edge(step: td.Transform) -> bool:
    region = measures.elementwise(step.codomain)
    return region is not td.constraints.real and type(region) not in measures.SURFACES


def _within(region: Any, value: Tensor, terms: Tensor, axes: int) -> Tensor:
    """`axes` are those of the value that one term stands for. A nan value stays undefined."""
    if measures.elementwise(region) is td.constraints.real or (inside := region.check(value)).all():
        return terms
    is_nan = value.isnan()
    for _ in range(region.event_dim):
        is_nan = is_nan.any(-1)
    inside = inside | is_nan
    for _ in range(axes - region.event_dim):
        inside = inside.all(-1)
    return torch.where(inside, terms, -math.inf)


def _within_range(fn: Any, value: Tensor, terms: Tensor) -> Tensor:
    """A count beyond its range is impossible. One within it may be a soft label, as in Pyro."""
    support = messages.support_of(fn)
    if support.event_dim:
        return terms
    ends = (0, 1) if support is td.constraints.boolean else (-math.inf, math.inf)
    low, high = getattr(support, "lower_bound", ends[0]), getattr(support, "upper_bound", ends[1])
    if not (is_beyond := (value < low) | (value > high)).any():
        return terms
    for _ in fn.event_shape:
        is_beyond = is_beyond.any(-1)
    return terms.where(~is_beyond, -math.inf)
