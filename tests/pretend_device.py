"""An accelerator for machines that have none: CPU tensors that claim to be elsewhere.

They obey an accelerator's rules: they do not mix with the host's tensors and have no `.numpy()`.
Every operation is counted, and so is every one that would make the host wait for a value.
"""

from contextlib import contextmanager, nullcontext
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._device import _device_constructors
from torch.utils._pytree import tree_leaves

HOST, DEVICE = torch.device("cpu"), torch.device("cuda", 0)
READS = {"item", "tolist", "cpu", "__bool__", "__int__", "__float__", "__index__", "equal"}
SIZED_BY_VALUES = {"nonzero", "unique", "unique_consecutive", "masked_select", "bincount"}
FOLLOWS_THE_FIRST = {"__getitem__", "__setitem__", "expand_as", "view_as", "copy_", "__set__"}


def is_away(x):
    return isinstance(x, torch.Tensor) and vars(x).get("is_away", False)


def tensors_in(tree):
    return [x for x in tree_leaves(tree) if isinstance(x, torch.Tensor)]


def names_a_device(x):
    return isinstance(x, str | torch.device)


class Accelerator(TorchFunctionMode):
    def __init__(self, is_default):
        super().__init__()
        self.is_default, self.operations, self.reads = is_default, 0, 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        if name == "__get__" and function.__self__ is torch._C.TensorBase.device:
            return DEVICE if is_away(args[0]) else HOST
        inputs, target = tensors_in((args, kwargs)), kwargs.get("device")
        if target is None and self.is_default and function in _device_constructors():
            target = None if name.endswith("_like") else DEVICE
        if target is not None:
            kwargs["device"] = HOST
        if name == "cpu":
            target = HOST
        elif name == "to":
            for x in args[1:]:
                if isinstance(x, torch.Tensor):
                    target = DEVICE if is_away(x) else HOST
                target = x if names_a_device(x) else target
            args = [HOST if names_a_device(x) else x for x in args]
        elif name != "broadcast_tensors":
            self.enforce(name, args, inputs)
        stays_away = any(map(is_away, args[:1] if name in FOLLOWS_THE_FIRST else inputs))
        goes_away = stays_away if target is None else torch.device(target).type != "cpu"
        result = function(*args, **kwargs)
        self.operations += bool(tensors_in(result))
        self.reads += stays_away and (name in READS | SIZED_BY_VALUES or not goes_away)
        if name == "broadcast_tensors":
            for before, after in zip(inputs, result, strict=True):
                after.is_away = is_away(before)
            return result
        if any(result is x for x in inputs) and is_away(result) != goes_away:
            result = result.clone()
        for x in tensors_in(result):
            x.is_away = goes_away
        return result

    def enforce(self, name, args, inputs):
        if not any(map(is_away, inputs)):
            return
        if name in ("numpy", "__array__"):
            raise TypeError("A tensor on the device has no numpy array.")
        if name in ("__getitem__", "__setitem__"):  # the host's indices may serve the device
            indices = tensors_in(args[1])
            self.reads += any(is_away(x) and x.dtype == torch.bool for x in indices)
            inputs = [
                args[0],
                *filter(is_away, indices),
                *(tensors_in(args[2:]) if indices else ()),
            ]
        elif name in FOLLOWS_THE_FIRST:
            return
        if any(map(is_away, inputs)) and any(x.dim() and not is_away(x) for x in inputs):
            raise RuntimeError(f"{name} got tensors on both the host and the device.")


@contextmanager
def accelerator(is_default=False):
    """With `is_default`, as after `torch.set_default_device`."""
    real = torch.Generator

    class Generator(real):
        def __new__(cls, device=None):
            return real()

    with (
        mock.patch.object(torch, "Generator", Generator),
        mock.patch.object(torch._C, "DisableTorchFunction", nullcontext),
        mock.patch.object(torch.cuda, "get_rng_state", lambda device: torch.get_rng_state()),
        mock.patch.object(torch.cuda, "set_rng_state", lambda state, _: torch.set_rng_state(state)),
        Accelerator(is_default) as mode,
    ):
        yield mode
