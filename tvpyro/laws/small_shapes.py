"""Gammas and Dirichlets with small shapes, drawn in logarithms.

torch clamps a Gamma draw that underflows, and only then divides. That leaves an atom inside the
support: at 0.5 for a quarter of the draws of Beta(0.001, 0.001). Here it is the result that is
clamped, so it lies on the edge, where `scoring.py` allows for it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pyro.distributions as pd
import torch
from torch import Tensor
from torch import distributions as td

SMALL_SHAPE = 0.05  # above it, fewer than 1e-15 of the draws underflow
_FLOAT = torch.finfo(torch.float64)


def _log_gammas(d: Any, sample_shape: Any) -> Tensor:
    """Gamma(a) is Gamma(a + 1) U^(1/a)."""
    boosted = td.Gamma(d.concentration + 1, 1.0).sample(sample_shape)
    return boosted.log() + (-torch.rand_like(boosted)).log1p() / d.concentration


def _gamma(d: Any, sample_shape: Any = (), generator: None = None) -> Tensor:
    return (_log_gammas(d, sample_shape) - d.rate.log()).exp().clamp(min=_FLOAT.tiny)


def _dirichlet(d: Any, sample_shape: Any = (), generator: None = None) -> Tensor:
    return _log_gammas(d, sample_shape).softmax(-1).clamp(_FLOAT.tiny, 1 - _FLOAT.eps / 2)


# They stand in for `rsample`, to which torch 2.14 hands a `generator`.
SAMPLERS: dict[type, Callable[..., Tensor]] = {
    **dict.fromkeys([td.Gamma, td.Chi2, pd.Gamma, pd.Chi2], _gamma),
    **dict.fromkeys([td.Dirichlet, pd.Dirichlet], _dirichlet),
}
