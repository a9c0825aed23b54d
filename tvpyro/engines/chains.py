"""How many independent draws a Markov chain is worth."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from pyro.ops.stats import autocorrelation, effective_sample_size
from scipy import special
from torch import Tensor

PIECE = 400  # Pyro's estimate takes memory as the square of a chain's length
# A chain may stick in a small region, such as the neck of a funnel, and be quick elsewhere.
TAILS = 4, 16, 64, 256  # each holds one draw in so many
MOST_COLUMNS = 64  # of each site, which get a close look: the slowest, or the most repeated
CHUNK_CELLS = 2**20
STRETCHES, CHANCE = (8, 32), 0.01  # so many parts of a chain are compared, at this level
FEWEST_STEPS = 8  # of a walker, to estimate anything
UNDERFLOW, BESIDE, LARGE, MANY_VALUES = 1e-19, 1e-6, 1e4, 64
CAVEAT = (
    "holds only if the chain has converged, and its draws are worth {:,.0f} independent ones, "
    "their effective sample size"
)


def worth(sites: Sequence[Tensor], chains: int, most: float = math.inf) -> float:
    """The least effective sample size of any column's lying above its median, or in a tail.

    Each site has a row for each draw, one chain after another.
    """
    count, tables = len(sites[0]), [x.reshape(len(x), -1) for x in sites]
    columns = torch.cat([_slowest(x) for x in tables], 1)
    ordered, tails = columns.sort(0).values, [count // share for share in TAILS]
    above = [columns > ordered[-1 - k] for k in (count // 2, *tails)]
    below = [columns < ordered[k] for k in tails]
    events = torch.cat([*above, *below], 1)
    is_varied = events.any(0)
    if not is_varied.any():  # the chain never moved
        return 1.0
    events = events[:, is_varied].double()
    least = _least(events.reshape(chains, -1, events.shape[1]))
    if walkers := _walkers(events):
        steps = count // walkers
        apart = events[: steps * walkers].reshape(steps, walkers, -1).transpose(0, 1)
        least = min(least, _least(apart) if steps >= FEWEST_STEPS else walkers)
    half, top, bottom = (x.double() for x in (*above[:2], below[0]))
    quarters = torch.cat([half + top - bottom, top + bottom], 1)  # which one, and if an outer one
    return min(_discounted(least), _between_stretches(quarters, least), count, most)


def distinct(sites: Iterable[Tensor]) -> float:
    """Resampling repeats draws, in an order that hides it. Whole numbers repeat by chance."""
    rows = torch.cat([_most_repeated(x.reshape(len(x), -1)) for x in sites], 1)
    whole = len(rows) if torch.equal(rows, rows.round()) else len(rows.unique(dim=0))
    return min([whole, *map(_unrepeated, rows.T.numpy())])


def _most_repeated(table: Tensor) -> Tensor:
    if table.shape[1] <= MOST_COLUMNS:
        return table
    parts = (x.sort(0).values for x in table.split(256, 1))
    repeats = torch.cat([((x.diff(dim=0) == 0) & ~_is_atom(x[1:])).sum(0) for x in parts])
    return table[:, repeats.topk(MOST_COLUMNS).indices]


def _is_atom(x: Any) -> Any:
    """Whether draws may pile up here of themselves: at a count, at an edge, or by underflow."""
    return (abs(x) < UNDERFLOW) | (abs(x) < LARGE) & (abs(x - x.round()) <= BESIDE * abs(x))


def _unrepeated(column: np.ndarray) -> float:
    """What a continuous column is worth, by Kish's formula. Other sites may be drawn afresh."""
    values, repeats = np.unique(column[~_is_atom(column)], return_counts=True)
    if len(values) < 1 + (repeats.sum() < len(column)) or _is_grid(values):
        return math.inf
    return len(column) * repeats.sum() / np.square(repeats).sum()


