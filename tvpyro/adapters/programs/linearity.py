"""Follow draws through torch, to see which values are affine functions of them."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ...laws.computation import tensors_in
from .dependence import CURVED, Sources, Tracker

LINEAR = frozenset(
    """add sub neg add_ sub_ __radd__ __rsub__ __iadd__ __isub__ sum mean cumsum cat stack split
    chunk unbind reshape view flatten unflatten squeeze unsqueeze expand expand_as repeat transpose
    permute t flip index_select clone contiguous broadcast_tensors __get__ __getitem__
    __setitem__""".split()  # noqa: SIM905
)
PRODUCTS = frozenset("mul mul_ __rmul__ __imul__ matmul __rmatmul__ mm mv einsum linear".split())  # noqa: SIM905


class Linearity(Tracker):
    """Marks as CURVED whatever has passed through an operation not known to be linear.

    Trying some values would miss a clamp that only rare draws reach.
    """

    unseen = frozenset({CURVED})

    def is_affine(self, x: Tensor) -> bool:
        return CURVED not in self.sources([x])

    def label(self, tensor: Tensor, sources: Sources, is_view: bool = False) -> None:
        """Slopes are read by autograd, which misses `.data` and all under `no_grad`."""
        if sources and not (tensor.requires_grad and torch.is_grad_enabled()):
            sources |= {CURVED}
        super().label(tensor, sources, is_view)

    def _propagate(
        self, name: str, args: Any, kwargs: Any, inputs: list[Tensor], result: Any, sources: Sources
    ) -> None:
        random = [x for x in inputs if self.sources([x])]
        is_scaling = name == "div" and not kwargs and not self.sources(tensors_in(args[1:]))
        if not (name in LINEAR or name in PRODUCTS and len(random) == 1 or is_scaling):
            sources |= {CURVED}
        if name == "register_hook":  # which can change a slope
            self.label(inputs[0], sources)
        super()._propagate(name, args, kwargs, inputs, result, sources)
