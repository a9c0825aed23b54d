"""The plan of a torch or Pyro object as it is now: see `laws/plans.py`.

A distribution of the libraries' is built again from its arguments, so that all it derives from them
is computed in float64. Anything else is copied attribute by attribute.
"""

from __future__ import annotations

import functools
import inspect
import random
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import pyro.distributions as pd
import torch
from torch import Tensor
from torch import distributions as td

from ..core import internals
from ..core.site import copy64
from ..laws.plans import CONSTRAINTS, Call, Kept, Plan, Same, State, is_library
from . import injectivity
from .torch_parameters import check_current, gaussian_matrix, probs_or_logits

# Where an argument is kept, if under neither its own name nor that with an underscore.
ALIASES = {"base_distribution": "base_dist", "tseq": "transforms"}
LEFT_OUT = {"self", "validate_args", "cache_size", "weighted_correlation"}
CLOSURES = {"weights"}  # a conditioned matrix exponential holds its network in one
MATRICES = {
    "covariance": "covariance_matrix",
    "precision": "precision_matrix",
    "root": "scale_tril",
}
_MODULE = vars(torch.nn.Module())
_CONSTRAINT_NAMES = {id(x): name for name, x in CONSTRAINTS.items()}


def plan_of(x: Any) -> Plan:
    return _Copier().plan(x)


class _Copier:
    def __init__(self) -> None:
        self.labels: dict[int, tuple[int, Any]] = {}  # holding an object keeps its id its own
        self.is_derived = False  # whether tensors met now may have been computed from others

    def plan(self, x: Any) -> Plan:
        if isinstance(x, np.generic):
            x = x.item()
        if x is None or type(x) in (bool, int, float, str):
            return x
        if isinstance(x, Tensor):
            return self._tensor(x)
        if isinstance(x, np.ndarray) and x.dtype.kind in "biuf":
            return Call("array", [self._tensor(torch.tensor(x.copy(), device="cpu"))])
        if type(x) is list:
            return [self.plan(item) for item in x]
        if type(x) in (tuple, set, torch.Size):
            return Call(type(x).__name__.lower(), self.plan(list(x)))
        if type(x).__name__ in ("dict", "OrderedDict"):
            return Call("dict", [self.plan([key, value]) for key, value in x.items()])
        if isinstance(x, slice):
            return Call("slice", self.plan([x.start, x.stop, x.step]))
        if id(x) in _CONSTRAINT_NAMES:
            return Call("constraint", [_CONSTRAINT_NAMES[id(x)]])
        if internals.is_inverse(x):
            return Call("inverse", [self.plan(x.inv)])
        if isinstance(x, MethodType):
            name, own = x.__name__, getattr(type(x.__self__), x.__name__, None)
            if name in internals.FLOW_METHODS and own is x.__func__:
                return Call("method", [self.plan(x.__self__), name])
            return Call(MethodType, [Kept(x.__func__), self.plan(x.__self__)])
        if isinstance(x, functools.partial):
            kwargs = {key: self.plan(value) for key, value in x.keywords.items()}
            made = Call("partial", self.plan([x.func, *x.args]), kwargs)
            return Call("annotated", [made, self.plan(vars(x))]) if vars(x) else made
        if (
            isinstance(x, FunctionType)
            and x.__closure__
            and x.__name__ in CLOSURES
            and is_library(x)
        ):
            cells = [Call(CellType, [self.plan(cell.cell_contents)]) for cell in x.__closure__]
            parts = Kept(x.__code__), Kept(x.__globals__), x.__name__, Kept(x.__defaults__)
            return Call(FunctionType, [*parts, Call("tuple", cells)])
        if (stream := _global_stream_for(x)) is not None:
            return Kept(stream)
        if internals.is_context(x):
            return Kept(_Asleep())
        if id(x) in self.labels:
            return Same(self.labels[id(x)][0])
        if isinstance(x, type | ModuleType | torch.jit.ScriptModule) or not _is_plain(x):
            return Kept(x)
        return self._object(x)

    def _tensor(self, x: Tensor) -> Plan:
        if not x.is_floating_point():
            return x.detach().to(torch.bool if x.dtype == torch.bool else torch.int64, copy=True)
        is_rounded = self.is_derived and x.dtype != torch.float64
        return Call("rounded", [copy64(x)]) if is_rounded else copy64(x)

    def _object(self, x: Any) -> Plan:
        if type(x).__name__ == "TransformedDistribution" or not is_library(type(x)):
            _check_injective(x)
        if isinstance(x, td.Transform):
            injectivity.check_unpatched(x)
        was_derived, arguments = self.is_derived, _arguments(x)
        if arguments is not None or isinstance(x, td.Transform | torch.nn.Module):
            self.is_derived = False
        elif isinstance(x, td.Distribution | pd.Distribution):
            self.is_derived = True
        try:
            if arguments is not None:
                check_current(x, arguments)
                return Call(type(x), kwargs={key: self.plan(v) for key, v in arguments.items()})
            label = len(self.labels)
            self.labels[id(x)] = label, x
            return State(type(x), label, {key: self.plan(v) for key, v in _state(x).items()})
        finally:
            self.is_derived = was_derived


