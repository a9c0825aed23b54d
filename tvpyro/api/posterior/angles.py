"""Pyro lets an angle be any real number, but its law is one on a single turn of the circle."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import pyro.distributions as pd
import torch
from torch import Tensor
from torch import distributions as td

from ...core import internals
from ...core.borrowing import GLOBAL_STATE
from ...core.joint import Joint, Values
from ...laws import measures

CIRCULAR = td.VonMises, pd.SineBivariateVonMises, pd.SineSkewed
HALF_TURN = math.pi + 1e-5  # float32 rounds pi up
WRAP = "Wrap samples with (x + math.pi) % (2 * math.pi) - math.pi."


def check_prior(fn: Any, x: Tensor) -> None:
    if any((angle.abs() > HALF_TURN).any() for angle in _angles(fn, x)):
        raise ValueError(
            "it is an angle, and a draw of the guide or one of the samples lies outside [-pi, pi], "
            "where it would count as impossible. In the guide, draw it from a VonMises, since an "
            f"autoguide does not wrap around. {WRAP}"
        )


def _angles(fn: Any, x: Tensor) -> Iterator[Tensor]:
    """What each circular part of `fn` makes of the value."""
    if isinstance(fn, CIRCULAR):
        yield x
    for part in vars(fn).values():
        if isinstance(part, td.Distribution) and next(_angles(part, x), None) is not None:
            is_moved = measures.is_transformed(fn)
            yield from _angles(part, td.ComposeTransform(fn.transforms).inv(x) if is_moved else x)


def check_samples(samples: Values, law: Joint, drawn: Values) -> None:
    """`drawn` are draws of `law`. A coordinate is an angle if a VonMises is seen to draw it."""
    strays = {
        name: (samples[name].abs() > HALF_TURN).any(0) & (x.abs() <= HALF_TURN).all(0)
        for name, x in drawn.items()
    }
    if not any(x.any() for x in strays.values()):
        return
    seen = [torch.zeros(0, device="cpu")]

    def sample(original: Any, *args: Any, **kwargs: Any) -> Tensor:
        x = original(*args, **kwargs)
        with internals.unwatched():
            seen.append(x.flatten().float().cpu())
        return x

    with GLOBAL_STATE, internals.Hooks(internals.intercepted(td.VonMises, "sample", sample)):
        again = law.draw(4, 0)
    for name, x in again.items():
        if (torch.isin(x.float(), torch.cat(seen)).all(0) & strays[name]).any():
            site = repr(name) if name else "The other side"
            raise ValueError(f"{site} is an angle, but its samples leave [-pi, pi]. {WRAP}")
