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
from .samplers import adding_no_params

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
    sample: _Sample | None = None  # if that code cannot be followed

    @classmethod
    def of(
        cls, plan: Plan, shape: tuple[int, ...], device: torch.device, inputs: Tensor | None
    ) -> Bijection:
        """`inputs` are draws of what the step is given, if any could be made."""
        if not plans.runs_own_code(plan):
            return cls(plan)
        then, sample = _behaviour(plan, shape, device), None
        is_inverse = isinstance(plan, Call) and plan.maker == "inverse"  # known by what it undoes
        if not (_behaviour(plan.args[0], shape, device) if is_inverse else then).is_followed:
            x = torch.empty(0, device=device) if inputs is None else inputs
            sample = _Sample(x, _images(plan, x))
        return cls(plan, lambda: _is_alike(then, _behaviour(plan, shape, device)), sample)

    def __reduce__(self) -> tuple[Any, ...]:
        return Bijection, (None if plans.runs_own_code(self.plan) else self.plan,)

    def __deepcopy__(self, memo: dict[int, Any]) -> Bijection:
        return self

    def checked(self) -> Plan:
        if self.witness is not None and not (self.witness() and self._repeats(self)):
            raise NoDensityError(CHANGED)
        return self.plan

    def agrees_with(self, other: Bijection) -> bool | None:
        """For two steps with one fingerprint. None if their samples cannot tell."""
        if self.sample is None or other.sample is None:
            return True
        (x, y), (other_x, other_y) = self.sample, other.sample
        if y is None or other_y is None:
            return None
        if torch.equal(x.cpu(), other_x.cpu()):
            return _are_close(y, other_y)
        # A step that still does what it did can stand in for itself on the other's inputs.
        pairs = (self, other), (other, self)
        verdicts = [one._repeats(rival) for one, rival in pairs if one._repeats(one)]
        return all(verdicts) if verdicts else None

    def _repeats(self, other: Bijection) -> bool:
        """Whether it now does to the other's sample what that one did."""
        if self.sample is None or other.sample is None or other.sample.y is None:
            return True
        y = _images(self.plan, other.sample.x.to(self.sample.x.device))
        return y is not None and _are_close(y, other.sample.y)


CHANGED = (
    "its code reads something that could not be copied and has since changed, such as a global "
    "or a closure. Keep that as an attribute of the distribution or transform."
)


class _Sample(NamedTuple):
    x: Tensor  # a step's inputs, from where the mass lies
    y: Tensor | None  # what it made of them, unless it failed


def _images(plan: Plan, inputs: Tensor) -> Tensor | None:
    """One at a time, as a program draws them. Code that cannot be copied may need float32."""
    for dtype in torch.float64, torch.float32:
        with suppress(Exception), seeded(0, inputs.device), plans.in_float64(), adding_no_params():
            step = plans.build(plan)
            return torch.stack([step(x.to(dtype, copy=True)).double() for x in inputs])
    return None


class _Behaviour(NamedTuple):
    constants: bytes | None
    is_followed: bool  # whether those constants and its operations are all there is to it
    values: list[Tensor]  # which show what Python or numpy computes


def _behaviour(plan: Plan, shape: tuple[int, ...], device: torch.device) -> _Behaviour:
    """What fails here fails again, and is refused, if the step is ever needed."""
    constants, is_followed, values = None, False, []
    with suppress(Exception), seeded(0, device), plans.in_float64(), adding_no_params():
        step = plans.build(plan)
        x = torch.linspace(0.1, 0.9, math.prod(shape), device=device).reshape(shape)
        constants = witness(step, x)
        is_followed = constants is not None and not Computation(step, x.clone()).escaped
        for scale in (1.0,) if is_followed else SCALES:
            with suppress(Exception):
                values.append(step(x * scale).flatten()[:: x.numel() // KEPT + 1].clone())
    return _Behaviour(constants, is_followed, values)


def _is_alike(a: _Behaviour, b: _Behaviour) -> bool:
    if (a.constants, len(a.values)) != (b.constants, len(b.values)):
        return False
    return all(map(_are_close, a.values, b.values))


def _are_close(x: Tensor, y: Tensor) -> bool:
    return x.shape == y.shape and x.allclose(y.to(x.device), 1e-12, 0, equal_nan=True)
