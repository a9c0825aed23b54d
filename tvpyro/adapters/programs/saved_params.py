"""The `params=` argument: a param store, its state, or the path of a saved one."""

from __future__ import annotations

import copy
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import pyro
import pyro.distributions  # noqa: F401 (defines Pyro's own constraints)
import torch
from pyro.params.param_store import ParamStoreDict
from torch import Tensor
from torch.distributions.constraints import Constraint
from torch.nn import Parameter

from ...core import internals

BY_STATE_DICT = "For a module's state_dict, call guide.load_state_dict(state) and pass no params."


class SavedParams(NamedTuple):
    values: dict[str, Tensor]  # unconstrained
    constraints: dict[str, Constraint]
    follows_training: bool

    def fits(self, name: str, parameter: Tensor, rule: Constraint) -> bool:
        same_shape = name in self.values and self.values[name].shape == parameter.shape
        return same_shape and type(self.constraints[name]) is type(rule)

    def copy_of(self, name: str, like: Tensor | None) -> tuple[Tensor, Constraint]:
        """A value and its constraint, on the device of `like`. It is widened, but never rounded."""
        value = self.values[name].detach()
        like = value if like is None else like
        # A network's layers refuse mixed dtypes. Any other parameter stays as it was fitted.
        dtype = (
            torch.promote_types(value.dtype, like.dtype) if isinstance(like, Parameter) else None
        )
        return value.to(like.device, dtype, copy=True), self.constraint_of(name, like)

    def constraint_of(self, name: str, like: Tensor) -> Constraint:
        rule = self.constraints[name]
        return rule if self.values[name].device == like.device else _moved(rule, like.device)


def _moved(x: Any, device: torch.device) -> Any:
    """A constraint's bounds may be tensors."""
    if isinstance(x, Constraint):
        x = copy.copy(x)
        vars(x).update({name: _moved(part, device) for name, part in vars(x).items()})
    return x.to(device) if isinstance(x, Tensor) else x


def read_params(params: Any) -> SavedParams:
    if isinstance(params, ParamStoreDict):
        values, rules = internals.store_contents(params)
        return SavedParams(dict(values), dict(rules), False)
    state = _load(params) if isinstance(params, str | os.PathLike) else params
    if not (
        isinstance(state, Mapping)
        and set(state) == {"params", "constraints"}
        and all(isinstance(part, Mapping) for part in state.values())
        and all(
            isinstance(value, Tensor) and isinstance(state["constraints"].get(name), Constraint)
            for name, value in state["params"].items()
        )
    ):
        raise TypeError(
            "params must be copy.deepcopy(pyro.get_param_store().get_state()), or a path written "
            "by pyro.get_param_store().save(path). " + BY_STATE_DICT
        )
    live, _ = internals.store_contents(pyro.get_param_store())
    pairs = ((live[name], x) for name, x in state["params"].items() if name in live)
    shared = any(a is b or internals.memory_of(a) == internals.memory_of(b) for a, b in pairs)
    return SavedParams(dict(state["params"]), dict(state["constraints"]), shared)


def _load(path: str | os.PathLike[str]) -> Any:
    """Only tensors, plain containers and the constraints of torch and Pyro are rebuilt."""
    classes, allowed = [Constraint], []
    for cls in classes:
        classes += cls.__subclasses__()
        if cls.__module__.startswith(("torch.", "pyro.")):
            allowed.append(cls)
    already = torch.serialization.get_safe_globals()
    with open(path, "rb") as file:
        try:
            with torch.serialization.safe_globals([x for x in set(allowed) if x not in already]):
                return torch.load(file, map_location=_place, weights_only=True)
        except Exception as error:  # unpickling fails in many ways
            raise ValueError(
                f"{os.fspath(path)!r} is not a param store that holds only tensors and standard "
                "constraints, and nothing else is unpickled. If you trust the file, pass "
                "params=torch.load(path, weights_only=False)."
            ) from error


def _place(storage: Any, device: str) -> Any:
    """Where it was saved, or on the CPU if this machine has no such device."""
    try:
        return torch.serialization.default_restore_location(storage, device)
    except RuntimeError:
        return storage
