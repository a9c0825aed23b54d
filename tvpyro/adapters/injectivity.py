"""Whether a chain of transforms is one-to-one on the values that reach each step."""

from __future__ import annotations

import inspect
import math
from collections.abc import Iterable, Iterator, Sequence
from numbers import Real
from typing import Any

import torch
from pyro.distributions.transforms import GeneralizedChannelPermute, LowerCholeskyAffine, Permute
from torch import Tensor, nn
from torch.distributions import constraints, transforms

from ..core import internals
from ..core.internals import is_inverse
from ..laws import measures
from ..laws.computation import as_numbers
from ..laws.plans import is_library

Span = tuple[float, float]  # holds every entry of a value
UPPER_BOUND = "If both sides share it, the distance between their base_dist is an upper bound."


def flattened(chain: Sequence[transforms.Transform]) -> Iterator[transforms.Transform]:
    """The steps that do something."""
    for step in measures.flattened(chain):
        check_unpatched(step.inv if is_inverse(step) else step)
        is_affine = type(step) is transforms.AffineTransform
        if not is_affine or as_numbers(step.loc).any() or (as_numbers(step.scale) != 1).any():  # type: ignore[attr-defined]
            yield step


def check_unpatched(step: transforms.Transform) -> None:
    """A plain transform of a library's is known by its class, and is rebuilt from its arguments."""
    cls = type(step)
    if is_library(cls) and not isinstance(step, torch.nn.Module):
        for name, x in vars(step).items():
            if inspect.isfunction(getattr(cls, name, None)) and not internals.is_rebound(step, x):
                raise TypeError(
                    f"its {cls.__name__} has had its method {name} replaced. Define that method "
                    f"in a subclass of {cls.__name__}."
                )


def check(chain: Sequence[transforms.Transform], support: Any) -> None:
    _through(chain, _span(support))


def _through(chain: Sequence[transforms.Transform], span: Span) -> Span:
    for step in flattened(chain):
        span = _image(step, span)
    return span


def _image(step: transforms.Transform, span: Span) -> Span:
    if isinstance(step, transforms.CatTransform | transforms.StackTransform):
        return _hull(_through([part], span) for part in step.transforms)
    forward = step.inv if is_inverse(step) else step
    name = type(forward).__name__ + ("" if step is forward else ".inv")
    if not step.bijective or _is_flat(forward):
        raise TypeError(f"{name} is no bijection. {UPPER_BOUND}")
    for layer in forward.modules() if isinstance(forward, nn.Module) else ():
        if layer.training and _is_no_function(layer):
            raise TypeError(
                f"{name} is no bijection while its {type(layer).__name__} is in train mode. "
                "Call .eval() on the transform."
            )
    low, high = _span(step.domain, inner=True)
    if span[0] < low or span[1] > high:
        raise TypeError(
            f"{name} is no bijection outside [{low:g}, {high:g}], and may be given values in "
            f"[{span[0]:g}, {span[1]:g}]. {UPPER_BOUND}"
        )
    if type(forward) is transforms.AffineTransform:  # whose codomain is the whole line
        loc, scale = as_numbers(forward.loc), as_numbers(forward.scale)
        ends = [loc + scale * end if step is forward else (end - loc) / scale for end in span]
        return _hull(map(_ends, ends))
    return _span(step.codomain)


def _is_no_function(layer: nn.Module) -> bool:
    """In train mode it draws, or mixes the rows of a batch."""
    names = " ".join(cls.__name__ for cls in type(layer).__mro__ if "torch.nn" in cls.__module__)
    return "BatchNorm" in names or "RReLU" in names or "Dropout" in names and bool(layer.p)


def _is_flat(step: transforms.Transform) -> bool:
    """Whether its parameters make it merge values, whatever its class declares."""
    if isinstance(step, Permute):
        return len(step.permutation.unique()) < len(step.permutation)
    if isinstance(step, LowerCholeskyAffine):
        return not torch.linalg.slogdet(step.scale_tril.detach().cpu().double()).sign.all()
    slope = vars(step).get("scale", vars(step).get("exponent"))
    if isinstance(step, GeneralizedChannelPermute):
        slope = step.U_diag
    return isinstance(slope, Tensor | Real) and not as_numbers(slope).abs().gt(0).all()


def _span(constraint: Any, inner: bool = False) -> Span:
    """Bounds that hold for some entry, or if `inner` for every entry."""
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    if constraint in (constraints.simplex, constraints.boolean, constraints.one_hot):
        return 0.0, 1.0
    lows = _ends(getattr(constraint, "lower_bound", -math.inf))
    highs = _ends(getattr(constraint, "upper_bound", math.inf))
    return (lows[1], highs[0]) if inner else (lows[0], highs[1])


def _ends(x: Any) -> Span:
    if isinstance(x, Real):
        return float(x), float(x)
    x = as_numbers(x)
    return (x.min().item(), x.max().item()) if x.numel() else (0.0, 0.0)


def _hull(spans: Iterable[Span]) -> Span:
    lows, highs = zip(*spans, strict=True)
    return min(lows), max(highs)
