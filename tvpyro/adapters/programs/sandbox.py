"""Run a Pyro program, any number of times, without leaving a trace on the user's state."""

from __future__ import annotations

import random
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import pyro
import torch
from pyro.infer import TracePosterior
from pyro.nn import PyroModule
from pyro.poutine import runtime
from pyro.poutine.messenger import Messenger
from pyro.poutine.subsample_messenger import SubsampleMessenger

from ..._errors import LimitError, listing
from .parameters import Parameters, refill
from .saved_params import read_params

_LOCK = threading.RLock()  # Pyro's handler stack and param store are global


class Sandbox(Messenger):
    def __init__(self, call: Callable[[], Any], parameters: Parameters) -> None:
        super().__init__()
        self.call, self.parameters = call, parameters
        self.enlarged: dict[str, int] = {}  # subsampled plates, with the size of a minibatch

    def run(self, handler: Messenger) -> None:
        try:
            with self, handler:
                self.call()
        except (RuntimeError, ValueError, IndexError, AssertionError) as error:
            if not self.enlarged or isinstance(error, LimitError | MinibatchError):
                raise
            raise MinibatchError(self.enlarged, f"it fails at full size ({error})") from error

    def _pyro_param(self, msg: Any) -> None:
        self.parameters.on_param(msg["name"], msg["args"][1] if len(msg["args"]) > 1 else None)

    def _pyro_sample(self, msg: Any) -> None:
        for frame in msg["cond_indep_stack"]:
            if frame.full_size not in (None, frame.size):
                raise MinibatchError([frame.name], "the plate was made outside the program")

    def at_full_size(self, name: str, size: Any, count: Any, indices: Any) -> None:
        """Vet a plate that is about to lose its subsample."""
        if indices is not None and not torch.equal(
            torch.as_tensor(indices).cpu(), torch.arange(size)
        ):
            if len(indices) in (1, size):  # data cut to these indices would fit, and be misplaced
                raise MinibatchError([name], "its data may be cut or reordered to match subsample=")
            self.enlarged[name] = len(indices)
        elif count is not None and count < size:
            self.enlarged[name] = count


class MinibatchError(ValueError):
    def __init__(self, plates: Any, cause: str) -> None:
        super().__init__(
            f"The plate {listing(plates)} is subsampled, and a minibatch would understate the "
            f"distance, but {cause}. Pass all the data without subsampling, to a guide that has "
            "parameters for every row."
        )


@contextmanager
def sandbox(
    fn: Callable[..., Any],
    args: Sequence[Any],
    kwargs: Mapping[str, Any] | None,
    params: Any = None,
) -> Iterator[Sandbox]:
    """Isolates the param store, modules, random streams and enclosing handlers."""
    if not callable(fn) or isinstance(fn, TracePosterior):  # SVI is one
        raise TypeError(f"Expected a Pyro model or guide, not a {type(fn).__name__}.")
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, not a {type(args).__name__}. Write args=(data,).")
    saved = None if params is None else read_params(params)
    with _LOCK, ExitStack() as undo:
        # Tensors made in inference mode could not be trained afterwards.
        undo.enter_context(torch.inference_mode(False))
        undo.enter_context(torch.no_grad())
        for stack in (runtime._PYRO_STACK, runtime._DIM_ALLOCATOR._stack):
            undo.callback(refill, stack, list(stack))
            stack.clear()
        _fork_random_streams(undo)
        box = Sandbox(lambda: fn(*args, **(kwargs or {})), Parameters(saved, undo))
        _intercept(box, undo)
        yield box
        notes = box.parameters.review()
    for note in notes:
        warnings.warn(note, stacklevel=5)


def _fork_random_streams(undo: ExitStack) -> None:
    """Fixed seeds make a reading the same each time."""
    undo.callback(torch.set_rng_state, torch.get_rng_state())
    undo.callback(random.setstate, random.getstate())
    undo.callback(np.random.set_state, np.random.get_state())
    torch.default_generator.manual_seed(0)
    if torch.cuda.is_initialized():
        undo.callback(torch.cuda.set_rng_state_all, torch.cuda.get_rng_state_all())
    if torch.backends.mps.is_available():
        undo.callback(torch.mps.set_rng_state, torch.mps.get_rng_state())


def _intercept(box: Sandbox, undo: ExitStack) -> None:
    """Pyro tells no handler which module a parameter is from, nor lets one resize a plate."""
    thread, parameters = threading.get_ident(), box.parameters

    def replace(cls: type, name: str, function: Any) -> None:
        undo.callback(setattr, cls, name, vars(cls)[name])
        setattr(cls, name, function)

    def watch(name: str) -> None:
        original = getattr(PyroModule, name)

        def watched(module: PyroModule, /, *args: Any, **kwargs: Any) -> Any:
            if threading.get_ident() == thread:
                parameters.adopt(module)
                if name == "__getattr__":
                    parameters.on_attribute(module, args[0])
            return original(module, *args, **kwargs)

        replace(PyroModule, name, watched)

    def before_forward(module: torch.nn.Module, inputs: Any) -> None:
        if threading.get_ident() == thread:
            parameters.adopt(module)

    def whole_plate(name: str, size: Any, count: Any, indices: Any, *rest: Any) -> Any:
        if threading.get_ident() == thread and size is not None:
            box.at_full_size(name, size, count, indices)
            count = indices = None
        return subsample(name, size, count, indices, *rest)

    def listed(network: torch.nn.Module, /, *args: Any, **kwargs: Any) -> Any:
        caller = sys._getframe(1)
        if threading.get_ident() == thread and caller.f_code is pyro.module.__code__:
            parameters.on_network(caller.f_locals["name"], network)
        return named_parameters(network, *args, **kwargs)

    named_parameters = torch.nn.Module.named_parameters
    replace(torch.nn.Module, "named_parameters", listed)
    for name in ("__call__", "__getattr__", "__setattr__"):
        watch(name)
    undo.enter_context(torch.nn.modules.module.register_module_forward_pre_hook(before_forward))
    subsample = SubsampleMessenger._subsample
    replace(SubsampleMessenger, "_subsample", staticmethod(whole_plate))
