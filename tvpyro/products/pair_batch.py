"""Several pairs as the problems of one, so that an engine searches for them all at once."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch

from ..core.blocks import Block
from ..core.family import Family
from ..core.spectrum import Spectrum
from .groups import Group
from .pair import Pair


@dataclass(frozen=True, eq=False)
class PairBatch(Pair):
    """Problem k is `members[k]`, which has a closed form. No side is copied."""

    members: Sequence[Pair] = ()

    @classmethod
    def of(cls, members: Sequence[Pair]) -> PairBatch:
        head = members[0]
        return cls(head.matched, head.device, None, len(members), head.progress, members=members)

    @cached_property
    def _sorted(self) -> tuple[list[Group], list[tuple[Family, Block]]]:
        groups: list[Group] = []
        tied: list[tuple[Family, Block]] = []
        for k, member in enumerate(self.members):
            if self.wanted is None or self.wanted[k]:
                owner, (own, blocks) = torch.tensor([k], device=self.device), member._sorted
                groups += [x._replace(owner=owner.expand(x.p.size)) for x in own]
                tied += [(family, replace(x, owner=owner.expand(len(x)))) for family, x in blocks]
        return groups, tied

    @property
    def has_closed_form(self) -> bool:
        return True

    @property
    def blur(self) -> float:
        return max(member.blur for member in self.members)

    @cached_property
    def _spectra(self) -> list[Spectrum]:
        return list(super().spectra())

    def spectra(self) -> Iterator[Spectrum]:
        """They are kept, since far pairs need a second pass. The caller bounds the batch's size."""
        return iter(self._spectra)