def _is_grid(values: np.ndarray) -> bool:
    """Whether these are classes, short decimals or neighbouring floats, which repeat by chance."""
    gaps, size = np.diff(values), np.abs(values).max()
    if len(gaps) >= MANY_VALUES or gaps.min(initial=math.inf) <= BESIDE * size:
        return bool(gaps.min() > np.median(gaps) / 8)
    is_short = np.allclose([float(f"{x:.4g}") for x in values], values, BESIDE, 0)
    return bool(is_short or size < 2**20 and np.array_equal(values, values.round()))


def _discounted(size: float) -> float:
    """An estimate is itself noisy, and runs high in just the chains that have seen too little."""
    return max(size - 3 * math.sqrt(size), 1.0)


def _power(columns: Tensor, length: int) -> Tensor:
    """A spectrum for each column, in a row."""
    return torch.fft.rfft((columns - columns.mean(0)).T.contiguous(), length).abs().square()


def _slowest(table: Tensor) -> Tensor:
    """By the sum of squared autocorrelations at all lags, of the values or of their spread."""
    if table.shape[1] <= MOST_COLUMNS:
        return table
    scores = []
    for x in table.split(max(CHUNK_CELLS // len(table), 1), 1):
        spectra = torch.stack([_power(y, len(x)) for y in (x, (x - x.mean(0)).square())])
        shares = spectra / spectra.sum(2, keepdim=True)
        scores.append(shares.square().sum(2).nan_to_num(0.0).amax(0) * (x != x[0]).any(0))
    return table[:, torch.cat(scores).topk(MOST_COLUMNS).indices]


def _walkers(events: Tensor) -> int:
    """The lag at which the autocorrelation comes back most, if it does, as when chains take turns.

    Pyro's estimate stops at the first lags that show none.
    """
    count, best, lag = len(events), 6 / math.sqrt(len(events)), 0  # chance gives less
    common = events[:, events.mean(0) > 0.05]
    for x in common.split(max(CHUNK_CELLS // count, 1), 1) if common.numel() else ():
        covariance = torch.fft.irfft(_power(x, 2 * count))[:, : count // 2 + 1]
        correlation = (covariance / covariance[:, :1]).clamp(min=0)
        rise, at = (correlation - correlation.cummin(1).values).amax(0).max(0)
        if rise > best:
            best, lag = rise.item(), int(at)
    return lag


def _between_stretches(series: Tensor, least: float) -> float:
    """The size from the means of long stretches, if they vary more than `least` leaves to chance.

    Pyro's estimate loses a slow drift that is faint beside the quick moves. Means bring it out.
    """
    common, found = series[:, series.var(0) > 0.05], math.inf
    for parts in STRETCHES if common.numel() and len(common) >= 8 * STRETCHES[-1] else ():
        means = common[: len(common) - len(common) % parts].reshape(parts, -1, common.shape[1])
        means = means.mean(1)
        each = common.var(0) / means.var(0)  # what one stretch is worth
        limit = special.chdtri(parts - 1, CHANCE / len(each)) / (parts - 1)
        drifts = parts * each * limit < least
        drifts |= autocorrelation(means)[1] > -special.ndtri(CHANCE / len(each)) / math.sqrt(parts)
        if drifts.any():
            apart = min(_least(means[None, :, drifts]), parts)
            found = min(found, each[drifts].min().item() * _discounted(apart))
    return max(found, 1.0)


def _least(events: Tensor) -> float:
    """Long chains are cut into pieces, and thinned if they are slower than a piece is long."""
    chains, length, width = events.shape
    cuts = max(math.ceil(length / PIECE), 2)
    pieces = events[:, : length - length % cuts].reshape(chains * cuts, -1, width)
    sizes = torch.cat([effective_sample_size(x).reshape(-1) for x in pieces.split(64, 2)])
    # A chain that alternates has a negative estimate, and is no worse than independent draws.
    least = sizes.where(sizes > 0, chains * length).min().item()
    return min(least, _least(events[:, ::8])) if cuts > 2 and least < 10 * len(pieces) else least
