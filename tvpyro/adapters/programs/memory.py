"""All that a program reads, as it is now: kept, and lent back to it in a later sandbox."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.nn import Module
from torch.nn.parameter import is_lazy

from ...core import internals
from .bookmark import copy_of
from .keeper import containers_of, set_class
from .sandbox import Sandbox
from .surroundings import Surroundings


class Memory:
    """A function cannot be copied, so the objects stay the user's and only their contents are kept.

    Make it inside the sandbox, once the program has run there.
    """

    def __init__(self, box: Sandbox) -> None:
        keeper = box.parameters.keeper
        box.rewind()
        box.watcher.put_back_data()
        values, rules = internals.store_contents(box.parameters.store)
        self._store: Any = {"params": dict(values), "constraints": dict(rules)}
        self._owners = [(x, type(x)) for x in (keeper.owners | keeper.modules).values()]
        self._surroundings = Surroundings(box.call, [x for x, _ in self._owners])
        self._generators = list(box.streams.private.values())
        held: list[Any] = [*values.values(), *box.watcher.read.values()]
        held += self._surroundings.tensors
        held += [keeper.tensors[k] for k, x in keeper.data.items() if internals.may_be_aliased(x)]
        for owner, _ in self._owners:
            held += vars(owner).values()
            if isinstance(owner, Module) and internals.is_constructed(owner):
                held += internals.own_parameters(owner).values()
                held += internals.own_buffers(owner).values()
        self._tensors = {id(x): (x, type(x), x.data.clone()) for x in held if _is_dense(x)}

    def lend(self, box: Sandbox, in_float64: bool) -> None:
        """For each run, until the sandbox closes."""
        keeper, store = box.parameters.keeper, box.parameters.store
        for owner, cls in self._owners:
            (keeper.keep_module if isinstance(owner, Module) else keeper.keep_attributes)(owner)
            set_class(owner, cls)
        start = self._surroundings.lend(keeper.undo)
        box.streams.adopt(self._generators)
        for tensor, cls, data in self._tensors.values():
            keeper.keep_tensor(tensor)
            if internals.may_be_aliased(keeper.data.get(id(tensor), data)):
                keeper.show_to_aliases(tensor, data)
            set_class(tensor, cls)
            widens = in_float64 and data.is_floating_point()
            keeper.lend(tensor, data.to(torch.float64 if widens else data.dtype, copy=True))
        store.clear()
        store.set_state(self._store)
        start.contents |= {id(x): (x, copy_of(x)) for x in containers_of(store)}
        box.rewind, box.watcher.puts_back_copies = start.put_back, True

    def strangers(self, box: Sandbox) -> list[str]:
        """The modules' parameters that a later run has met, and of which there is no copy."""
        keeper, known = box.parameters.keeper, {id(owner) for owner, _ in self._owners}
        return [
            keeper.labels[id(x)]
            for key, module in keeper.modules.items()
            if key in keeper.owners and key not in known
            for x in internals.own_parameters(module).values()
            if id(x) not in self._tensors and id(x) in keeper.labels
        ]


def _is_dense(x: Any) -> bool:
    return isinstance(x, Tensor) and x.layout == torch.strided and not is_lazy(x)
