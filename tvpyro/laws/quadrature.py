"""The distance between two scalar laws by quadrature, for many pairs at once.

Draws show where the mass lies, so nothing but `draw` and `score` is needed. Each density must then
integrate to 1. Mass that only one side is short of counts in full, if its draws show that floating
point has lumped it together. Where both are short, `slivers.py` looks for it at their edges.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.joint import COUNT
from . import slivers
from .measures import WITH_ZEROS
from .rows import Rows

TOLERANCE = 1e-4
SPLITS, ROUNDS = 16, 100  # the fewest panels halved at a time, and how often at most
_FINE = torch.tensor([1, 4, 2, 4, 1], dtype=torch.float64, device="cpu") / 12
_COARSE = torch.tensor([1, 0, 4, 0, 1], dtype=torch.float64, device="cpu") / 6


class Marginals(NamedTuple):
    """For each row; nan where the integrals could not be trusted."""

    distance: Tensor
    divergence: Tensor  # -ln of the Bhattacharyya coefficient


def integrate(p: Rows, q: Rows) -> Marginals:
    """Call it under `seeded`."""
    sums, is_sound = _attempt(p, q, 32)
    if not is_sound.all():
        again, is_mended = _attempt(p, q, 2048)
        sums, is_sound = sums.where(is_sound, again), is_sound | is_mended
    short = 1 - sums[:2]
    apart = (short[0] - short[1]).abs()
    distance = ((sums[2] + apart) / 2).clamp(max=1)
    hellinger = (sums[3] + apart * (apart > TOLERANCE)) / 2
    divergence = torch.where(hellinger < 0.5, -(-hellinger).log1p(), -sums[4].log())
    return Marginals(*(torch.where(is_sound, x, math.nan) for x in (distance, divergence)))


def _attempt(p: Rows, q: Rows, count: int) -> tuple[Tensor, Tensor]:
    """The sums of `_terms`, and whether they account for the mass. Many draws also show edges."""
    sides = [x.draw(count).clamp(-1e300, 1e300) for x in (p, q)]
    draws = torch.cat(sides).sort(0).values
    edges = slivers.Slivers(*sides) if count > 32 and p.law.measure != COUNT else None
    sums = _summed(p, q, draws) if p.law.measure == COUNT else _integrated(p, q, draws, edges)
    if p.law.measure == WITH_ZEROS:
        sums += _terms(p, q, torch.zeros_like(draws[:1]))[:, 0]
    short = 1 - sums[:2]
    is_sound = short.amin(0).abs() < 5 * TOLERANCE
    if p.law.measure != COUNT:  # peaks that no draw has shown may cover much of the other's mass
        lumped = torch.stack([_tied(x, p.law.measure == WITH_ZEROS) for x in sides])
        is_sound &= (short < 5 * TOLERANCE + 2 * lumped).all(0)
    if edges is None:
        return sums, is_sound
    fits = [_inside(law, edges, 1 - mass) for law, mass in ((p, sums[0]), (q, sums[1]))]
    pairs = zip(*(x.unbind(1) for x in fits), strict=True)
    halves = (_combined(*map(slivers.log_masses, pair)).sum(1) for pair in pairs)
    whole = sums + sum(halves)
    is_whole = (1 - whole[:2]).abs().amax(0) < 5 * TOLERANCE
    is_whole &= edges.match(fits[0], sides[0]) & edges.match(fits[1], sides[1])
    return whole.where(is_whole, sums), is_sound | is_whole


def _tied(draws: Tensor, has_zeros: bool) -> Tensor:
    """The share of draws that repeat another, but for a mass at 0 that is counted already."""
    x = draws.sort(0).values
    return ((x[1:] == x[:-1]) & ((x[1:] != 0) | (not has_zeros))).double().mean(0)


def _log_density(law: Rows, x: Tensor) -> Tensor:
    s = law.score(x)
    return torch.where(s.high - s.low < 1, s.high / 2 + s.low / 2, s.low)


def _terms(p: Rows, q: Rows, x: Tensor) -> Tensor:
    """p, q, |p - q|, (sqrt p - sqrt q)^2 and sqrt(pq) at each point, along a new first axis."""
    return _combined(_log_density(p, x), _log_density(q, x))


def _combined(log_p: Tensor, log_q: Tensor) -> Tensor:
    a, b = (log_p / 2).exp(), (log_q / 2).exp()
    return torch.stack([a * a, b * b, (a * a - b * b).abs(), (a - b) ** 2, a * b])


def _inside(law: Rows, edges: slivers.Slivers, missing: Tensor) -> Tensor:
    """A law's fits in the slivers: lines, unless parabolas come nearer to its missing mass."""
    curved = edges.continued(functools.partial(_log_density, law))
    forms = slivers.straightened(curved), curved
    masses = (sum(slivers.log_masses(x).exp().sum(0) for x in fits.unbind(1)) for fits in forms)
    line, parabola = ((mass - missing).abs() for mass in masses)
    return curved.where(parabola < line, forms[0])


