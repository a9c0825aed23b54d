"""Any law with draws and a density. Each row is the flat index of a batch entry of `site.law`."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

import torch
from torch import Tensor

from ..core.blocks import Block
from ..core.family import Family, Range
from ..core.site import Matched, Site
from ..laws import plans
from ..laws.law import Law


class AnyLaw(Family):
    kind = "law"
    form = "row"
    ranges = {"row": Range(0, 2**52, "an index", whole=True)}

    def measure_of(self, site: Site) -> str:
        return site.law.measure

    def row_shape(self, site: Site) -> tuple[int, ...]:
        return site.law.event_shape

    def parameters(self, site: Site) -> dict[str, Tensor]:
        law, found = site.law, {}
        for name, x in getattr(law.plan, "kwargs", {}).items():
            if isinstance(x, Tensor) and x.shape[: len(law.batch_shape)] == law.batch_shape:
                flat = x.reshape(math.prod(law.batch_shape), *x.shape[len(law.batch_shape) :])
                found[name] = flat[site.first.long()].double()
        if not found:
            raise ValueError(
                f"{site.family} has no parameters of its own for each coordinate. Use "
                "tvpyro.compare(p, q).marginal_tv to see where it differs from another law."
            )
        return found

    def faces(self, p: Site, q: Site) -> bool:
        """Only itself. The user's own code may read more than was copied, so that is not sure."""
        is_alike = p.shape == q.shape and torch.equal(p.first.cpu(), q.first.cpu())
        is_copy = plans.equal(p.law.plan, q.law.plan) and not plans.runs_own_code(p.law.plan)
        return is_alike and (p.law is q.law or is_copy)

    def joint_blocks(
        self, matched: Matched, owners: Mapping[str, Tensor] | None
    ) -> Iterator[Block]:
        return iter(())


def site_of(law: Law) -> Site:
    rows = torch.arange(math.prod(law.batch_shape), dtype=torch.float64, device=law.device)
    return Site("law", law.name, law.batch_shape, {"row": rows.reshape(law.batch_shape)}, law=law)
