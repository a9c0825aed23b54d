"""Pairs with a count family on either side, as tables on a window that holds nearly all mass."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import cast

import torch
from torch import Tensor
from torch import distributions as td

from ...core.blocks import Atoms, Block, Source, buckets, slices
from ...core.errors import MAX_CELLS, LimitError, check_cells
from ...core.family import Range, family_of
from ...core.numerics import UNIT, row_logsumexp
from ...core.site import Site
from ...core.spectrum import Spectrum
from ...laws.plans import Call, Plan
from . import tables
from .close_counts import CloseCounts
from .count_terms import Count
from .ratios import Ratios
from .tables import LogProbs

MAX_WINDOW = 2**25
MAX_KEPT = 2**23  # cells; the spectral engine has more than these made a few at a time,
MAX_STREAMED = 2**30  # and up to so many
FEW_CELLS, MANY_CELLS, MANY_ROWS = 2**12, 2**18, 2**10
MARGIN = 32.0  # tails hold at most exp(-MARGIN) times the quantity that is asked for
DEPTH = 46.0  # the first try, which is deep enough if that quantity exceeds 1e-6
Windows = Iterator[tuple[Tensor, Tensor]]


TRIALS = Range(0, 2**52, "a whole number from 0 to 2**52", whole=True)
SHIFT = Range(-(2**52), 2**52, "a whole number", whole=True)


class Counts(tables.Discrete):
    """A family on the whole numbers, which a parameter `shift` may move."""

    rank = 1
    in_slices = False  # it cuts its own windows, and sees all rows to refuse too many at once

    def count(self, params: dict[str, Tensor]) -> Count:
        raise NotImplementedError

    def closed_form(self, p: Site, q: Site, owner: Tensor) -> Spectrum | None:
        """K(s) of two sites of one form and shift, if it needs no window."""
        return None

    def blocks(self, p: Site, q: Site, owner: Tensor) -> Iterator[Block]:
        return atoms(p, q, owner)

    def spectra(self, p: Site, q: Site, owner: Tensor) -> Iterator[Spectrum] | None:
        if _alike(p, q) and self.closed_form(p.take(slice(1)), q.take(slice(1)), owner[:1]):
            return self._streamed(p, q, owner, slices(p.size, 2))
        low, high = _window(_as_count(q), q.first.new_full((q.size,), DEPTH))
        cells = (high - low).sum()
        if cells < MANY_CELLS or (cells < MAX_KEPT and not _seem_close(p, q, owner)):
            return None
        return self._streamed(p, q, owner, [slice(None)])

    def _streamed(
        self, p: Site, q: Site, owner: Tensor, runs: Iterable[slice]
    ) -> Iterator[Spectrum]:
        for rows in runs:
            part = p.take(rows), q.take(rows), owner[rows]
            if _alike(p, q) and (spectrum := self.closed_form(*part)):
                yield spectrum
            else:
                yield from _on_windows(*part)

    def spectrum_of(self, block: Block) -> Spectrum:
        return Ratios.of(cast(Atoms, block))

    def laws(self, p: Site, q: Site, owner: Tensor) -> Iterator[tuple[Tensor, LogProbs, LogProbs]]:
        return laws(p, q, owner)

    def overlap_sources(self, p: Site, q: Site, owner: Tensor) -> Iterator[Source]:
        """A few short windows are kept as tables, which can be enumerated."""
        depth = p.first.new_full((p.size,), DEPTH)
        ends = torch.stack([end for x in (p, q) for end in _window(_as_count(x), depth)])
        is_long = _alike(p, q) and (ends.amax(0) - ends.amin(0) + 1).sum() > FEW_CELLS
        for rows in slices(p.size, 2):
            part = p.take(rows), q.take(rows), owner[rows]
            if not (is_long and isinstance(found := self.closed_form(*part), Source)):
                rest = slice(rows.start, None)
                yield from super().overlap_sources(p.take(rest), q.take(rest), owner[rest])
                return
            yield found

    def log_affinity(self, p: Site, q: Site) -> Tensor:
        try:
            return super().log_affinity(p, q)
        except LimitError:
            return rough_log_affinity(p, q)


def shifted(plan: Plan, site: Site) -> Plan:
    if "shift" not in site.params:
        return plan
    step = Call(td.AffineTransform, [site.params["shift"], 1.0])
    return Call(td.TransformedDistribution, [plan, [step]])


def _count(site: Site) -> tuple[Count, Tensor | float]:
    params = {name: x[:, None] for name, x in site.params.items()}
    return cast(Counts, family_of(site)).count(params), params.get("shift", 0.0)


def _window(site: Site, depth: Tensor) -> tuple[Tensor, Tensor]:
    """The least and greatest whole value to keep."""
    if site.kind == "table":
        values = tables.support(site)
        low, high = math.floor(values[0]), math.ceil(values[-1])
        return torch.full_like(depth, low), torch.full_like(depth, high)
    count, shift = _count(site)
    reach = (2 * count.variance * depth[:, None]).sqrt() + count.jump * depth[:, None]
    reach = reach + 16 * UNIT * count.mean  # or a huge mean would absorb it
    low_end = (count.mean - reach).floor().clamp(min=0)
    high_end = (count.mean + reach).ceil().clamp(max=count.last)  # type: ignore[arg-type]
    return (low_end + shift)[:, 0], (high_end + shift)[:, 0]


def _apart(p: Site, q: Site, depth: Tensor) -> Tensor:
    (p_low, p_high), (q_low, q_high) = _window(p, depth), _window(q, depth)
    return (p_high < q_low) | (q_high < p_low)


def _windows(p: Site, q: Site, depth: Tensor, rows: Tensor, limit: int = MAX_CELLS) -> Windows:
    """Some of `rows` at a time, with the consecutive values that cover both sides."""
    (p_low, p_high), (q_low, q_high) = _window(p, depth), _window(q, depth)
    low = torch.minimum(p_low, q_low)[rows]
    width = torch.maximum(p_high, q_high)[rows] - low + 1
    if not (width <= MAX_WINDOW).all():
        span = width.nan_to_num(math.inf, math.inf).max()
        raise LimitError(
            f"{p.family} against {q.family} spans {span:.3g} values, above the limit of "
            f"{MAX_WINDOW:,}. Keep any other sites with as_product(x).select([...]), or use a "
            "continuous family."
        )
    check_cells(float(width.sum()), limit)
    for members, size in buckets(width, per_octave=2):
        for part in slices(len(members), size):
            yield (
                rows[members[part]],
                low[members[part], None] + torch.arange(size, device=low.device),
            )


def _outward(steps: Tensor, anchor: Tensor) -> Tensor:
    """Partial sums that are 0 at column `anchor`, so that no error builds up on the way to it.

    steps[:, j] leads from column j to column j + 1.
    """
    right = torch.arange(steps.shape[1], device=steps.device) >= anchor
    sums = torch.where(right, 0.0, -steps).flip(1).cumsum(1).flip(1)
    sums[:, 1:] += torch.where(right, steps, 0.0).cumsum(1)[:, :-1]
    return sums


def _summed(terms: list[Tensor], anchor: Tensor, values: Tensor, slack: float) -> LogProbs:
    """The outward sums of `terms`, with a running bound on their rounding error."""
    log = _outward(sum(terms, torch.zeros_like(values)), anchor)
    sizes = sum((term.abs() for term in terms), log.abs() + slack)
    error = 8 * UNIT * _outward(sizes.nan_to_num(0.0, 0.0), anchor).abs()
    return LogProbs(log, error)


def _law(site: Site, values: Tensor) -> LogProbs:
    """The law on `values`, and in one more column whatever a table puts between them."""
    if site.kind == "table":
        own = tables.law(site).log
        points = own.new_tensor(tables.support(site))
        column = torch.where(points == points.floor(), points - values[:, :1], values.shape[1])
        log = own.new_full((site.size, values.shape[1] + 1), -math.inf)
        log.scatter_(1, column.long(), own)
        log[:, -1] = own[:, points != points.floor()].logsumexp(1)
        return LogProbs(log, 8 * UNIT * log.abs().nan_to_num(posinf=0.0))
    count, shift = _count(site)
    k = torch.cat([values, values[:, -1:] + 1], 1) - shift
    terms = [term.log() for term in count.step(k)] + [-(k + 1).log()]
    log, error = _summed(terms, count.mean.round() - k[:, :1], k, slack=2.0)
    log = torch.where((k < 0) | (k > count.last) | log.isnan(), -math.inf, log)
    log[:, -1] = -math.inf
    return LogProbs(log, error)


def _ratio(p: Site, q: Site, values: Tensor, heavy: Tensor) -> LogProbs:
    (p_count, shift), (q_count, _) = _count(p), _count(q)
    k = torch.cat([values, values[:, -1:] + 1], 1) - shift
    terms = [a.log_over(b) for a, b in zip(p_count.step(k), q_count.step(k), strict=True)]
    return _summed(terms, heavy, k, slack=0.0)


def _as_count(site: Site) -> Site:
    if site.kind != "coin":
        return site
    params = {"total_count": torch.ones_like(site.first), **site.params}
    return replace(site, kind="binomial", params=params)


def _alike(p: Site, q: Site) -> bool:
    return p.layout == q.layout and ("shift" not in p.params or _same(p, q, "shift"))


def _same(p: Site, q: Site, name: str) -> bool:
    return torch.equal(p.params[name], q.params[name])


def atoms(
    p: Site, q: Site, owner: Tensor, depth: Tensor | None = None, limit: int = MAX_CELLS
) -> Iterator[Atoms]:
    """Tables whose `noise` includes the tails, which are cut deeper for a smaller distance."""
    p, q, first_try = _as_count(p), _as_count(q), depth is None
    depth = p.first.new_full((p.size,), DEPTH) if depth is None else depth
    tails, apart = 8 * (-depth).exp(), _apart(p, q, depth)
    if apart.any():
        total = depth.new_ones(int(apart.sum()), 2)
        yield Atoms.of(owner[apart], total, total * depth.new_tensor([1, -1]), 0.0, tails[apart])
    for rows, values in _windows(p, q, depth, (~apart).nonzero()[:, 0], limit):
        a, b = p.take(rows), q.take(rows)
        ratio = partial(_ratio, a, b, values) if _alike(a, b) else None
        block = tables.from_laws(_law(a, values), _law(b, values), owner[rows], ratio)
        cut = torch.where(_is_cut(a, values) | _is_cut(b, values), tails[rows], 0.0)
        needed = MARGIN - (block.distance + block.noise).log()
        shallow = (cut > 0) & (needed > DEPTH) & first_try
        if shallow.any():
            yield from atoms(
                a.take(shallow), b.take(shallow), block.owner[shallow], needed[shallow]
            )
        if not shallow.all():
            yield replace(block, noise=block.noise + cut).take(~shallow)


def _close(p: Site, q: Site, owner: Tensor) -> Iterator[tuple[Tensor, CloseCounts]]:
    """The rows that need no atoms, some at a time, with their indices."""
    if not _alike(p, q):
        return
    depth = p.first.new_full((p.size,), DEPTH)
    for rows, values in _windows(p, q, depth, (~_apart(p, q, depth)).nonzero()[:, 0], MAX_STREAMED):
        (a, shift), (b, _) = _count(p.take(rows)), _count(q.take(rows))
        found, is_good = CloseCounts.of(a, b, values.sub_(shift), owner[rows], 8 * math.exp(-DEPTH))
        if is_good.any():
            yield rows[is_good], found if is_good.all() else found.take(is_good)


def _seem_close(p: Site, q: Site, owner: Tensor) -> bool:
    """Judged by eight rows. Atoms that are kept cost less than atoms made for each pass."""
    if p.size < MANY_ROWS:
        return False
    some = slice(None, None, -(-p.size // 8))
    return sum(len(rows) for rows, _ in _close(p.take(some), q.take(some), owner[some])) >= 7


def _on_windows(p: Site, q: Site, owner: Tensor) -> Iterator[Spectrum]:
    is_left = torch.ones_like(owner, dtype=torch.bool)
    for rows, found in _close(p, q, owner):
        is_left[rows] = False
        yield found
    if is_left.any():
        rest = p.take(is_left), q.take(is_left), owner[is_left]
        yield from map(Ratios.of, atoms(*rest, limit=MAX_STREAMED))


def _is_cut(site: Site, values: Tensor) -> Tensor:
    if site.kind == "table":
        return torch.zeros_like(values[:, 0], dtype=torch.bool)
    count, shift = _count(site)
    return ((values[:, :1] > shift) | (values[:, -1:] < count.last + shift))[:, 0]


def laws(
    p: Site, q: Site, owner: Tensor, depth: Tensor | None = None
) -> Iterator[tuple[Tensor, LogProbs, LogProbs]]:
    """Owners and laws of some rows at a time, with tails negligible beside the overlap."""
    p, q, first_try = _as_count(p), _as_count(q), depth is None
    depth = p.first.new_full((p.size,), DEPTH) if depth is None else depth
    for rows, values in _windows(p, q, depth, torch.arange(p.size, device=depth.device)):
        a, b = p.take(rows), q.take(rows)
        both = _law(a, values), _law(b, values)
        overlap = row_logsumexp(torch.minimum(*(law.log.log_softmax(1) for law in both)))
        cut = _is_cut(a, values) | _is_cut(b, values)
        shallow = cut & overlap.isfinite() & (MARGIN - overlap > DEPTH) & first_try
        if shallow.any():
            deeper = MARGIN - overlap[shallow]
            yield from laws(a.take(shallow), b.take(shallow), owner[rows][shallow], deeper)
        if not shallow.all():
            x, y = (LogProbs(law.log[~shallow], law.error[~shallow]) for law in both)
            yield owner[rows][~shallow], x, y


def rough_log_affinity(p: Site, q: Site) -> Tensor:
    """About ln BC, and no less, for far laws with too many values between them to sum over.

    Where the windows of some depth are apart, BC is at most about exp(-depth/2).
    """
    p, q = _as_count(p), _as_count(q)
    depth = p.first.new_full((p.size,), 26.0)
    for power in range(9, -9, -1):  # bisects ln(depth)
        deeper = depth * math.exp(2.0**power)
        depth = torch.where(_apart(p, q, deeper), deeper, depth)
    return -depth / 2


def probabilities(site: Site) -> Tensor:
    """A flat Binomial or BetaBinomial site in full, from its least value on."""
    low, high = _window(site, site.first.new_full((site.size,), 1e300))
    start, stop = (int(low.min()), int(high.max()) + 1) if site.size else (0, 1)
    check_cells(site.size * (stop - start))
    values = torch.arange(start, stop, device=low.device).to(low).expand(site.size, -1)
    return _law(site, values).probs[:, :-1]
