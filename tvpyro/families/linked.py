"""Pieces of one correlated Normal, as an autoguide spreads it over the model's sites."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate

import torch
from torch import Tensor

from ..core.blocks import Block
from ..core.errors import blaming, sites_label
from ..core.family import Family
from ..core.site import Matched, Site, stack
from .gaussian import Gaussian, check_dimension, moments
from .shared.whitening import Moments, diagonalise


class Linked(Gaussian):
    kind = "linked"
    form = "loc root( diagonal)?"
    is_vector = False
    is_linked = True
    rank = 2
    check_size, faults = Family.check_size, Family.faults  # a piece alone shows neither

    def joint_blocks(
        self, matched: Matched, owners: Mapping[str, Tensor] | None
    ) -> Iterator[Block]:
        """One block for each set of sites that covariances on either side tie together."""
        clusters: list[tuple[set[tuple[int, str, int]], list[str]]] = []
        for name, (p, q) in matched.items():
            problem = 0 if owners is None else int(owners[name].flatten()[0])
            links = {(side, x.link, problem) for side, x in enumerate((p, q)) if x.link}
            names = [name]
            for cluster in [cluster for cluster in clusters if cluster[0] & links]:
                clusters.remove(cluster)
                links, names = links | cluster[0], cluster[1] + names
            clusters.append((links, names))
        for _, names in clusters:
            label = sites_label(names)
            check_dimension(sum(matched[name][0].first.numel() for name in names), label)
            a, b = (_joint([matched[name][side] for name in names]) for side in (0, 1))
            if a.rounded or b.rounded or not all(map(torch.equal, a[:3], b[:3])):
                owner = a.loc.new_zeros(1) if owners is None else owners[names[0]].flatten()[:1]
                with blaming(label):
                    block = diagonalise(a, b, owner.to(a.loc.device, torch.long))
                yield block


def _joint(sites: Sequence[Site]) -> Moments:
    """Several sites as one vector. Those with the same link share the columns of its root."""
    locs, roots, rests, rounded = [], [], [], False
    for site in sites:
        flat = stack([site])
        loc = flat.params["loc"].flatten()
        if site.kind == "gaussian" and flat.size:
            part = moments(flat)
            root, rest = torch.block_diag(*part.root), torch.block_diag(*part.rest)
            rounded |= part.rounded
        else:
            root = flat.params["root"] if site.link else flat.params.get("scale", loc).diag()
            rest = flat.params.get("diagonal", torch.zeros_like(loc)).flatten().diag()
            rounded |= "median" in flat.params
        locs.append(loc)
        roots.append(root)
        rests.append(rest)
    sources = [site.link or index for index, site in enumerate(sites)]
    widths = {source: root.shape[1] for source, root in zip(sources, roots, strict=True)}
    ends = dict(zip(widths, accumulate(widths.values()), strict=True))
    total = sum(widths.values())
    padded = [
        torch.nn.functional.pad(root, (ends[source] - root.shape[1], total - ends[source]))
        for source, root in zip(sources, roots, strict=True)
    ]
    parts = torch.cat(locs), torch.cat(padded), torch.block_diag(*rests)
    return Moments(parts[0][None], parts[1][None], parts[2][None], rounded)
