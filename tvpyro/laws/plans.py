"""A plan is inert data from which a float64 copy of a distribution or a transform is built.

It is a number, a string, None, a tensor, a list of plans, or one of the four classes here.
"""

from __future__ import annotations

import copy
import functools
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from types import MethodType
from typing import Any

import numpy as np
import pyro.distributions as pd
import torch
from pyro.distributions import constraints
from torch import Tensor
from torch import distributions as td

from ..core import internals
from ..core.borrowing import GLOBAL_STATE
from . import measures, scipy_laws
from .small_shapes import SAMPLERS, SMALL_SHAPE

Plan = Any
MIXTURES = td.MixtureSameFamily, pd.MixtureSameFamily


@dataclass(frozen=True, eq=False)
class Call:
    """A class of torch's or Pyro's, or a name in MAKERS, and what to call it with."""

    maker: Callable[..., Any] | str
    args: list[Plan] = field(default_factory=list)
    kwargs: dict[str, Plan] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class State:
    """An object whose constructor cannot be run again, given by its attributes."""

    cls: type
    label: int
    attributes: dict[str, Plan]


@dataclass(frozen=True, eq=False)
class Same:
    """The object that an earlier or enclosing `State` with this label built."""

    label: int


@dataclass(frozen=True, eq=False)
class Kept:
    """Something that cannot be copied, such as a function. It is shared with the original."""

    value: Any

    def __deepcopy__(self, memo: Any) -> Kept:
        return self


CONSTRAINTS = {
    name: x for name, x in vars(constraints).items() if isinstance(x, constraints.Constraint)
}


def _method(owner: Any, name: str) -> MethodType:
    if name not in internals.FLOW_METHODS:
        raise ValueError(f"A plan cannot name the method {name!r}.")
    return MethodType(getattr(type(owner), name), owner)


def _annotated(partial: Any, attributes: dict[str, Any]) -> Any:
    if type(partial) is not functools.partial:
        raise ValueError("A plan can annotate only a partial.")
    vars(partial).update(attributes)
    return partial


MAKERS: dict[str, Callable[..., Any]] = {
    "tuple": lambda *items: items,
    "size": lambda *sizes: torch.Size(sizes),
    "set": lambda *items: set(items),
    "dict": lambda *pairs: dict(pairs),
    "slice": slice,
    "method": _method,
    "partial": functools.partial,
    "annotated": _annotated,
    "array": lambda x: x.cpu().numpy(),
    "constraint": CONSTRAINTS.__getitem__,
    "inverse": lambda step: step.inv,
    "flattened": lambda chain: list(measures.flattened(chain)),
    "rounded": lambda x: x,  # marks what may have been computed in float32
    **scipy_laws.MAKERS,
}


@contextmanager
def in_float64() -> Iterator[None]:
    """Run library code in double precision, without its own checks and warnings."""
    with unchecked():
        dtype = torch.get_default_dtype()
        try:
            torch.set_default_dtype(torch.float64)
            yield
        finally:
            torch.set_default_dtype(dtype)


@contextmanager
def unchecked() -> Iterator[None]:
    with GLOBAL_STATE, torch.no_grad(), np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with internals.validating(False):
            yield


def build(plan: Plan) -> Any:
    with in_float64():
        return _build(plan, {})


def _build(plan: Plan, built: dict[int, Any]) -> Any:
    if isinstance(plan, list):
        return [_build(item, built) for item in plan]
    if isinstance(plan, Call):
        maker = MAKERS[plan.maker] if isinstance(plan.maker, str) else plan.maker
        kwargs = {key: _build(x, built) for key, x in plan.kwargs.items()}
        return _mended(maker(*_build(plan.args, built), **kwargs))
    if isinstance(plan, State):
        x: Any = object.__new__(plan.cls)
        built[plan.label] = x
        if isinstance(x, td.Transform):
            vars(x).update(internals.EMPTY_CACHES)
        if isinstance(x, torch.nn.Module):  # as for any copy, which tells a sandbox that it is new
            torch.nn.Module.__setstate__(x, vars(torch.nn.Module()))
        vars(x).update({key: _build(value, built) for key, value in plan.attributes.items()})
        return _mended(x)
    if isinstance(plan, Same):
        return built[plan.label]
    return plan.value if isinstance(plan, Kept) else plan


