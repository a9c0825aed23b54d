"""A plan as JSON and flat arrays. Reading one imports nothing, and looks classes up in a list."""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import pyro.distributions as pd
import torch
from pyro.distributions.transforms.block_autoregressive import MaskedBlockLinear
from pyro.nn import (
    AutoRegressiveNN,
    ConditionalAutoRegressiveNN,
    ConditionalDenseNN,
    DenseNN,
    MaskedLinear,
)
from pyro.ops.gamma_gaussian import GammaGaussian
from pyro.ops.gaussian import AffineNormal, Gaussian
from torch import Tensor
from torch import distributions as td

from ..core.internals import REBOUND
from .measures import FLAWED
from .plans import MAKERS, Call, Kept, Plan, Same, State, is_library

DTYPES = {"float": torch.float64, "int": torch.int64, "bool": torch.bool}
LAYERS = {
    f"torch.nn.modules.{kind}"
    for kind in ("linear", "activation", "container", "dropout", "normalization", "batchnorm")
}


@functools.cache
def _classes() -> dict[str, type]:
    """Distributions, transforms and constraints, and the Gaussian factors of Pyro's HMMs."""
    found: list[Any] = [td.Distribution, pd.Distribution, td.Transform, td.constraints.Constraint]
    for cls in found:
        found += [sub for sub in cls.__subclasses__() if _is_listed(sub)]
    return {_name(cls): cls for cls in [*found, Gaussian, AffineNormal, GammaGaussian]}


@functools.cache
def _networks() -> dict[str, type]:
    """What Pyro's flows are made of. Their constructors allocate, so a file cannot call them."""
    layers = [x for x in vars(torch.nn).values() if getattr(x, "__module__", "") in LAYERS]
    own = [AutoRegressiveNN, ConditionalAutoRegressiveNN, DenseNN, ConditionalDenseNN]
    own += [MaskedLinear, MaskedBlockLinear, *pd.ConditionalTransformModule.__subclasses__()]
    return {_name(cls): cls for cls in layers + own if is_library(cls)}


def _is_listed(cls: type) -> bool:
    homes = "torch.distributions.", "pyro.distributions."
    is_usable = not issubclass(cls, tuple(FLAWED))  # SpanningTree would even run a compiler
    return cls.__module__.startswith(homes) and ".testing." not in cls.__module__ and is_usable


def _name(cls: type) -> str:
    return f"{cls.__module__.partition('.')[0]}.{cls.__name__}"


def encode(plan: Plan, store: Callable[[Tensor], None]) -> Any:
    """`store` is given each tensor in turn."""

    def named(cls: Any) -> str:
        name, said = _name(cls), cls.__name__
        if _networks().get(name, _classes().get(name)) is not cls:
            raise _unsaved(said)
        return name

    def each(plans: dict[str, Plan]) -> dict[str, Any]:
        return {key: encode(x, store) for key, x in plans.items()}

    if isinstance(plan, Tensor):
        store(plan.double())
        dtype = next(name for name, dtype in DTYPES.items() if dtype == plan.dtype)
        return {"tensor": list(plan.shape), "dtype": dtype}
    if isinstance(plan, list):
        return [encode(item, store) for item in plan]
    if isinstance(plan, Call):
        args = encode(plan.args, store)  # first, so that a refusal names the user's class
        maker = plan.maker if isinstance(plan.maker, str) else named(plan.maker)
        return {"call": maker, "args": args, "kwargs": each(plan.kwargs)}
    if isinstance(plan, State):
        return {"state": named(plan.cls), "label": plan.label, "attributes": each(plan.attributes)}
    if isinstance(plan, Same):
        return {"same": plan.label}
    if isinstance(plan, Kept):
        raise _unsaved(getattr(plan.value, "__name__", type(plan.value).__name__))
    return {"float": repr(plan)} if isinstance(plan, float) and not math.isfinite(plan) else plan


def _unsaved(name: str) -> TypeError:
    return TypeError(
        f"it holds a {name}, which cannot be saved without its code. For a program, save the param "
        "store, and read it later with snapshot(guide, params=path). Or save the other sites, with "
        "Product.select([...])."
    )


def decode(data: Any, take: Callable[[tuple[int, ...]], Tensor]) -> Plan:
    """`take` gives the next tensor of a shape. Anything malformed raises."""

    def each(entries: dict[str, Any]) -> dict[str, Plan]:
        return {key: decode(x, take) for key, x in entries.items()}

    match data:
        case list():
            return [decode(item, take) for item in data]
        case {"tensor": list(shape), "dtype": dtype} if all(size >= 0 for size in shape):
            return take(tuple(shape)).to(DTYPES[dtype])
        case {"call": maker, "args": list(args), "kwargs": kwargs}:
            maker = maker if maker in MAKERS else _classes()[maker]
            return Call(maker, decode(args, take), each(kwargs))
        case {"state": name, "label": int(label), "attributes": attributes}:
            cls = _networks().get(name) or _classes()[name]
            if any(inspect.isroutine(getattr(cls, key, None)) for key in _checked(attributes, cls)):
                raise ValueError("an attribute would replace a method")
            return State(cls, label, each(attributes))
        case {"same": int(label)}:
            return Same(label)
        case {"float": str(text)}:
            return float(text)
        case dict():
            raise ValueError("an unknown kind of plan")
    return data


def _checked(attributes: dict[str, Any], cls: type) -> list[str]:
    """The names that could hide a method. A lazy property is meant to be replaced by its value."""
    lazy = td.utils.lazy_property
    is_rebound = cls is pd.transforms.AffineAutoregressive  # as `stable=True` does
    keys = [key for key in attributes if not (is_rebound and key in REBOUND)]
    return [key for key in keys if not isinstance(getattr(cls, key, None), lazy)]
