"""Where an operation's float64 twin is further from its own result than rounding can explain."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from ..core import internals

# These move or add numbers, or are one continuous function in every precision. While their inputs
# are in range a look would only cost time. Any other operation gets one.
MOVES = {"clone", "copy", "cat", "stack", "where", "index", "index_put", "gather", "index_select"}
MOVES |= {"fill", "zero", "masked_fill", "set", "resize", "resize_as", "neg", "abs", "relu"}
MOVES |= {"add", "sub", "rsub", "sum", "mean", "cumsum", "index_add"}
STEADY = MOVES | {"mul", "pow", "dot", "mm", "bmm", "mv", "addmm", "addmv", "convolution"}
STEADY |= {"div", "exp", "log", "sqrt", "sigmoid", "tanh", "softplus", "_softmax", "_to_copy"}
STEADY |= {"clamp"}
# These have no cutoff, so if both precisions succeed, all that parts them is rounding.
SOLVERS = {"linalg_cholesky_ex", "linalg_solve_triangular", "linalg_inv_ex", "cholesky_solve"}
SOLVERS |= {
    "_linalg_solve_ex",
    "_linalg_slogdet",
    "_linalg_det",
    "_cdist_forward",
    "_euclidean_dist",
}
UNCLAMPED = {"min": torch.finfo(torch.float64).tiny, "max": 1 - 2.0**-53}
JUMP, OTHER_FUNCTION = 1e-4, 1e-2  # the least that counts as either, as a share of the results

# The float64 results from the program's own inputs, and from halfway between those and the twin's.
Probes = tuple[list[Tensor], list[Tensor]]


def is_steady(name: str, kwargs: Mapping[str, Any]) -> bool:
    return name.rstrip("_") in STEADY and not kwargs.get("rounding_mode")


def unclamped(name: str, args: Any) -> Any:
    """Arguments for the twin of the clamp by which torch keeps `probs` from 0 and 1."""
    if name == "clamp" and args[0].is_floating_point() and not any(map(torch.is_tensor, args[1:])):
        eps = torch.finfo(args[0].dtype).eps
        if tuple(args[1:]) == (eps, 1 - eps) and internals.is_scoring_probs():
            return args[0], *UNCLAMPED.values()
    return args


def leaves_range(name: str, x: Tensor, twin: Tensor) -> bool:
    """Whether the program's result overflows or nearly so, or underflows unlike the twin."""
    if name.rstrip("_") in MOVES or not (x.is_floating_point() and x.numel()):
        return False
    kind, (least, most) = torch.finfo(x.dtype), _ends(x.abs())
    if not most < kind.max**0.9:  # so that no sum overflows unseen
        return True
    return least == 0 and bool(twin.abs().lt_(kind.tiny).mul_(twin).masked_fill_(x != 0, 0).any())


def _ends(x: Tensor) -> tuple[float, float]:
    least, most = x.aminmax()
    return least.item(), most.item()


def strays(
    name: str,
    outputs: list[Tensor],
    twins: list[Tensor],
    probe: Callable[[], Probes],
    batch: torch.Size | None,
    has_left_range: bool,
    only_sure: bool,
) -> list[Tensor | None]:
    """For each output, the entries at which the twin has strayed, if there are any.

    With `batch`, the outputs are parts of one answer for each matrix, as factors and pivots are. If
    an input `has_left_range`, even a continuous function can bring back what the program lost.
    One that is far off may have a cutoff, or may only cancel, and `only_sure` leaves that out.
    """
    probe = functools.cache(probe)
    found: list[Tensor | None] = [None] * len(outputs)
    for k, (x, twin) in enumerate(zip(outputs, twins, strict=True)):
        if not x.is_floating_point():
            found[k] = None if batch is None else x != twin
        elif x.numel() and name not in SOLVERS:
            found[k] = _strays(x, twin, probe, k, has_left_range, only_sure)
    found = [x if x is not None and x.any() else None for x in found]
    if batch is None or all(x is None for x in found):
        return found
    if any(x.shape[: len(batch)] != batch for x in outputs):
        batch = torch.Size()
    whole = torch.stack([x.reshape(*batch, -1).any(-1) for x in found if x is not None]).any(0)
    parts = [whole.reshape(batch + (1,) * (x.dim() - len(batch))) for x in outputs]
    return [None if only_sure and own is None else x for x, own in zip(parts, found, strict=True)]


def _strays(
    x: Tensor,
    twin: Tensor,
    probe: Callable[[], Probes],
    k: int,
    has_left_range: bool,
    only_sure: bool,
) -> Tensor | None:
    """An overflow or a nan of the program's counts only once it is turned into a number again."""
    kind, unit = torch.finfo(x.dtype), max(map(abs, _ends(x)))
    unit = (unit if unit < 1 else 1.0) + kind.tiny / JUMP
    if max(map(abs, _ends(twin.to(x, copy=True).sub_(x)))) <= JUMP * unit:  # the usual case
        return None
    own = x.to(twin)
    gap, size = (twin - own).abs_(), own.abs()
    is_near = gap <= (size * (4 * kind.eps)).add_(JUMP * unit)
    if is_near.all() or not (is_far := ~is_near & own.isfinite()).any():
        return None
    same, halfway = (y[k].reshape(x.shape) for y in probe())
    is_alike = (same - own).abs() <= OTHER_FUNCTION * (size + unit)
    if has_left_range:
        is_alike &= gap <= OTHER_FUNCTION * (size + 1)
    elif only_sure:
        is_alike = same.isfinite()
    # Rounding of the inputs moves a continuous function by degrees, and a step all at once.
    step = (twin - same).abs()
    is_step = torch.minimum((halfway - same).abs(), (halfway - twin).abs()) < step / 64
    return is_far & (~is_alike | ~step.isfinite() | is_step & (step > gap / 2))