def _global_stream_for(x: Any) -> Any:
    """A copy draws from the streams that each call seeds, and leaves the user's generator alone."""
    if isinstance(x, torch.Generator) and x.device.type == "cpu":
        return torch.default_generator
    if isinstance(x, np.random.Generator):
        return np.random.Generator(np.random.get_bit_generator())  # type: ignore[attr-defined]
    if isinstance(x, np.random.RandomState):
        return internals.numpy_stream()
    return random.random.__self__ if type(x) is random.Random else None  # type: ignore[attr-defined]


def _check_injective(x: Any) -> None:
    if getattr(type(x), "log_prob", None) is td.TransformedDistribution.log_prob:
        injectivity.check(x.transforms, x.base_dist.support)


def _is_plain(x: Any) -> bool:
    """Whether its attributes are all that there is to it."""
    cls: Any = type(x)
    makers = {base.__module__ for base in cls.__mro__[:-1] if "__new__" in vars(base)}
    has_slots = any(vars(base).get("__slots__") for base in cls.__mro__)
    return hasattr(x, "__dict__") and makers <= {"typing"} and not has_slots


def _state(x: Any) -> dict[str, Any]:
    def matters(key: str, value: Any) -> bool:
        is_empty_table = key in _MODULE and isinstance(value, dict | set) and not value
        if is_empty_table or key in internals.NOT_COPIED:
            return False
        is_own_method = isinstance(value, MethodType) and value.__self__ is x
        return not (is_own_method and value.__func__ is getattr(type(x), key, None))

    state = {key: value for key, value in vars(x).items() if matters(key, value)}
    if isinstance(x, td.Transform):  # what its last call left behind
        state |= {key: None for key in state if internals.is_cache(key)}
    has_both = isinstance(x, td.Distribution) and {"probs", "logits"} <= state.keys()
    if has_both and internals.main_parameter(x) is not None:
        original = probs_or_logits(x, binary=not isinstance(x, td.Categorical))
        state = {key: v for key, v in state.items() if key not in ("probs", "logits")} | original
    return state


def _arguments(x: Any) -> dict[str, Any] | None:
    """What a library's class was made from, if it has kept all of that."""
    cls: Any = type(x)
    is_torchs_transform = isinstance(x, td.Transform) and cls.__module__.startswith("torch.")
    if not (is_torchs_transform or isinstance(x, td.Distribution) and is_library(cls)):
        return None
    if vars(x).keys() & {"log_prob", "sample", "rsample"}:  # a new one would lack these patches
        return None
    names = [name for name in _signature(cls) if name not in LEFT_OUT]
    found: dict[str, Any] = {}
    if {"probs", "logits"} <= set(names):
        holder: Any = x
        while not vars(holder).keys() & {"probs", "logits"}:
            holder = internals.categorical_of(holder)
        found |= probs_or_logits(holder, binary=not isinstance(holder, td.Categorical))
        names = [name for name in names if name not in ("probs", "logits")]
    if "gate" in names:
        gate = next(key for key in vars(x) if key in ("gate", "gate_logits"))
        found[gate] = vars(x)[gate]
        names = [name for name in names if not name.startswith("gate")]
    if "precision_matrix" in names:
        found |= {MATRICES[key]: matrix for key, matrix in gaussian_matrix(x).items()}  # type: ignore[arg-type]
        names = [name for name in names if name not in MATRICES.values()]
    for name in names:
        key = internals.place_of(x, name) or ALIASES.get(name, name)
        if not hasattr(x, key):
            return None
        found[name] = getattr(x, key)
    if isinstance(x, pd.AffineBeta):  # whose own `loc` rounds a Python float, as its draws do not
        found |= {"loc": x.transforms[0].loc, "scale": x.transforms[0].scale}
    return found


@functools.cache
def _signature(cls: Any) -> list[str]:
    return list(inspect.signature(cls.__init__).parameters)


class _Asleep:
    """Stands in for a PyroModule's context, so that its copy never turns to the param store."""

    active, used = 0, False

    def __enter__(self) -> None: ...

    def __exit__(self, *error: object) -> None: ...

    def get(self, name: str) -> None: ...

    def set(self, name: str, value: Tensor) -> None: ...
