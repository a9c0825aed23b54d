"""Pairs of finite tables, with P - Q taken from differences of the original parameters."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.blocks import Atoms, Block, LogTables, Source
from ...core.errors import check_cells
from ...core.family import Family
from ...core.joint import COUNT
from ...core.numerics import (
    UNIT,
    exact_difference,
    exp_gap,
    log_sigmoid,
    narrow_first,
    row_sum,
    sigmoid,
    sigmoid_gap,
    two_product,
    two_sum,
)
from ...core.site import Site
from ...core.spectrum import Spectrum
from .ratios import Ratios

ROUNDING = 2.0**-42  # relative; exp of a rounded logarithm near -745 is the largest part


class LogProbs(NamedTuple):
    """Unnormalised log-probabilities, with a bound on the absolute error of each."""

    log: Tensor
    error: Tensor

    @property
    def probs(self) -> Tensor:
        weights = (self.log - self.log.amax(1, keepdim=True)).exp()
        return weights / row_sum(weights)

    def normalised(self) -> LogProbs:
        log, error = map(narrow_first, self)
        log = log - log.amax(1, keepdim=True)
        total = row_sum(weights := log.exp())
        return LogProbs(log - total.log(), error + row_sum(weights * error) / total)


class Discrete(Family):
    """Tables, coins and counts, any of which can face any other."""

    measure = COUNT
    circle = "discrete"

    def laws(self, p: Site, q: Site, owner: Tensor) -> Iterator[tuple[Tensor, LogProbs, LogProbs]]:
        """Owners and laws of some rows at a time."""
        yield owner, law(p), law(q)

    def overlap_sources(self, p: Site, q: Site, owner: Tensor) -> Iterator[Source]:
        for rows, a, b in self.laws(p, q, owner):
            p_law, q_law = a.normalised(), b.normalised()
            yield LogTables.of(rows, p_law.log, q_law.log, p_law.error + q_law.error)


class Finite(Discrete):
    """Tables and coins."""

    def labels(self, site: Site) -> tuple[float, ...] | range:
        return support(site)

    def comparable(self, p: Site, q: Site) -> tuple[Site, Site]:
        return on_common_support(p, q)

    def blocks(self, p: Site, q: Site, owner: Tensor) -> Iterator[Block]:
        yield atoms(p, q, owner)

    def spectra(self, p: Site, q: Site, owner: Tensor) -> Iterator[Spectrum]:
        alike = p.kind == q.kind and p.params.keys() == q.params.keys()
        quick = self.quick_ratios(p, q, owner) if alike else None
        yield Ratios.of(atoms(p, q, owner)) if quick is None else quick

    def quick_ratios(self, p: Site, q: Site, owner: Tensor) -> Ratios | None:
        """Straight from two sets of the same parameters, if all their ratios are moderate."""
        raise NotImplementedError


def support(site: Site) -> tuple[float, ...] | range:
    return site.values or range(2 if site.kind == "coin" else site.first.shape[-1])


def on_common_support(p: Site, q: Site) -> tuple[Site, Site]:
    """Give each table probability 0 at the values that only the other can take."""
    if support(p) == support(q):
        return p, q
    union = sorted({*support(p), *support(q)})
    check_cells(p.size * len(union))
    position = {value: column for column, value in enumerate(union)}

    def widen(site: Site) -> Site:
        if site.kind == "coin":
            return replace(site, values=tuple(union))  # `law` places its two classes
        ((name, table),) = site.params.items()
        wide = table.new_full((site.size, len(union)), 0.0 if name == "probs" else -math.inf)
        wide[:, [position[value] for value in support(site)]] = table
        return replace(site, params={name: wide}, values=tuple(union))

    return widen(p), widen(q)


def law(site: Site) -> LogProbs:
    """The log-probabilities of a flat table or coin."""
    x, logits = site.first, "logits" in site.params
    if site.kind == "table":
        log = x - x.amax(1, keepdim=True) if logits else x.log()
    else:
        values = support(site)
        log = x.new_full((site.size, len(values)), -math.inf)
        log[:, values.index(0)] = log_sigmoid(-x) if logits else (-x).log1p()
        log[:, values.index(1)] = log_sigmoid(x) if logits else x.log()
    return LogProbs(log, 8 * UNIT * log.abs().nan_to_num(posinf=0.0))


def atoms(p: Site, q: Site, owner: Tensor) -> Atoms:
    """Flat tables or coins on a common support."""
    if p.kind == q.kind == "coin":
        return _coins(p, q, owner)
    if p.kind != q.kind or p.params.keys() != q.params.keys():
        return from_laws(law(p), law(q), owner)
    if "probs" in p.params:
        return _from_probs(narrow_first(p.first), narrow_first(q.first), owner)
    return _from_logits(p, q, owner)


def _coins(p: Site, q: Site, owner: Tensor) -> Atoms:
    def sides(site: Site) -> tuple[Tensor, Tensor]:
        x = site.first
        return (1 - x, x) if "probs" in site.params else (sigmoid(-x), sigmoid(x))

    (p0, p1), (q0, q1), noise = sides(p), sides(q), None
    tails, heads = p0 + q0, p1 + q1
    if p.params.keys() != q.params.keys():
        gap = torch.where(heads < tails, p1 - q1, q0 - p0)
        noise = 8 * UNIT * torch.minimum(heads, tails)
    else:
        gap = p1 - q1 if "probs" in p.params else sigmoid_gap(p.first, q.first)
    return Atoms.of(
        owner, torch.stack([tails, heads]).T, torch.stack([-gap, gap]).T, ROUNDING, noise
    )


def _precision(width: int) -> float:
    return ROUNDING * (1 + width / 64)


def _normalised_gap(difference: Tensor, p_sum: Tensor, q_probs: Tensor) -> Tensor:
    """P - Q from the difference of unnormalised weights, so that neither sum is rounded first."""
    return (difference - q_probs * row_sum(difference)) / p_sum


def _heaviest(p: Tensor, q: Tensor) -> Tensor:
    return torch.minimum(p, q).argmax(1, keepdim=True)


def _from_probs(p: Tensor, q: Tensor, owner: Tensor) -> Atoms:
    p_sum, q_probs, difference = row_sum(p), q / row_sum(q), p - q
    gap = _normalised_gap(difference, p_sum, q_probs)
    total = torch.addcdiv(q_probs, p, p_sum)
    # Where rows differ mostly in their sums, first scale p to meet q exactly on a heavy class.
    cancelled = difference.sum(1).abs_() > gap.abs().sum(1).mul_(16.0)
    if cancelled.any():
        p, q = p[cancelled], q[cancelled]
        heavy = _heaviest(p, q)
        p_heavy, q_heavy = p.gather(1, heavy), q.gather(1, heavy)
        cross = exact_difference(two_product(p, q_heavy), two_product(q, p_heavy))
        gap[cancelled] = _normalised_gap(cross, p_sum[cancelled] * q_heavy, q_probs[cancelled])
    return Atoms.of(owner, total, gap, _precision(total.shape[1]))


def _from_logits(p: Site, q: Site, owner: Tensor) -> Atoms:
    def ratio(heavy: Tensor) -> LogProbs:
        high, low = two_sum(p.first, -q.first)
        log = exact_difference((high, low), (high.gather(1, heavy), low.gather(1, heavy)))
        return LogProbs(log, log.new_zeros(()))

    return from_laws(law(p), law(q), owner, ratio)


def from_laws(
    p: LogProbs, q: LogProbs, owner: Tensor, ratio: Callable[[Tensor], LogProbs] | None = None
) -> Atoms:
    """Atoms from two laws on the same values.

    `ratio`, given a heavy class for each row, returns ln(P/Q) less its value at that class, taken
    from the parameters. Without it the gap is a difference of rounded numbers, and `noise` says so.
    """
    p_probs, q_probs = p.probs, q.probs
    total, heavy = p_probs + q_probs, _heaviest(p_probs, q_probs)
    drift = (p_probs * p.error + q_probs * q.error).sum(1)
    # The heavy class may round to 1 on both sides, so its gap comes from the others.
    gap = (p_probs - q_probs).scatter_(1, heavy, 0.0)
    gap.scatter_(1, heavy, -row_sum(gap))
    noise = 4 * drift + 128 * UNIT * total.scatter(1, heavy, 0.0).sum(1)
    if ratio is not None:
        near = gap.abs().sum(1) < 0.25
        log, error = ratio(heavy)
        scale = q_probs.gather(1, heavy) / p_probs.gather(1, heavy)
        weights = p_probs * scale
        usable = p.log.isfinite() & q.log.isfinite() & log.isfinite()
        difference = torch.where(usable, exp_gap(weights, q_probs, log), weights - q_probs)
        gap = torch.where(near[:, None], _normalised_gap(difference, scale, q_probs), gap)
        # Where one side underflows, even a wild error in the ratio leaves the gap as it is.
        spoilt = torch.where(usable & (p_probs > 0) & (q_probs > 0), total * error, 0.0).sum(1) * 4
        spoilt += difference.abs().sum(1) / scale[:, 0] * (4 * drift + 16 * UNIT)
        noise = torch.where(near, spoilt, noise)
    return Atoms.of(owner, total, gap, _precision(total.shape[1]) + 4 * float(drift.max()), noise)


def chances(site: Site) -> dict[str, Tensor]:
    """A coin's `probs` or `logits` as torch can score them, which infinite logits it cannot."""
    if "probs" in site.params:
        return {"probs": site.params["probs"]}
    return {"logits": site.params["logits"].clamp(-700, 700)}
