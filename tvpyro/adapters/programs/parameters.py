"""Which parameters a program sees while it is read, and how they are all put back.

A function guide reads the param store. A module owns its parameters, and Pyro would replace them
with those of any other module that used the same names; here a module always keeps its own. With
`params=`, both kinds get the saved values.
"""

from __future__ import annotations

import copy
import gc
from contextlib import ExitStack
from typing import Any

import pyro
import torch
from pyro.infer.autoguide import AutoCallable, AutoGuide
from pyro.nn import PyroModule
from pyro.params import param_with_module_name
from torch import Tensor
from torch.distributions import constraints

from ..._errors import listing
from .saved_params import SavedParams


class Parameters:
    def __init__(self, saved: SavedParams | None, undo: ExitStack) -> None:
        self.saved, self.undo, self.store = saved, undo, pyro.get_param_store()
        self.modules: dict[int, torch.nn.Module] = {}  # every module that the program touched
        self.newborn: set[int] = set()  # those that it built itself
        self.borrowed: dict[int, Tensor] = {}
        self.bound: dict[int, str] = {}  # module parameters, with their names in the store
        self.used: set[str] = set()
        self.has_run = self.has_blank_autoguide = False
        self.contested: list[tuple[str, Tensor]] = []

        self.original: dict[str, Tensor] = self.store._params
        undo.callback(vars(self.store).update, dict(vars(self.store)))
        values, rules = self.original, self.store._constraints
        for value in values.values():
            self._borrow(value)
        if saved is not None:
            for name, live in values.items():  # the program may hold these, and never ask for them
                if saved.fits(name, live, rules[name]):
                    live.data = saved.copy_of(name, live)
            values = {k: x.detach().clone().requires_grad_() for k, x in saved.values.items()}
            rules = saved.constraints
        self.store.clear()
        self.store.set_state({"params": values, "constraints": rules})
        self.known = set(values)

    def _borrow(self, tensor: Tensor) -> None:
        """Let the program write only to a copy of this tensor's data."""
        if id(tensor) not in self.borrowed and not torch.nn.parameter.is_lazy(tensor):
            self.borrowed[id(tensor)] = tensor
            self.undo.callback(refill, vars(tensor), dict(vars(tensor)))
            self.undo.callback(setattr, tensor, "data", tensor.data)
            tensor.data = tensor.data.clone()

    def adopt(self, module: torch.nn.Module) -> None:
        """Arrange to restore a module, the first time that the program touches it."""
        if id(module) in self.modules:
            return
        self.modules[id(module)], state = module, vars(module)
        if "_parameters" not in state:
            self.newborn.add(id(module))
            return
        for container in (state, *state.values()):
            if isinstance(container, dict | list | set):
                self.undo.callback(refill, container, copy.copy(container))
        module._buffers.update({k: x.clone() for k, x in module._buffers.items() if x is not None})
        for parameter in module._parameters.values():
            if parameter is not None:
                self._borrow(parameter)
        if isinstance(module, PyroModule):
            context = module._pyro_context
            self.undo.callback(setattr, context, "used", context.used)
            self.has_run |= context.used and not context.active
        is_autoguide = isinstance(module, AutoGuide) and not isinstance(module, AutoCallable)
        if is_autoguide and module.prototype_trace is None:
            self.has_blank_autoguide |= hasattr(module, "_init_loc") or not module._modules

    def on_attribute(self, module: PyroModule, attribute: str) -> None:
        """Before a `PyroModule` looks one of its `PyroParam`s up in the store."""
        state = vars(module)
        if attribute not in state.get("_pyro_params", ()) or not module._pyro_context.active:
            return
        parameter = module._parameters.get(f"{attribute}_unconstrained")
        name, rule = module._pyro_get_fullname(attribute), module._pyro_params[attribute][0]
        if parameter is not None and id(parameter) in self.borrowed:
            self._bind(name, parameter, rule)
            self.store._params[name], self.store._constraints[name] = parameter, rule

    def on_param(self, name: str, initial: Any) -> None:
        """For each `pyro.param` statement."""
        self.used.add(name)
        if isinstance(initial, torch.nn.Parameter) and id(initial) in self.borrowed:
            self._bind(name, initial, constraints.real)

    def on_network(self, name: str, network: torch.nn.Module) -> None:
        """For each `pyro.module` statement, which passes over frozen parameters."""
        for module in network.modules():
            self.adopt(module)
        for key, parameter in network.named_parameters():
            full = param_with_module_name(name, key)
            if self.saved and full in self.saved.values and id(parameter) in self.borrowed:
                self._bind(full, parameter, constraints.real)

    def _bind(self, name: str, parameter: Tensor, rule: constraints.Constraint) -> None:
        if id(parameter) in self.bound:
            return
        self.bound[id(parameter)] = name
        self.used.add(name)
        if self.saved is None:
            other = self.original.get(name, parameter)
            if other is not parameter and not torch.equal(other.cpu(), parameter.cpu()):
                self.contested.append((name, other))
        elif (value := self.saved.values.get(name)) is not None:
            if not self.saved.fits(name, parameter, rule):
                raise ValueError(
                    f"params holds {name!r} with shape {list(value.shape)} and constraint "
                    f"{self.saved.constraints[name]}, but the program needs "
                    f"{list(parameter.shape)} and {rule}. Pass the fit of this same guide."
                )
            parameter.data = self.saved.copy_of(name, parameter)

    def review(self) -> list[str]:
        """After a run: raise if `params` did not take effect, and return any warnings."""
        created = [name for name in self.store._params if name not in self.known]
        if self.saved is not None:
            return self._review_saved(self.saved, created)
        if self.has_run:
            owned = set(self.bound.values())
            created = [name for name in created if name not in owned]
        notes = []
        if created:
            notes.append(
                f"The parameters {listing(created)} were not in the param store, so these are "
                "initial values and not a fit. Fit the guide first, or pass params=."
            )
        elif self.has_blank_autoguide and self.used:
            notes.append(
                "This autoguide has never run, so it took its parameters from the param store. "
                "If that is what you want, pass params=pyro.get_param_store()."
            )
        if self.contested and not (self.has_run and _belongs_to_a_module(self.contested[0][1])):
            notes.append(
                f"The param store holds other values for {listing(k for k, _ in self.contested)} "
                "than the module does, and the module's own were read. For those of the store, "
                "pass params=pyro.get_param_store()."
            )
        return notes

    def _review_saved(self, saved: SavedParams, created: list[str]) -> list[str]:
        if missing := sorted({*created, *(self.used - self.known)}):
            raise ValueError(
                f"params cannot take effect: it lacks {listing(missing)}, and holds "
                f"{listing(self.known)}. Pass the fit of this same guide."
            )
        old = [module for key, module in self.modules.items() if key not in self.newborn]
        unset = [
            f"{type(module).__name__}.{name}"
            for module in old
            for name, x in module._parameters.items()
            if x is not None and x.requires_grad and id(x) in self.borrowed
            if id(x) not in self.bound and not isinstance(module, AutoGuide)
        ]
        if unset or not self.used:
            cause = f"does not register {listing(unset)}" if unset else "reads no parameter"
            raise ValueError(
                f"params cannot take effect: the program {cause}. Use pyro.param or pyro.module "
                "inside it, or freeze a fixed network with requires_grad_(False)."
            )
        notes = []
        if saved.follows_training:
            notes.append(
                "params shares its tensors with the live param store, so it has followed any "
                "training since get_state(). Keep a fit with copy.deepcopy(store.get_state())."
            )
        if any(module._buffers.get("running_mean") is not None for module in old):
            notes.append(
                "params holds no running statistics, so the module's current ones were used."
            )
        return notes


def refill(container: Any, contents: Any) -> None:
    container.clear()
    (container.extend if isinstance(container, list) else container.update)(contents)


def _belongs_to_a_module(parameter: Tensor) -> bool:
    """Tells another guide's fit from values that the user loaded into the store for this one."""
    if parameter._version > 1:  # an optimiser has stepped it
        return True
    holders = [x for x in gc.get_referrers(parameter) if isinstance(x, dict)]
    states = (x for x in gc.get_referrers(*holders) if isinstance(x, dict | torch.nn.Module))
    return any(isinstance(x, torch.nn.Module) or "_parameters" in x for x in states)
