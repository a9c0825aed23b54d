"""A transform that renumbers the components of a value."""

from __future__ import annotations

from torch import Tensor
from torch import distributions as td
from torch.distributions import constraints


class Reordering(td.Transform):
    """Pyro's `Permute` knows only real vectors. This one keeps a simplex too."""

    bijective = True

    def __init__(self, order: Tensor, axis: int, on_simplex: bool) -> None:
        super().__init__()
        self.order, self.axis = order, axis  # counted from the end
        space = constraints.simplex if on_simplex else constraints.real
        self.domain = self.codomain = constraints.independent(space, -axis - space.event_dim)

    def _call(self, x: Tensor) -> Tensor:
        return x.index_select(self.axis, self.order)

    def _inverse(self, y: Tensor) -> Tensor:
        return y.index_select(self.axis, self.order.argsort())

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return x.new_zeros(x.shape[: self.axis])
