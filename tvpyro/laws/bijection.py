"""One step of a site's transform, kept so that the site can be drawn from and scored."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch import distributions as td

from ..core.joint import seeded
from . import plans
from .computation import SCALES, Computation, witness
from .measures import NoDensityError
from .plans import Call, Plan

KEPT = 2**14  # entries of each value that a step is known by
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
    witness: Callable[[], bool] | None = None  # whether the user's own code still does the same

    @classmethod
    def of(cls, plan: Plan, shape: tuple[int, ...], device: torch.device) -> Bijection:
        if not plans.runs_own_code(plan):
            return cls(plan)
        then = _behaviour(plan, shape, device)
        return cls(plan, lambda: _is_alike(then, _behaviour(plan, shape, device)))

    def __reduce__(self) -> tuple[Any, ...]:
        return Bijection, (None if plans.runs_own_code(self.plan) else self.plan,)

    def __deepcopy__(self, memo: dict[int, Any]) -> Bijection:
        return self

    def checked(self) -> Plan:
        if self.witness is not None and not self.witness():
            raise NoDensityError(CHANGED)
        return self.plan


CHANGED = (
    "its code reads something that could not be copied and has since changed, such as a global "
    "or a closure. Keep that as an attribute of the distribution or transform."
)


class _Behaviour(NamedTuple):
    constants: bytes | None
    values: list[Tensor]  # which show what Python or numpy computes


def _behaviour(plan: Plan, shape: tuple[int, ...], device: torch.device) -> _Behaviour:
    """What fails here fails again, and is refused, if the step is ever needed."""
    constants, values = None, []
    with suppress(Exception), seeded(0, device), plans.in_float64():
        step = plans.build(plan)
        x = torch.linspace(0.1, 0.9, math.prod(shape), device=device).reshape(shape)
        constants = witness(step, x)
        is_followed = constants is not None and not Computation(step, x.clone()).escaped
        for scale in (1.0,) if is_followed else SCALES:
            with suppress(Exception):
                values.append(step(x * scale).flatten()[:: x.numel() // KEPT + 1].clone())
    return _Behaviour(constants, values)


def _is_alike(a: _Behaviour, b: _Behaviour) -> bool:
    if (a.constants, len(a.values)) != (b.constants, len(b.values)):
        return False
    pairs = zip(a.values, b.values, strict=True)
    return all(x.shape == y.shape and x.allclose(y, 1e-12, 0, equal_nan=True) for x, y in pairs)
