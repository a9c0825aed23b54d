"""The coordinates of a site that has no closed form, by quadrature."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import pyro.distributions as pd
import torch
from torch import Tensor
from torch import distributions as td
from torch.distributions.relaxed_bernoulli import LogitRelaxedBernoulli

from ..core.blocks import slices
from ..core.family import family_of
from ..core.joint import seeded
from ..core.site import Site
from ..laws import quadrature
from ..laws.law import Law
from ..laws.rows import Rows
from ..products import steps
from ..products.joints import Independent, as_law, untransformed

DRAWS = 2048  # of each side, for the share of a site whose coordinates cannot be told apart
RELAXED = td.RelaxedBernoulli, pd.RelaxedBernoulli
CELLS = 2**9  # of the laws that are integrated at once, each at some thousands of points
JOINT = "only the whole site has a density"
UNREACHED = "quadrature cannot account for all the mass"


class Integrated(NamedTuple):
    distances: Tensor  # of each coordinate, or nan
    divergences: Tensor  # -ln BC of each coordinate, or 0 where it is unknown
    rest: float  # -ln BC of the site, if it cannot be put down to coordinates
    unknown: str = ""  # why some distances are nan, other than by a mask


def integrated(p: Site, q: Site, device: torch.device) -> Integrated:
    if steps.same(p.transform, q.transform):  # they may be known by their fingerprints alone
        p, q = untransformed(p), untransformed(q)
    shape, a, b = as_law(p).value_shape, _scalar(p), _scalar(q)
    found = torch.full((2, *shape), math.nan, dtype=torch.float64, device="cpu")
    if a is None or b is None:
        return Integrated(found[0], found[1].nan_to_num(), _divergence(p, q, device), JOINT)
    if not a.size:
        return Integrated(found[0], found[1], 0.0)
    a, b = _peeled(a, b)
    rows = torch.stack([x.rows(x.first).cpu() for x in (a, b)], 1)
    distinct, places = rows.unique(dim=0, return_inverse=True)
    width = max(x.law.cells / max(math.prod(x.law.batch_shape), 1) for x in (a, b))
    with seeded(0):
        laws = [x.law.to(torch.device("cpu")) for x in (a, b)]
        parts = [
            torch.stack(quadrature.integrate(*map(Rows, laws, distinct[part].T)))
            for part in slices(len(distinct), width, CELLS)
        ]
    if parts:
        keep = torch.ones(shape, dtype=torch.bool, device="cpu") if a.mask is None else a.mask.cpu()
        found[:, keep] = torch.cat(parts, 1)[:, places].reshape(found[:, keep].shape)
    known = found[1].nan_to_num(0.0, math.inf)
    if not any(x.isnan().any() for x in parts):
        return Integrated(found[0], known, 0.0)
    rest = max(0.0, _divergence(p, q, device) - known.sum().item())
    return Integrated(found[0], known, rest, UNREACHED)


def _peeled(a: Site, b: Site) -> tuple[Site, Site]:
    """Relaxed Bernoullis as their logits, since a sigmoid rounds much of their mass to 1."""
    if not all(getattr(x.law.plan, "maker", None) in RELAXED for x in (a, b)):
        return a, b
    p, q = (
        replace(x, law=Law(replace(x.law.plan, maker=LogitRelaxedBernoulli), x.family))
        for x in (a, b)
    )
    return p, q


def _scalar(site: Site) -> Site | None:
    """The laws of its coordinates, if those are known."""
    marginal = family_of(site).marginal(site)
    if site.transform and as_law(site).value_shape != marginal.value_shape:
        return None
    marginal = as_law(marginal)
    return None if marginal.law.event_shape else marginal


def _divergence(p: Site, q: Site, device: torch.device) -> float:
    """BC is the mean of 1/cosh(L/2) over draws from both sides."""
    laws = [Independent({"": site}, device, flat=True) for site in (p, q)]
    means = []
    for part in slices(DRAWS if laws[0].spaces else 0, max(x.cells for x in laws) or 1, 2**19):
        for side, law in enumerate(laws):
            values = law.draw(min(part.stop, DRAWS) - part.start, 2 * part.start + side)
            a, b = (x.score(values)[""].low for x in laws)
            means.append(1 / ((a - b).nan_to_num() / 2).cosh())
    return max(-torch.cat(means).mean().log().item(), 0.0) if means else 0.0
