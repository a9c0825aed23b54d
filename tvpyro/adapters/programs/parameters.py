"""Which parameters a program sees while it is read.

A function guide reads the param store. A module owns its parameters, and Pyro would replace them
with those of any other module that used the same names; here a module always keeps its own. With
`params=`, both kinds get the saved values.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import pyro
import torch
from pyro.nn import PyroModule, PyroParam
from pyro.params import param_with_module_name
from torch import Tensor
from torch.distributions import constraints, transform_to
from torch.distributions.constraints import Constraint
from torch.nn import Module, Parameter
from torch.nn.parameter import is_lazy

from ...core import internals
from .holdings import refill
from .keeper import Keeper
from .leftovers import Leftovers
from .saved_params import SavedParams


class Parameters:
    """Stands a copy in for the param store, and matches modules' parameters with its names."""

    def __init__(self, saved: SavedParams | None, keeper: Keeper) -> None:
        self.saved, self.keeper, self.store = saved, keeper, pyro.get_param_store()
        self.modules = keeper.modules
        self.live, rules = internals.store_contents(self.store)
        self.names = {id(x): name for name, x in self.live.items()}
        self.bound: dict[int, Tensor] = {}  # module parameters that the program registered
        self.claims: dict[str, Tensor] = {}
        self.restored: dict[int, Tensor] = {}  # by memory, all that holds a saved value
        self.leftovers = Leftovers(self.restored, keeper.lent) if saved else None
        self.offered: list[Tensor] = []  # by `pyro.param`, and made in this run
        self.asked: set[str] = set()
        self.local: list[str] = []  # made under `module_local_params`, which bypasses the store
        self.contested: list[str] = []  # names under which the store and a module differ
        self.earlier, self.was_displaced = internals.ever_stored(self.store), False  # by a load
        self.copied: dict[int, str] = {}  # parameters of which a store takes only a copy
        self.retyped: dict[str, torch.dtype] = {}  # saved in a dtype that the program's is not
        self.was_late = False  # some run began before a parameter had its saved value
        self.has_run = False  # whether some `PyroModule` of the program had run before

        keeper.undo.callback(vars(self.store).update, dict(vars(self.store)))
        values = self.live
        for value in values.values():
            keeper.keep_tensor(value)
        if saved is not None:
            for name, live in values.items():  # the program may hold these, and never ask for them
                if not is_lazy(live) and saved.fits(name, live, rules[name]):
                    self._restore(saved, name, live)
            values, rules = {}, {}
        self.store.clear()
        self.store.set_state({"params": values, "constraints": rules})
        for name in saved.values if saved else ():
            self._load(name, self.live.get(name))
        self.known = set(self.store.keys())

    def _load(self, name: str, like: Tensor | None) -> None:
        """Put a saved parameter in the store, on the device of `like`."""
        assert self.saved is not None
        value, rule = self.saved.copy_of(name, like)
        self.restored[internals.memory_of(value)] = value.requires_grad_()
        self._put_in_store(name, value, rule)

    def _put_in_store(self, name: str, value: Tensor, rule: Constraint) -> None:
        self.store.set_state({"params": {name: value}, "constraints": {name: rule}})

    def _restore(self, saved: SavedParams, name: str, parameter: Tensor) -> None:
        value = saved.copy_of(name, parameter)[0]
        if value.dtype != parameter.dtype:
            self.retyped[name] = value.dtype
        self.keeper.lend(parameter, value)
        if (shown := self.keeper.show_to_aliases(parameter, value)) is not None:
            self.restored[internals.memory_of(shown)] = shown
        self.restored[internals.memory_of(parameter)] = parameter.data

    def on_param(self, name: str, initial: Any) -> None:
        """Before each `pyro.param` statement."""
        is_unplaced = name in self.known and name not in self.asked and name not in self.live
        if is_unplaced and name in self.store and isinstance(initial, Tensor):
            self._load(name, initial)  # only now is it known which device the program uses
            if (dtype := internals.store_contents(self.store)[0][name].dtype) != initial.dtype:
                self.retyped[name] = dtype
        self.asked.add(name)
        if isinstance(initial, Parameter) and id(initial) in self.keeper.tensors:
            self._bind_plain(name, initial)
        elif isinstance(initial, Parameter) and self.saved and not is_lazy(initial):
            self.offered.append(initial)

    def on_scope(self, state: dict[str, Any]) -> None:
        """Before the program opens a scope of the store, which writes to `state` as it closes."""
        if self.saved and state["params"]:  # `module_local_params` opens empty ones
            raise ValueError(
                "params cannot take effect: the program opens a scope of the param store, with "
                "parameters of its own. Pass the guide that runs inside that scope."
            )
        self.keeper.undo.callback(refill, state, dict(state))
        for name, value in state["params"].items():
            self.names[id(value)] = name
            self.keeper.keep_tensor(value)

    def on_network(self, name: str, network: Module) -> None:
        """Before each `pyro.module` statement, which passes over frozen parameters."""
        for module in network.modules():
            self.keeper.keep_module(module)
        places: dict[Tensor, list[str]] = {}
        for key, x in network.named_parameters(remove_duplicate=False) if self.saved else ():
            places.setdefault(x, []).append(param_with_module_name(name, key))
        for parameter, (full, *ties) in places.items():
            if full in self.known and id(parameter) in self.keeper.tensors:
                is_first = not (full in self.asked or internals.are_params_local())
                if is_first:
                    self._load(full, parameter)  # the store's may replace the network's own
                self._bind_plain(full, parameter)
                if is_first and ties and self.known.isdisjoint(ties):  # which would undo the tie
                    self._put_in_store(full, parameter, constraints.real)

    def on_attribute(self, module: PyroModule, attribute: str) -> None:
        """Before a `PyroModule` looks up a parameter or a part, and registers it if running."""
        if not internals.is_constructed(module) or internals.is_unconstrained(attribute):
            return
        if found := internals.pyro_param(module, attribute):
            if id(found[0]) in self.keeper.tensors:
                self._bind_constrained(module, attribute, *found)
        elif internals.are_params_local() and internals.is_running(module):  # no statement follows
            name = internals.name_in_store(module, attribute)
            child = internals.own_child(module, attribute)
            if child is not None and not isinstance(child, PyroModule):
                self.on_network(name, child)
            elif (parameter := internals.own_parameters(module).get(attribute)) is not None:
                self.on_param(name, parameter)

    def _bind_constrained(
        self, module: PyroModule, attribute: str, parameter: Tensor, rule: Constraint
    ) -> None:
        name = internals.name_in_store(module, attribute) if internals.is_running(module) else None
        if name is not None:
            self._bind(name, parameter, rule)
        if self.saved and internals.memory_of(parameter) in self.restored:
            # A saved value means what it did only under the bounds that it was saved with.
            rule = self.saved.constraint_of(self.names[id(parameter)], parameter)
            internals.set_constraint(module, attribute, rule)
        if name is not None and not internals.are_params_local():  # or Pyro swaps in the store's
            self._put_in_store(name, parameter, rule)

    def before_assignment(self, module: PyroModule, attribute: str, value: Any) -> None:
        """A running `PyroModule` that makes a parameter takes the store's, of whatever shape."""
        name = internals.name_in_store(module, attribute)
        initial = value.init_value if isinstance(value, PyroParam) else value
        values, rules = internals.store_contents(self.store)
        is_first = name in self.known and name not in self.asked
        if is_first and name in values and isinstance(initial, Tensor) and not is_lazy(initial):
            shape = transform_to(rules[name]).forward_shape(values[name].shape)
            if shape != initial.shape:
                source = "params" if self.saved else "The param store"
                fix = "" if self.saved else " as params=, or call pyro.clear_param_store()"
                raise ValueError(
                    f"{source} holds {name!r} with shape {list(shape)}, but the program needs "
                    f"{list(initial.shape)}. Pass the fit of this same guide and model{fix}."
                )

    def after_assignment(self, module: PyroModule, attribute: str, value: Any) -> None:
        if internals.are_params_local():
            name = internals.name_in_store(module, attribute)
            found = internals.pyro_param(module, attribute)
            if self.saved is None:
                self.local.append(name)
            elif found:
                self._bind_constrained(module, attribute, *found)
            else:
                self._bind(name, value, constraints.real)

    def _bind_plain(self, name: str, parameter: Tensor) -> None:
        """Pyro ties two `PyroParam`s of one name, but of two plain ones it saves only the first."""
        if self.saved and self.claims.setdefault(name, parameter) is not parameter:
            raise ValueError(
                f"params cannot take effect: two modules register {name!r}, and a store holds only "
                "one of them. Give each module its own name, or make both parts of one PyroModule, "
                "and fit again."
            )
        if not is_lazy(parameter):
            data = self.keeper.data.get(id(parameter), parameter)
            if self.live.get(name) is not parameter and internals.is_copied_by_a_store(data):
                self.copied[id(parameter)] = name
            self._bind(name, parameter, constraints.real)

    def _bind(self, name: str, parameter: Tensor, rule: Constraint) -> None:
        if id(parameter) in self.bound:
            return
        self.bound[id(parameter)] = parameter
        self.asked.add(name)
        if self.saved is None:
            self.names[id(parameter)] = name
            other = self.live.get(name, parameter)
            if other is not parameter and not torch.equal(other.cpu(), parameter.cpu()):
                self.contested.append(name)
                self.was_displaced |= parameter in self.earlier
        elif (value := self.saved.values.get(name)) is not None:
            if not self.saved.fits(name, parameter, rule):
                raise ValueError(
                    f"params holds {name!r} with shape {list(value.shape)} and constraint "
                    f"{self.saved.constraints[name]}, but the program needs "
                    f"{list(parameter.shape)} and {rule}. Pass the fit of this same guide."
                )
            self.names[id(parameter)] = name
            self.was_late |= not torch.equal(parameter.cpu(), value.cpu())
            self._restore(self.saved, name, parameter)

    def after_run(self) -> bool:
        """What the run has built gets its saved values in the next. Returns whether to watch it."""
        if self.leftovers is None:
            return False
        has_built = self.keeper.keep_what_was_built(self.restored)
        while self.offered:
            if internals.memory_of(parameter := self.offered.pop()) not in self.restored:
                self.keeper.keep_tensor(parameter)
                has_built = True
        was_first, self.leftovers.is_first_run = self.leftovers.is_first_run, False
        self.was_late |= has_built
        return has_built or was_first

    def overwritten(self) -> list[str]:
        """The names of the parameters in use that no longer hold their saved values."""
        assert self.saved is not None
        held = {k: x for k, x in internals.store_contents(self.store)[0].items() if k in self.asked}
        held |= {self.names[key]: x for key, x in self.bound.items() if key in self.names}
        saved = {k: self.saved.copy_of(k, x)[0] for k, x in held.items() if k in self.saved.values}
        return [k for k, x in saved.items() if not _is_same(x, held[k])]

    def fitted(self, read: Collection[Tensor]) -> dict[Any, str]:
        """The trainable ones by name. Two fits may share frozen ones, so those count as a whole."""
        if trainable := {x: name for x in read if x.requires_grad and (name := self.label(x))}:
            return trainable
        frozen = [x for x in read if id(x) in self.names]
        return {frozenset(frozen): self.names[id(frozen[0])]} if frozen else {}

    def label(self, tensor: Tensor) -> str | None:
        return self.names.get(id(tensor)) or self.keeper.labels.get(id(tensor))


def _is_same(saved: Tensor, x: Tensor) -> bool:
    return x.is_meta or saved.shape == x.shape and saved.to(x).allclose(x, 0, 0, equal_nan=True)
