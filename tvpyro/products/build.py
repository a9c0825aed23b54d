"""From matched sites to a `Pair`: stack alike sites, drop equal rows, and pick the arithmetic."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.blocks import Block, Continuous, LogTables, Pair, slices
from ..core.errors import LimitError, blaming, check_cells, listing
from ..core.normals import Normals
from ..core.numerics import BEYOND_FLOAT64, row_logsumexp
from ..core.site import Site, concatenate, stack
from ..families import gaussian
from ..families.shared import counts, tables
from ..families.shared import log_concave as smooth
from .matching import DISCRETE_KINDS, Matched
from .validation import check_dimension


class Group(NamedTuple):
    """Rows of all the sites that share a layout on each side."""

    names: list[str]
    p: Site
    q: Site
    owner: Tensor

    @property
    def is_finite(self) -> bool:
        return self.p.kind in tables.FINITE_KINDS and self.q.kind in tables.FINITE_KINDS

    def parts(self) -> Iterator[Group]:
        """The rows that differ, a few at a time."""
        p, q = tables.on_common_support(self.p, self.q) if self.is_finite else (self.p, self.q)
        comparable = p.layout == q.layout
        width = max(p.cells / max(p.size, 1), 2)
        # Count families cut their own windows, and must see all rows to refuse too many at once.
        whole = p.kind in DISCRETE_KINDS and not self.is_finite
        for rows in slices(p.size, 1, 2**62) if whole else slices(p.size, width):
            part = Group(self.names, p, q, self.owner).take(rows)
            if comparable and not (differs := _differs(part.p, part.q)).all():
                part = part.take(differs)
            if part.p.size:
                yield part

    def take(self, rows: Tensor | slice) -> Group:
        if isinstance(rows, slice) and rows.start == 0 and rows.stop >= self.p.size:
            return self
        return Group(self.names, self.p.take(rows), self.q.take(rows), self.owner[rows])


def _differs(p: Site, q: Site) -> Tensor:
    changed = [(x != q.params[name]).reshape(p.size, -1) for name, x in p.params.items()]
    return (changed[0] if len(changed) == 1 else torch.cat(changed, 1)).any(1)


def pair(
    matched: Matched,
    device: torch.device,
    owners: Mapping[str, Tensor] | None = None,
    size: int = 1,
) -> Pair:
    """`owners` gives the problem of each of a site's values; without it there is one problem."""
    matched = {name: (p.to(device), q.to(device)) for name, (p, q) in matched.items()}
    blocks: list[Block] = list(linked_blocks(matched, owners))
    for group in groups(matched, owners):
        with blaming(f"site {listing(group.names, 3)}"):
            for part in group.parts():
                blocks += map(_vetted, blocks_of(part))
    return Pair(blocks, size, device)


def _vetted(block: Block) -> Block:
    """Every block passes here, so that an overflow anywhere in `pairs` ends in a refusal."""
    if math.isnan((block.distance + block.hellinger + block.noise).sum() + block.precision):
        raise LimitError(BEYOND_FLOAT64)
    return block


def blocks_of(group: Group) -> Iterator[Block]:
    _, p, q, owner = group
    if group.is_finite:
        yield tables.atoms(p, q, owner)
    elif p.kind in DISCRETE_KINDS:
        yield from counts.atoms(p, q, owner)
    elif p.kind == "normal":
        yield Normals.between(p.params, q.params, owner)
    elif p.kind == "gaussian":
        same = all("precision" in site.params for site in (p, q))
        same = same and torch.equal(p.params["precision"], q.params["precision"])
        yield gaussian.diagonalise(gaussian.moments(p), gaussian.moments(q), owner, same)
    else:
        families = {"gamma": smooth.gammas, "beta": smooth.betas, "dirichlet": smooth.dirichlets}
        yield from families[p.kind](p, q, owner)


def log_tables(matched: Matched) -> Iterator[LogTables]:
    """The discrete coordinates that differ, in logarithms, on the CPU."""
    cpu = torch.device("cpu")
    discrete = {
        name: (p.to(cpu), q.to(cpu)) for name, (p, q) in matched.items() if p.kind in DISCRETE_KINDS
    }
    for group in groups(discrete):
        for part in group.parts():
            yield from (source for _, source in _log_tables_of(part))


