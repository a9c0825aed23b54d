"""How many independent draws a Markov chain is worth."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from pyro.ops.stats import effective_sample_size
from torch import Tensor

PIECE = 400  # Pyro's estimate takes memory as the square of a chain's length
# A chain may stick in a small region, such as the neck of a funnel, and be quick elsewhere.
TAILS = 4, 16, 64, 256  # each holds one draw in so many
MOST_COLUMNS = 64  # of each site
CAVEAT = (
    "holds only if the chain has converged, and its draws are worth {:,.0f} independent ones, "
    "their effective sample size"
)


def worth(sites: Sequence[Tensor], chains: int, most: float = math.inf) -> float:
    """The least effective sample size of any column's lying above its median, or in a tail.

    Each site has a row for each draw, one chain after another.
    """
    count, tables = len(sites[0]), [x.reshape(len(x), -1) for x in sites]
    columns = torch.cat([x[:, :: math.ceil(max(x.shape[1], 1) / MOST_COLUMNS)] for x in tables], 1)
    ordered, tails = columns.sort(0).values, [count // share for share in TAILS]
    above = [columns > ordered[-1 - k] for k in (count // 2, *tails)]
    events = torch.cat([*above, *(columns < ordered[k] for k in tails)], 1)
    is_varied = events.any(0)
    if not is_varied.any():  # the chain never moved
        return 1.0
    events = events[:, is_varied].double()
    least = _least(events.reshape(chains, -1, events.shape[1]))
    # The estimate is itself noisy, and runs high in just the chains that have seen too little.
    return min(max(least - 3 * math.sqrt(least), 1.0), count, most)


def _least(events: Tensor) -> float:
    """Long chains are cut into pieces, and thinned if they are slower than a piece is long."""
    chains, length, width = events.shape
    cuts = max(math.ceil(length / PIECE), 2)
    pieces = events[:, : length - length % cuts].reshape(chains * cuts, -1, width)
    sizes = torch.cat([effective_sample_size(x).reshape(-1) for x in pieces.split(64, 2)])
    # A chain that alternates has a negative estimate, and is no worse than independent draws.
    least = sizes.where(sizes > 0, chains * length).min().item()
    return min(least, _least(events[:, ::8])) if cuts > 2 and least < 10 * len(pieces) else least
