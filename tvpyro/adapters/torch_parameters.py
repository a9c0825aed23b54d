"""Which of a torch distribution's cached parameterisations is the one that the user gave."""

from __future__ import annotations

import torch
from torch import Tensor
from torch import distributions as td
from torch.distributions.utils import logits_to_probs, probs_to_logits

from ..core import internals
from ..core.site import compact


def probs_or_logits(d: td.Distribution, binary: bool = True) -> dict[str, Tensor]:
    """The original only: the derived form is clamped, saturates, and may be stale."""
    stored = vars(d)
    names = [name for name in stored if name in ("probs", "logits")]
    # The first one stored is the original, except that `expand` always copies probs first.
    if names == ["probs", "logits"] and internals.main_parameter(d) is not stored["probs"]:
        names = [_source(stored["probs"], stored["logits"], binary)]
    return {names[0]: stored[names[0]]}


def _source(probs: Tensor, logits: Tensor, binary: bool) -> str:
    """The form that reproduces the other bit for bit, or failing that was updated in place."""

    def reproduces(derived: Tensor, stored: Tensor) -> bool:
        return bool(((derived == stored) | (derived.isnan() & stored.isnan())).all())

    probs, logits = compact(probs.detach()), compact(logits.detach())
    if reproduces(probs_to_logits(probs, binary), logits):
        return "probs"
    if reproduces(logits_to_probs(logits, binary), probs):
        return "logits"
    if internals.was_written(probs) != internals.was_written(logits):
        return "probs" if internals.was_written(probs) else "logits"
    raise ValueError(
        "its cached probs and logits disagree, so the original is unknown. "
        "Build the distribution again from its current parameter."
    )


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
        if len(cached) == 1 or (factorise(compact(stored[name].detach())) == tril).all():
            return {key: stored[name]}
    return {"root": tril.expand(d.batch_shape + tril.shape[-2:])}