def _log_tables_of(group: Group) -> Iterator[tuple[Tensor, LogTables]]:
    _, p, q, owner = group
    laws = [(owner, tables.law(p), tables.law(q))] if group.is_finite else counts.laws(p, q, owner)
    for rows, a, b in laws:
        error = a.error + b.error + (a.probs * a.error + b.probs * b.error).sum(1, keepdim=True)
        yield rows, LogTables(a.log.log_softmax(1), b.log.log_softmax(1), error)


def log_affinities(p: Site, q: Site, chosen: Tensor) -> Tensor:
    """ln BC of chosen coordinates on which the sites differ, even where BC underflows."""
    cpu = torch.device("cpu")
    result = torch.full((int(chosen.sum()),), -math.inf, dtype=torch.float64, device=cpu)
    p, q = (stack([replace(site.to(cpu), mask=chosen)]) for site in (p, q))
    for part in Group([], p, q, torch.arange(p.size, device=cpu)).parts():
        if p.kind in DISCRETE_KINDS:
            try:
                for owner, source in _log_tables_of(part):
                    result[owner] = row_logsumexp((source.log_p + source.log_q) / 2)
            except LimitError:
                result[part.owner] = counts.rough_log_affinity(part.p, part.q)
        else:
            for block in blocks_of(part):
                assert isinstance(block, Continuous)
                result[block.owner] = block.log_affinity(0.5)
    return result


def groups(matched: Matched, owners: Mapping[str, Tensor] | None = None) -> Iterator[Group]:
    members: dict[Hashable, list[tuple[str, Site, Site]]] = defaultdict(list)
    for name, (p, q) in matched.items():
        if p.kind == "point" or p.link or q.link:
            continue
        if "gaussian" in (p.kind, q.kind):
            check_cells(p.first.numel() * p.first.shape[-1])
            p, q = gaussian.as_vectors(p), gaussian.as_vectors(q)
        members[p.layout, q.layout].append((name, p, q))
    for sites in members.values():
        p, q = stack([p for _, p, _ in sites]), stack([q for _, _, q in sites])
        if owners is None:
            owner = torch.zeros(1, dtype=torch.long, device=p.first.device).expand(p.size)
        else:
            owner = concatenate([_row_owners(site, owners[name]) for name, site, _ in sites])
        yield Group([name for name, _, _ in sites], p, q, owner)


def _row_owners(site: Site, owner: Tensor) -> Tensor:
    owner = owner.to(site.first.device).expand(site.value_shape)
    return site.rows(owner if owner.dim() == len(site.shape) else owner[..., 0])


def linked_blocks(matched: Matched, owners: Mapping[str, Tensor] | None = None) -> Iterator[Block]:
    """One block for each set of sites that covariances on either side tie together."""
    clusters: list[tuple[set[Hashable], list[str]]] = []
    for name, (p, q) in matched.items():
        if not (p.link or q.link):
            continue
        problem = 0 if owners is None else int(owners[name].flatten()[0])
        links: set[Hashable] = {(side, x.link, problem) for side, x in enumerate((p, q)) if x.link}
        names = [name]
        for cluster in [cluster for cluster in clusters if cluster[0] & links]:
            clusters.remove(cluster)
            links, names = links | cluster[0], cluster[1] + names
        clusters.append((links, names))
    for _, names in clusters:
        label = f"site {listing(names, 3)}"
        check_dimension(sum(matched[name][0].first.numel() for name in names), label)
        a, b = (gaussian.joint([matched[name][side] for name in names]) for side in (0, 1))
        if a.rounded or b.rounded or not all(map(torch.equal, a[:3], b[:3])):
            owner = a.loc.new_zeros(1) if owners is None else owners[names[0]].flatten()[:1]
            with blaming(label):
                block = _vetted(gaussian.diagonalise(a, b, owner.to(a.loc.device, torch.long)))
            yield block
