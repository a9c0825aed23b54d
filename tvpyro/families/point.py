"""Point masses. Two are equal or at distance 1, and matching the sites refuses the second."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from torch import Tensor

from ..core.blocks import Block
from ..core.family import FINITE, Family
from ..core.joint import POINT
from ..core.site import Matched


class Point(Family):
    kind = "point"
    form = "value"
    ranges = {"value": FINITE}
    measure = POINT

    def joint_blocks(
        self, matched: Matched, owners: Mapping[str, Tensor] | None
    ) -> Iterator[Block]:
        return iter(())