def _summed(p: Rows, q: Rows, draws: Tensor) -> Tensor:
    if (draws != draws.round()).any():
        is_new = draws.diff(dim=0, prepend=draws[:1] - 1) != 0
        return (_terms(p, q, draws) * is_new).sum(1)
    span = draws[-1] - draws[0] + 4
    ends, single = [0], max(1024, 4 * len(draws))  # so many values one by one, then growing strides
    while ends[-1] < min(6 * span.max().item(), 1e15):
        ends.append(ends[-1] + 1 + ends[-1] // single)
    # Each draw is a stride of its own, since it may be a lone spike.
    knots = torch.cat([draws[0] - span + draws.new_tensor(ends)[:, None], draws, draws + 1])
    knots = knots.sort(0).values
    exact = rough = jagged = draws.new_zeros(())
    for a, b in zip(knots[:-1].split(4096), knots[1:].split(4096), strict=True):
        terms = _terms(p, q, ((a + b) / 2).floor())
        exact, rough = exact + (terms * (b - a == 1)).sum(1), rough + (terms * (b - a)).sum(1)
        if (is_stride := b - a > 1).any():
            rims = (_terms(p, q, a) + _terms(p, q, b - 1)) / 2
            jagged = jagged + ((terms - rims).abs() * (b - a) * is_stride)[:2].sum((0, 1))
    # A stride can misjudge mass as well as miss it, so with strides neither side may be short, and
    # each must be nearly straight along them.
    is_sound = ((1 - rough[:2]).abs().amax(0) < 5 * TOLERANCE) & (jagged < 10 * TOLERANCE)
    rough = torch.where(is_sound, rough, math.nan)
    return torch.where(exact[:2].amax(0) > 1 - TOLERANCE, exact, rough)


def _integrated(p: Rows, q: Rows, draws: Tensor, edges: slivers.Slivers | None) -> Tensor:
    """Simpson's rule on panels between the draws, halving those with the largest errors."""
    reach = (draws[-1] - draws[0]) * 8 ** torch.arange(-1, 9, device=draws.device)[:, None].double()
    near_zero = draws.new_tensor([[-1e-300], [1e-300]]).expand(2, draws.shape[1])
    knots = torch.cat([draws[0] - reach, draws, draws[-1] + reach, near_zero])
    knots = knots if edges is None else torch.cat([knots, edges.knots()])
    knots = knots.clamp(-1e300, 1e300).sort(0).values
    left, right = knots[:-1].clone(), knots[1:].clone()
    if edges is not None:
        right = right.where(~edges.hold(left / 2 + right / 2), left)
    parts, errors = _panels(p, q, left, right)
    splits = max(SPLITS, len(draws) // 16 // draws.shape[1])
    for _ in range(ROUNDS):
        sizes = parts.sum(1, keepdim=True).clamp(max=1)
        sizes[2:4].clamp_(min=1e-6)
        weighted = (errors / sizes.clamp(min=1e-300)).amax(0)
        if weighted.sum(0).max() < TOLERANCE:
            break
        worst = weighted.topk(splits, dim=0).indices
        a, b = left.gather(0, worst), right.gather(0, worst)
        middle = _nodes(a, b)[0][2]
        halves = _panels(p, q, torch.cat([a, middle]), torch.cat([middle, b]))
        left, right = torch.cat([left, middle]), torch.cat([right.scatter(0, worst, middle), b])
        parts, errors = (
            torch.cat(
                [old.scatter(1, worst.expand(5, -1, -1), new[:, :splits]), new[:, splits:]], 1
            )
            for old, new in zip((parts, errors), halves, strict=True)
        )
    return parts.sum(1).where(errors[2].sum(0) < 20 * TOLERANCE, math.nan)


def _nodes(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """Five points of each panel and dx there, spaced by ratios if it spans orders of magnitude."""
    t = torch.linspace(0, 1, 5, dtype=a.dtype, device=a.device)[:, None, None]
    log = b.abs().log() - a.abs().log()
    is_wide = (a.sign() * b.sign() > 0) & (log.abs() > 1)
    x = torch.where(is_wide, a.sign() * (a.abs().log() + t * log).exp(), a + t * (b - a))
    return x, torch.where(is_wide, x * log, b - a)


def _panels(p: Rows, q: Rows, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    x, dx = _nodes(a, b)
    terms = _terms(p, q, x.flatten(0, 1)).unflatten(1, x.shape[:2]) * dx
    fine, coarse = (torch.einsum("n,knpr->kpr", w.to(x.device), terms) for w in (_FINE, _COARSE))
    return fine, (fine - coarse).abs()
