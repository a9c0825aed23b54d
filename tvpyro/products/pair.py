"""Two matched products, as the engines see them. Each view is worked out on first use."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ..core.blocks import Atoms, Block, Source
from ..core.errors import LimitError, site_label
from ..core.family import Family, family_of
from ..core.numerics import BEYOND_FLOAT64
from ..core.progress import Progress
from ..core.site import Matched
from ..core.spectrum import Repeated, Spectrum
from . import one_pass
from .groups import Group, stacked
from .joints import Independent
from .matching import closed_form, has_closed_form
from .problems import problems

CONTINUOUS_BITS = 14  # a coordinate that is no table is about as hard as so many coins


@dataclass(frozen=True, eq=False)
class Pair:
    """`size` separate problems. `owners` gives the problem of each of a site's values.

    Coordinates on which P and Q agree are absent from every view, but for a few in `spectra`.
    Each raises `ValueError` if no family has the arithmetic of some site.
    """

    matched: Matched
    device: torch.device
    owners: Mapping[str, Tensor] | None = None
    size: int = 1
    progress: Progress = field(default_factory=Progress)
    wanted: np.ndarray | None = None  # the other problems are left empty

    def only(self, wanted: np.ndarray) -> Pair:
        return replace(self, wanted=wanted)

    @property
    def has_closed_form(self) -> bool:
        return all(has_closed_form(*sides) for sides in self.matched.values())

    @property
    def blur(self) -> float:
        return sum(site.blur for sides in self.matched.values() for site in sides)

    def joints(self) -> Iterator[tuple[Independent, Independent]]:
        """Each problem as two laws to draw from. This view needs no closed form."""
        return problems(self.matched, self.device, self.owners, self.size)

    @cached_property
    def _sorted(self) -> tuple[list[Group], list[tuple[Family, Block]]]:
        """Alike sites stacked, and the blocks of sites that are tied together."""
        by_family: dict[Family, Matched] = defaultdict(dict)
        for name, (p, q) in self.matched.items():
            by_family[closed_form(name, p, q)][name] = p.to(self.device), q.to(self.device)
        groups: list[Group] = []
        tied: list[tuple[Family, Block]] = []
        for family, matched in by_family.items():
            if (blocks := family.joint_blocks(matched, self.owners)) is None:
                groups += stacked(family, matched, self.owners)
            else:
                tied += [(family, _vetted(block)) for block in blocks]
        if self.wanted is not None:
            keep = torch.from_numpy(self.wanted).to(self.device)
            groups = [group.take(keep[group.owner]) for group in groups]
            tied = [(family, x) for family, x in tied if keep[x.owner[0]]]
        return groups, tied

    @cached_property
    def _kept(self) -> dict[int, list[Block] | ValueError]:
        return {}

    def _blocks_of(self, group: Group) -> list[Block]:
        if id(group) not in self._kept:
            blocks: list[Block] = []
            try:
                with group.blamed(), self.progress.bar("coordinate") as report:
                    for part in group.parts():
                        for block in group.family.blocks(*part):
                            blocks.append(_vetted(block))
                            report(len(block))
                self._kept[id(group)] = blocks
            except ValueError as error:  # each engine asks, and need not wait for it again
                self._kept[id(group)] = error
        if isinstance(found := self._kept[id(group)], ValueError):
            raise found
        return found

    @cached_property
    def blocks(self) -> list[Block]:
        groups, tied = self._sorted
        return [x for _, x in tied] + [x for group in groups for x in self._blocks_of(group)]

    @cached_property
    def bounds(self) -> one_pass.Bounds:
        return one_pass.bounds(self.blocks, self.size, self.device)

    def spectra(self) -> Iterator[Spectrum]:
        """Made afresh on each call, a few rows at a time."""
        groups, tied = self._sorted
        spare = 0.02 if self.size == 1 else 0.0  # dropping so few costs more than it saves
        yield from (family.spectrum_of(block) for family, block in tied)
        for group in groups:
            times = group.p.size if self.size == 1 and group.is_one_row_repeated() else 1
            with group.blamed():
                for part in (group.take(slice(1)) if times > 1 else group).parts(spare):
                    if (spectra := group.family.spectra(*part)) is None:
                        break
                    yield from spectra if times == 1 else (Repeated.of(x, times) for x in spectra)
                else:
                    continue
            yield from map(group.family.spectrum_of, self._blocks_of(group))

    def culprit(self, is_fine: Callable[[Block], bool]) -> str | None:
        """The sites of some block that is not, for a message."""
        if all(map(is_fine, self.blocks)):
            return None
        for group in self._sorted[0]:
            if not all(map(is_fine, self._blocks_of(group))):
                return f"{site_label(group.names[0])} ({group.p.family})"
        return "a correlated Normal"

    def overlap_sources(self) -> Iterator[tuple[Source, Tensor]]:
        """Of a single problem: rows, and how many coordinates each stands for."""
        groups, tied = self._sorted
        for _, block in tied:
            assert isinstance(block, Source)
            yield block, torch.ones_like(block.noise)
        for group in groups:
            kinds, times = group.distinct()
            with group.blamed():
                for part in kinds.parts():
                    yield from ((x, times[x.owner]) for x in group.family.overlap_sources(*part))

    def root_divergences(self) -> Tensor:
        """sqrt(-ln BC) of each problem, which must be one scalar coordinate."""
        roots = torch.zeros(self.size, dtype=torch.float64, device=self.device)
        for group in self._sorted[0]:
            with group.blamed():
                for p, q, owner in group.parts():
                    roots[owner] = group.family.root_divergence(p, q)
        return roots

    @cached_property
    def table_shapes(self) -> list[tuple[int, int]]:
        """Rows and classes of each group, if all are tables with the same values on both sides."""
        (groups, tied), shapes = self._sorted, []
        for _, _, p, q, _ in groups:
            labels = family_of(p).labels(p)
            if tied or labels is None or labels != family_of(q).labels(q):
                return []
            shapes.append((p.size, len(labels)))
        return shapes

    def tables(self) -> Iterator[list[Tensor]]:
        """P and Q of some rows at a time, as they round. Only if it has `table_shapes`."""
        for group in self._sorted[0]:
            yield [cast(Tensor, family_of(x).probabilities(x)) for x in (group.p, group.q)]

    @cached_property
    def rough_bits(self) -> float:
        """The mean of `bits` from shapes alone, so with equal coordinates too."""
        groups, tied = self._sorted
        total: float = CONTINUOUS_BITS * sum(len(block) for _, block in tied)
        for group in groups:
            labels = group.family.labels(group.p)
            each = CONTINUOUS_BITS if labels is None else math.log2(len(labels))
            total += each * math.prod(group.p.value_shape)
        return total / max(self.size if self.wanted is None else self.wanted.sum(), 1)

    def bits(self) -> np.ndarray:
        """log2 of each problem's states, with `CONTINUOUS_BITS` for what is no table."""
        total = np.zeros(self.size)
        for block in self.blocks:
            each = math.log2(block.width) if isinstance(block, Atoms) else CONTINUOUS_BITS
            total += each * block.counts(self.size)
        return total

    def problems(self) -> Iterator[list[Block]]:
        """The blocks of each problem."""
        if self.size == 1:
            yield self.blocks
            return
        parts: list[list[tuple[Block, Tensor]]] = [[] for _ in range(self.size)]
        for block in self.blocks:
            owner, order = block.owner.sort(stable=True)
            owners, counts = owner.unique_consecutive(return_counts=True)
            for k, rows in zip(owners.tolist(), order.split(counts.tolist()), strict=True):
                parts[k].append((block, rows))
        for part in parts:
            yield [block.take(rows) for block, rows in part]


def _vetted(block: Block) -> Block:
    """Every block passes here, so that an overflow in any family ends in a refusal."""
    if math.isnan(float((block.distance + block.hellinger + block.noise).sum()) + block.precision):
        raise LimitError(BEYOND_FLOAT64)
    return block
