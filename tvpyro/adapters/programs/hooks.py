"""What a sandbox intercepts in Pyro and torch while it is open, on its own thread alone."""

from __future__ import annotations

import functools
import weakref
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

import pyro
from pyro.nn import PyroModule, PyroParam
from torch import Tensor
from torch.distributions import Distribution
from torch.distributions.utils import lazy_property
from torch.nn import Module, Parameter, ParameterDict

from ...core import internals

if TYPE_CHECKING:
    from .sandbox import Sandbox


def module_hooks(box: Sandbox) -> Iterator[AbstractContextManager[None]]:
    """No handler is told which modules a program touches, or which one a parameter is from."""
    parameters, keeper, aside = box.parameters, box.parameters.keeper, box.watcher.not_counting
    contexts: set[Any] = set()

    def build(original: Any, module: Module, /, *args: Any, **kwargs: Any) -> None:
        keeper.ignore(module)
        original(module, *args, **kwargs)

    def touch(original: Any, module: Module, /, *args: Any, **kwargs: Any) -> Any:
        if id(module) not in keeper.modules:
            with aside():
                keeper.keep_module(module)
        return original(module, *args, **kwargs)

    def look_up(original: Any, module: PyroModule, attribute: str) -> Any:
        with aside():
            keeper.keep_module(module)
            parameters.on_attribute(module, attribute)
        return original(module, attribute)

    def assign(original: Any, module: PyroModule, attribute: str, value: Any) -> None:
        if not (isinstance(value, PyroParam | Parameter) and internals.is_running(module)):
            return touch(original, module, attribute, value)
        parameters.before_assignment(module, attribute, value)
        touch(original, module, attribute, value)
        with aside():
            parameters.after_assignment(module, attribute, value)

    def start(original: Any, context: Any) -> None:
        if context not in contexts:
            contexts.add(context)
            keeper.keep_attributes(context)
            parameters.has_run |= internals.has_run_before(context)
        original(context)

    def copy(original: Any, parameter: Parameter, memo: Any) -> Any:
        """What counts is whether the copy is read. `random_module` replaces it first."""
        with aside():
            twin = original(parameter, memo)
        if internals.memory_of(parameter) not in parameters.restored:
            box.watcher.made.discard(internals.memory_of(twin))
        return twin

    def remember(original: Any, cached: Any, owner: Any, cls: Any = None) -> Any:
        """What is first computed now comes from the saved values, and must not outlive them."""
        state = {} if owner is None else vars(owner)
        before, value = set(state), original(cached, owner, cls)
        for key in state.keys() - before:
            keeper.undo.callback(state.pop, key, None)
        if isinstance(cached, lazy_property) and isinstance(value, Tensor):  # as a new one would
            parameters.restored[internals.memory_of(value)] = value
        return value

    def derive(original: Any, cached: Any, owner: Any, cls: Any = None) -> Any:
        """A distribution that the user holds would keep today's `probs` through later training."""
        if isinstance(owner, Distribution):  # most die with their run, and may be large
            keeper.undo.callback(_forget, weakref.ref(owner), cached.wrapped.__name__)
        return original(cached, owner, cls)

    if parameters.saved:
        yield internals.intercepted(Parameter, "__deepcopy__", copy)
        for cls in lazy_property, functools.cached_property:
            yield internals.intercepted(cls, "__get__", remember)
    else:
        yield internals.intercepted(lazy_property, "__get__", derive)
    for name in ("__init__", "__setstate__"):
        yield internals.intercepted(Module, name, build)
    yield from internals.on_module_use(touch)
    yield internals.intercepted(ParameterDict, "__setitem__", touch)  # which first notes the key
    yield internals.intercepted(PyroModule, "__getattr__", look_up)
    yield internals.intercepted(PyroModule, "__setattr__", assign)
    yield internals.on_context(start)


def _forget(owner: weakref.ref[Distribution], name: str) -> None:
    getattr(owner(), "__dict__", {}).pop(name, None)


def statement_hooks(box: Sandbox) -> Iterator[AbstractContextManager[None]]:
    """A handler misses blocked parameters and frozen ones, and cannot resize a plate."""
    parameters, aside = box.parameters, box.watcher.not_counting

    def param(original: Any, key: str, /, *initial: Any, **options: Any) -> Any:
        with aside():
            parameters.on_param(key, initial[0] if initial else None)
            if box.on_pick and initial and isinstance(initial[0], Tensor):
                box.on_pick(initial[0])
        if key not in parameters.store:
            initial = tuple(map(_own_copy, initial))
        return original(key, *initial, **options)

    def module(original: Any, name: str, nn_module: Any, *args: Any, **kwargs: Any) -> Any:
        if isinstance(nn_module, Module):
            with aside():
                parameters.on_network(name, nn_module)
        return original(name, nn_module, *args, **kwargs)

    def scope(original: Any, store: Any, state: Any = None) -> Any:
        if state is not None and store is parameters.store:
            with aside(), internals.unwatched():
                parameters.on_scope(state)
        return original(store, state)

    def plate(original: Any, name: str, size: Any, count: Any, indices: Any, *rest: Any) -> Any:
        if box.on_pick and indices is not None:
            box.on_pick(indices)
        if box.enlarges and size is not None:
            with internals.unwatched():  # random indices are dropped here, and feed nothing
                box.at_full_size(name, size, count, indices)
            count = indices = None
        return original(name, size, count, indices, *rest)

    def prototype(original: Any, /, *args: Any, **kwargs: Any) -> None:
        """A new autoguide runs its model only to learn the sites, as it would in training."""
        before, box.enlarges = box.enlarges, False
        try:
            with aside():
                original(*args, **kwargs)
        finally:
            box.enlarges = before

    yield internals.on_param(param)
    for namespace in (pyro, pyro.primitives):
        yield internals.intercepted(namespace, "module", module)
    yield internals.intercepted(type(parameters.store), "scope", scope)
    yield internals.on_plate(plate)
    yield internals.keeping_what_was_written()
    yield internals.on_prototype(prototype)


def _own_copy(initial: Any) -> Any:
    """The store would make the user's own initial tensor require a gradient."""
    if callable(initial):
        return lambda: _own_copy(initial())
    return initial.clone() if type(initial) is Tensor else initial
