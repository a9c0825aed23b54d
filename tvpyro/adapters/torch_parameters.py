"""Which of the parameters that a torch distribution has kept are those that it draws with."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch import distributions as td
from torch.distributions.utils import logits_to_probs, probs_to_logits

from ..core import internals
from ..core.site import compact
from ..laws import plans
from ..laws.measures import NoDensityError

DISAGREE = (
    "its cached probs and logits disagree, so the original is unknown. "
    "Build the distribution again from its current parameter."
)


def probs_or_logits(d: td.Distribution, binary: bool = True) -> dict[str, Tensor]:
    """The original only: the derived form is clamped, saturates, and may be stale."""
    stored = vars(d)
    names = [name for name in stored if name in ("probs", "logits")]
    # The first one stored is the original, except that `expand` always copies probs first.
    if names == ["probs", "logits"] and internals.main_parameter(d) is not stored["probs"]:
        names = [_source(stored["probs"], stored["logits"], binary)]
    elif len(names) == 2 and _was_edited(stored[names[0]], stored[names[1]]):
        probs, logits = stored["probs"].detach(), stored["logits"].detach()
        if ((logits_to_probs(logits, binary) - probs).abs() > edit_slack(probs)).any():
            raise ValueError(DISAGREE)
    return {names[0]: stored[names[0]]}


def edit_slack(x: Tensor) -> float:
    """The largest change in a law's `probs` or `logits` that is taken for rounding."""
    return 1e-5 + 4 * torch.finfo(x.dtype).eps


def _was_edited(original: Tensor, derived: Any) -> bool:
    """Whether a difference would be the derived form's doing, and not that of training."""
    is_trained = original.requires_grad or internals.was_written(original)
    is_float = isinstance(derived, Tensor) and derived.is_floating_point()
    return (
        is_float
        and original.is_floating_point()
        and (internals.was_written(derived) or not is_trained)
    )


def _source(probs: Tensor, logits: Tensor, binary: bool) -> str:
    """The form that reproduces the other bit for bit, or failing that was updated in place."""

    def reproduces(derived: Tensor, stored: Tensor) -> bool:
        return bool(((derived == stored) | (derived.isnan() & stored.isnan())).all())

    probs, logits = compact(probs.detach()), compact(logits.detach())
    for dtype in probs.dtype, torch.float32:  # a frozen program widens both
        if reproduces(probs_to_logits(probs.to(dtype), binary), logits):
            return "probs"
        if reproduces(logits_to_probs(logits.to(dtype), binary), probs):
            return "logits"
    if internals.was_written(probs) != internals.was_written(logits):
        return "probs" if internals.was_written(probs) else "logits"
    raise ValueError(DISAGREE)


def gaussian_matrix(d: td.MultivariateNormal) -> dict[str, Tensor]:
    """The matrix from which torch computed the Cholesky factor that it samples with."""
    stored, tril = vars(d), internals.sampling_factor(d)
    forms = {
        "covariance_matrix": ("covariance", lambda x: torch.linalg.cholesky_ex(x).L),
        "precision_matrix": ("precision", internals.factor_of_precision),
    }
    cached = [name for name in stored if name in forms or name == "scale_tril"]
    for name in cached:
        if name == "scale_tril":
            break
        key, factorise = forms[name]
        again = factorise(compact(stored[name].detach()))
        if (again == tril).all() or len(cached) == 1 and _is_rounding_of(again, tril):
            return {key: stored[name]}
    return {"root": tril.expand(d.batch_shape + tril.shape[-2:])}


def _is_rounding_of(a: Tensor, b: Tensor) -> bool:
    return torch.allclose(a.double(), b.double(), 16 * torch.finfo(b.dtype).eps, 0, equal_nan=True)


def check_current(d: Any, arguments: Mapping[str, Any]) -> None:
    """Refuse a distribution whose parts were made from other values than its `arguments` now.

    A Gumbel draws from a base distribution, which does not follow a later `d.loc = ...`.
    """
    given = {id(x) for x in arguments.values()}
    names = [key for key in arguments if isinstance(vars(d).get(key), Tensor)]
    parts = [x for x in vars(d).values() if isinstance(x, Tensor | td.Distribution)]
    if not names or all(id(x) in given for x in parts):
        return
    is_stale = False
    with suppress(Exception), plans.unchecked():  # what cannot be built is refused later
        memory = {internals.memory_of(x) for x in arguments.values() if isinstance(x, Tensor)}
        for new, old in _side_by_side(type(d)(**arguments), d):
            slack = 0.0 if internals.memory_of(new) in memory else 1e-5
            # In their own dtype, for under `Shadows` only the new one has a float64 value.
            is_stale |= not torch.allclose(new.to(old.dtype), old, slack, slack, equal_nan=True)
    if is_stale:
        name = type(d).__name__
        raise NoDensityError(
            f"the {' or '.join(names)} of {name} was changed after it was built, and its draws "
            f"still follow the old value. Build a new {name} from the values that you mean."
        )


def _side_by_side(a: Any, b: Any) -> Iterator[tuple[Tensor, Tensor]]:
    """The tensors that two distributions hold in the same place."""
    if isinstance(a, Tensor) and isinstance(b, Tensor):
        yield a, b
    elif isinstance(a, list) and isinstance(b, list):
        for pair in zip(a, b, strict=False):
            yield from _side_by_side(*pair)
    elif type(a) is type(b) and isinstance(a, td.Distribution | td.Transform):
        for key, x in vars(a).items():
            is_alias = isinstance(a, td.Distribution) and x is internals.main_parameter(a)
            if key in vars(b) and not (internals.is_incidental(key) or is_alias):
                yield from _side_by_side(x, vars(b)[key])
