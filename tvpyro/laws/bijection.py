"""One step of a site's transform, kept so that the site can be drawn from and scored."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch import distributions as td

from ..core.joint import seeded
from . import plans
from .measures import NoDensityError
from .plans import Call, Plan

# The steps that their fingerprints alone describe.
PLAIN = {
    cls.__name__: Call(cls)
    for cls in (td.ExpTransform, td.SigmoidTransform, td.SoftplusTransform, td.TanhTransform)
} | {
    "StickBreakingTransform": Call(td.StickBreakingTransform),
    "CorrCholeskyTransform": Call(td.CorrCholeskyTransform),
    "SquareRoot": Call(td.PowerTransform, [0.5]),
}


@dataclass(frozen=True, eq=False)
class Bijection:
    plan: Plan = None  # None once a file or a pickle has lost it
    witness: tuple[Tensor, Tensor] | None = None  # the user's own code gave this for that

    @classmethod
    def of(cls, plan: Plan, shape: tuple[int, ...], device: torch.device) -> Bijection:
        if plans.runs_own_code(plan):
            with suppress(Exception):  # then it fails again, and is refused, if it is ever needed
                x = torch.linspace(0.1, 0.9, torch.Size(shape).numel(), device=device).double()
                return cls(plan, (x.reshape(shape), _applied(plan, x.reshape(shape))))
        return cls(plan)

    def __reduce__(self) -> tuple[Any, ...]:
        return Bijection, (None if plans.runs_own_code(self.plan) else self.plan,)

    def __deepcopy__(self, memo: dict[int, Any]) -> Bijection:
        return self

    def checked(self) -> Plan:
        if self.witness is not None:
            x, y = self.witness
            if not torch.allclose(_applied(self.plan, x), y, 1e-12, 0, equal_nan=True):
                raise NoDensityError(CHANGED)
        return self.plan


CHANGED = (
    "its code reads something that could not be copied and has since changed, such as a global "
    "or a closure. Keep that as an attribute of the distribution or transform."
)


def _applied(plan: Plan, x: Tensor) -> Tensor:
    with seeded(0, x.device), plans.in_float64():
        return plans.build(plan)(x.clone())
