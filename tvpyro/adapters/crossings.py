"""Numbers that pass between torch and Python or numpy, which no operation shows."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

if TYPE_CHECKING:
    from .shadows import Shadows

NUMBERS, ARRAYS = {"item", "__float__", "tolist"}, {"numpy", "__array__", "__dlpack__"}
MAKERS = {torch.tensor, torch.as_tensor, torch.asarray, Tensor.new_tensor, Tensor.new}
NUMPY_SUM = 2.0**-23  # about what a float32 sum loses there, as a share of its terms


class Crossings(TorchFunctionMode):
    """Tells `shadows` how much rounding crosses, and follows `torch.tensor([a, b])`."""

    def __init__(self, shadows: Shadows) -> None:
        super().__init__()
        self.shadows = shadows

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if self.shadows.is_aside:
            return func(*args, **kwargs)
        if (name in NUMBERS or name in ARRAYS) and args[0].is_floating_point():
            with self.shadows.aside():
                args = self._leave(args[0], name), *args[1:]
        self.shadows.knows_source = func in MAKERS
        try:
            result = func(*args, **kwargs)
        finally:
            self.shadows.knows_source = False
        if func in MAKERS and result.is_floating_point():
            data = kwargs.get("data", kwargs.get("obj", args[-1] if args else None))
            with self.shadows.aside(), suppress(TypeError, ValueError):  # `new` takes sizes too
                self._enter(data, result)
        return result

    def _leave(self, x: Tensor, name: str) -> Tensor:
        before = self.shadows.spilled
        shown = self.shadows.let_out(x)
        if name in ARRAYS and x.dtype != torch.float64:
            self.shadows.has_shared = True
            if self.shadows.spilled > before:  # the model computed it, so it may be terms of a sum
                self.shadows.spill(NUMPY_SUM * x.abs().nan_to_num(0.0, 0.0).sum().item())
        return x if name in ("item", "__float__") else shown  # which are operations, shaken there

    def _enter(self, data: Any, x: Tensor) -> None:
        if isinstance(data, Tensor | int | torch.Size) or not x.numel():
            return
        exact = torch.tensor(self.shadows.wide(data), dtype=torch.float64, device=x.device)
        if _holds_tensors(data):
            self.shadows.follow(x, exact)
        elif self.shadows.has_shared and torch.equal(exact, exact.float().double()):
            self.shadows.spill_rounding_of(exact.float())
        elif exact.shape == x.shape:
            self.shadows.let_in(x, exact)


def _holds_tensors(x: Any) -> bool:
    return any(map(_holds_tensors, x)) if type(x) in (list, tuple) else isinstance(x, Tensor)