def _mended(x: Any) -> Any:
    if type(x) is pd.GaussianScaleMixture:  # whose log_prob takes one value at a time
        parts = pd.Normal(0.0, x.component_scale[:, None] * x.coord_scale).to_event(1)
        return td.MixtureSameFamily(x.categorical, parts)
    if type(x) in MIXTURES and x.mixture_distribution.batch_shape != x.batch_shape:
        x = x.expand(x.batch_shape)  # or torch cannot draw with weights that the rows share
    if isinstance(x, td.LKJCholesky):
        # In the onion method, the squared length of a row's k entries below the diagonal is Beta
        # with first shape k/2. torch has k - 1/2, so its draws do not follow its density.
        k = torch.arange(x.dim, device=x.concentration.device).clamp(min=1)
        internals.set_onion(x, td.Beta(k / 2, x.concentration[..., None] + (x.dim - 1 - k) / 2))
    elif type(x) in SAMPLERS and (x.concentration < SMALL_SHAPE).any():
        vars(x)["rsample"] = functools.partial(SAMPLERS[type(x)], x)
    elif isinstance(x, td.Distribution) and _has_own_rsample(x):  # which pyro.sample would call
        vars(x)["sample"] = copy.copy(x).rsample
    if isinstance(x, td.TransformedDistribution):
        _mended(x.base_dist)
    elif isinstance(x, td.Distribution) and is_library(type(x)):
        for part in vars(x).values():
            _mended(part)
    return x


def overrides(d: Any, *methods: str) -> set[str]:
    """Those of `methods` that the user has defined in the last place to define any."""
    for owner in d, *type(d).__mro__:
        if found := vars(owner).keys() & methods:
            return found if owner is d or not is_library(owner) else set()
    return set()


def _has_own_rsample(d: Any) -> bool:
    return d.has_rsample and bool(overrides(d, "rsample")) and not bypasses_sample(d)


def bypasses_sample(d: Any) -> bool:
    """Whether `pyro.sample` would call an inherited `rsample`, and not the user's `sample`."""
    is_passed_over = overrides(d, "sample", "rsample", "__call__") == {"sample"}
    return is_passed_over and d.has_rsample


def nodes(plan: Plan) -> Iterator[Plan]:
    """A plan, and every plan inside it."""
    yield plan
    if isinstance(plan, Call):
        plan = [*plan.args, *plan.kwargs.values()]
    elif isinstance(plan, State):
        plan = list(plan.attributes.values())
    for item in plan if isinstance(plan, list) else ():
        yield from nodes(item)


def mapped(plan: Plan, change: Callable[[Plan], Plan]) -> Plan:
    """A plan with `change` applied to each node, innermost first."""
    inner = functools.partial(mapped, change=change)
    if isinstance(plan, list):
        plan = list(map(inner, plan))
    elif isinstance(plan, Call):
        kwargs = {key: inner(x) for key, x in plan.kwargs.items()}
        plan = Call(plan.maker, inner(plan.args), kwargs)
    elif isinstance(plan, State):
        plan = replace(plan, attributes={key: inner(x) for key, x in plan.attributes.items()})
    return change(plan)


def moved(plan: Plan, device: torch.device) -> Plan:
    return mapped(plan, lambda x: x.to(device) if isinstance(x, Tensor) else x)


def _is_own_code(node: Plan) -> bool:
    """Whether this node runs the user's code, which may read anything."""
    is_own_class = isinstance(node, State) and not is_library(node.cls)
    return is_own_class or isinstance(node, Kept)


def runs_own_code(plan: Plan) -> bool:
    return any(map(_is_own_code, nodes(plan)))


def is_library(class_or_method: Any) -> bool:
    return class_or_method.__module__.startswith(("torch.", "pyro."))


def equal(a: Plan, b: Plan) -> bool:
    """Whether two plans agree in all that was copied, which leaves out what is `Kept`."""

    def outline(x: Plan) -> Any:
        if isinstance(x, Call):
            return x.maker, len(x.args), list(x.kwargs)
        if isinstance(x, State):
            return x.cls, x.label, list(x.attributes)
        if isinstance(x, Same | Kept):
            return getattr(x, "label", None)
        return len(x) if isinstance(x, list) else x

    def same(x: Plan, y: Plan) -> bool:
        if type(x) is not type(y):
            return False
        return torch.equal(x.cpu(), y.cpu()) if isinstance(x, Tensor) else outline(x) == outline(y)

    return all(map(same, nodes(a), nodes(b)))
