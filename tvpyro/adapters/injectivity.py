"""Whether a chain of transforms is one-to-one on the values that reach each step."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints, transforms

Span = tuple[float, float]  # holds every entry of a value


def check(chain: Sequence[transforms.Transform], support: Any) -> None:
    _image(transforms.ComposeTransform(list(chain)), _span(support))


def _image(step: transforms.Transform, span: Span) -> Span:
    if type(step) is transforms.ComposeTransform:
        for part in step.parts:
            span = _image(part, span)
        return span
    if type(step) is transforms.IndependentTransform:
        return _image(step.base_transform, span)
    if isinstance(step, transforms.CatTransform | transforms.StackTransform):
        return _hull(_image(part, span) for part in step.transforms)
    forward = step.inv if type(step) is transforms._InverseTransform else step
    name, fix = type(forward).__name__, "Compare the distributions that it is applied to."
    if not step.bijective or _is_flat(forward):
        raise TypeError(f"{name} is no bijection. {fix}")
    low, high = _span(step.domain, inner=True)
    if span[0] < low or span[1] > high:
        raise TypeError(
            f"{name} is no bijection outside [{low:g}, {high:g}], and may be given values in "
            f"[{span[0]:g}, {span[1]:g}]. {fix}"
        )
    if type(step) is transforms.AffineTransform:  # whose codomain is the whole line
        return _hull(_ends(_tensor(step.loc) + _tensor(step.scale) * end) for end in span)
    return _span(step.codomain)


def _is_flat(step: transforms.Transform) -> bool:
    slope = vars(step).get("scale", vars(step).get("exponent"))
    return isinstance(slope, Tensor | Real) and not _tensor(slope).abs().gt(0).all()


def _span(constraint: Any, inner: bool = False) -> Span:
    """Bounds that hold for some entry, or if `inner` for every entry."""
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    if constraint in (constraints.simplex, constraints.boolean, constraints.one_hot):
        return 0.0, 1.0
    lows = _ends(getattr(constraint, "lower_bound", -math.inf))
    highs = _ends(getattr(constraint, "upper_bound", math.inf))
    return (lows[1], highs[0]) if inner else (lows[0], highs[1])


def _tensor(x: Any) -> Tensor:
    return (
        x.detach().cpu().double() if isinstance(x, Tensor) else torch.tensor(x, dtype=torch.double)
    )


def _ends(x: Any) -> Span:
    x = _tensor(x)
    return (x.min().item(), x.max().item()) if x.numel() else (0.0, 0.0)


def _hull(spans: Iterable[Span]) -> Span:
    lows, highs = zip(*spans, strict=True)
    return min(lows), max(highs)
