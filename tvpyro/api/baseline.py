"""How far apart chance alone puts two fits, site by site."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from ..engines.likelihood_ratio import METHOD
from ..report.summary import MOVED, Noise
from .sites import Move


def named_fits(baseline: Any, site_names: tuple[str, ...]) -> dict[str, Any]:
    """A list or dict holds several fits, unless its keys are the names of the sites."""
    if isinstance(baseline, Mapping) and baseline.keys() != set(site_names):
        fits = {f"baseline[{name!r}]": fit for name, fit in baseline.items()}
    elif isinstance(baseline, list | tuple):
        fits = {f"baseline[{k}]": fit for k, fit in enumerate(baseline)}
    else:
        fits = {"baseline": baseline}
    if not fits:
        raise ValueError(
            "baseline= is empty. Pass fits that differ from p only by chance, or None."
        )
    return fits


def noise(own: Move, others: list[Move]) -> Noise:
    chance = max(others, key=lambda x: x.divergence)
    if chance.divergence == 0:
        ratio = math.inf if own.divergence else 0.0
    else:
        ratio = math.sqrt(own.divergence / chance.divergence)
    # Draws may have left both intervals too wide to rank.
    is_unsure = own.distance.method == METHOD and own.distance.low <= chance.distance.high
    return Noise(chance.distance, math.nan if is_unsure and ratio > MOVED else ratio)
