"""Alike sites, stacked so that a family does their arithmetic at once."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from contextlib import AbstractContextManager
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.blocks import slices
from ..core.errors import blaming, sites_label
from ..core.family import Family
from ..core.site import Matched, Site, concatenate, stack

SAMPLE = 256  # rows that show whether many repeat


class Group(NamedTuple):
    """Rows of all the sites that share a layout on each side."""

    names: list[str]
    family: Family
    p: Site
    q: Site
    owner: Tensor

    def blamed(self) -> AbstractContextManager[None]:
        return blaming(sites_label(self.names))

    def parts(self, spare: float = 0.0) -> Iterator[tuple[Site, Site, Tensor]]:
        """The rows that differ, a few at a time. Equal ones stay if below a share `spare`."""
        p, q = self.family.comparable(self.p, self.q)
        whole, alike = self._replace(p=p, q=q), p.layout == q.layout
        width = max(p.cells / max(p.size, 1), 2) if self.family.in_slices else 0
        for rows in slices(p.size, width) if width else [slice(0, p.size)]:
            part = whole if rows.stop - rows.start >= p.size else whole.take(rows)
            if alike and part.p.size and (differs := _differs(part.p, part.q)) is not None:
                is_rare = int(differs.count_nonzero()) > (1 - spare) * len(differs)
                part = part if is_rare else part.take(differs)
            if part.p.size:
                yield part.p, part.q, part.owner

    def is_one_row_repeated(self) -> bool:
        params = [*self.p.params.values(), *self.q.params.values()]
        if self.p.size < 2 or not all(torch.equal(x[0], x[-1]) for x in params):
            return False
        return all(x.stride(0) == 0 or torch.equal(x[1:], x[:-1]) for x in params)

    def distinct(self) -> tuple[Group, Tensor]:
        """Each row once, if many repeat, and the number of its copies. `owner` indexes those."""
        p, size = self.p, self.p.size
        rows, times = slice(None), p.first.new_ones(1).expand(size)
        if self.is_one_row_repeated():
            rows, times = slice(1), p.first.new_full((1,), size)
        elif size > 1 and len(self.take(slice(SAMPLE))._kinds()[0]) < min(size, SAMPLE / 2):
            rows, times = self._kinds()  # type: ignore[assignment]
        return self.take(rows)._replace(owner=torch.arange(len(times), device=times.device)), times

    def _kinds(self) -> tuple[Tensor, Tensor]:
        """Sorting by a checksum brings equal rows together."""
        params = [*self.p.params.values(), *self.q.params.values()]
        table = torch.cat([x.reshape(self.p.size, -1) for x in params], 1)
        key = table.nan_to_num(0.0, 1.0, -1.0) @ table.new_ones(table.shape[1]).cumsum(0).sin()
        table = table[order := key.argsort()]
        starts = torch.cat(
            [order.new_zeros(1), (table[1:] != table[:-1]).any(1).nonzero()[:, 0] + 1]
        )
        return order[starts], starts.diff(append=starts.new_full((1,), len(table))).to(table)

    def take(self, rows: Tensor | slice) -> Group:
        return self._replace(p=self.p.take(rows), q=self.q.take(rows), owner=self.owner[rows])


def _differs(p: Site, q: Site) -> Tensor | None:
    """Which rows differ, or None if all do. Their first numbers usually show that."""
    a, b = (x.first if x.first.dim() == 1 else x.first.flatten(1)[:, 0] for x in (p, q))
    if (a - b).abs_().min().item() > 0:
        return None
    changed = [(x != q.params[name]).reshape(p.size, -1) for name, x in p.params.items()]
    differs = (changed[0] if len(changed) == 1 else torch.cat(changed, 1)).any(1)
    return None if differs.all() else differs


def stacked(family: Family, matched: Matched, owners: Mapping[str, Tensor] | None) -> list[Group]:
    members: dict[Hashable, list[tuple[str, Site, Site]]] = defaultdict(list)
    for name, sides in matched.items():
        p, q = family.stackable(*sides)
        members[p.layout, q.layout].append((name, p, q))
    groups = []
    for sites in members.values():
        p, q = stack([p for _, p, _ in sites]), stack([q for _, _, q in sites])
        if owners is None:
            owner = torch.zeros(1, dtype=torch.long, device=p.first.device).expand(p.size)
        else:
            owner = concatenate([_row_owners(site, owners[name]) for name, site, _ in sites])
        groups.append(Group([name for name, _, _ in sites], family, p, q, owner))
    return groups


def _row_owners(site: Site, owner: Tensor) -> Tensor:
    owner = owner.to(site.first.device).expand(site.value_shape)
    return site.rows(owner if owner.dim() == len(site.shape) else owner[..., 0])
