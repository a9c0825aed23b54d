"""A mixture's components along one axis of a site: how far apart they are, and renumbering them."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from torch import distributions as td

from ..core.blocks import slices
from ..core.errors import LimitError
from ..core.family import family_of
from ..core.joint import DENSITY, seeded
from ..core.progress import Progress
from ..core.site import Site
from ..laws import measures, plans
from ..laws.bijection import PLAIN, Bijection
from ..laws.measures import NoDensityError
from ..laws.plans import Call
from ..laws.reordering import Reordering
from ..laws.rows import Rows
from . import steps
from .joints import as_law, shape_of, transform_of
from .matching import has_closed_form
from .pair import Pair

MAX_WORK = 2**29  # components times cells
DRAWS = 128
# One random point shows whether these treat all components alike. It would not for a spline.
SMOOTH = {*PLAIN, "AffineTransform", "PowerTransform"}


def keeps_family(site: Site, axis: int) -> bool:
    """Whether renumbering the parameters renumbers the value."""
    if axis >= len(site.shape) + family_of(site).is_vector:
        return False
    if not site.transform:
        return True
    count = site.value_shape[axis]
    if count != shape_of(site)[axis] or any(steps.named([x]) not in SMOOTH for x in site.transform):
        return False
    with seeded(0, site.first.device), plans.in_float64():
        x, f = torch.rand(site.value_shape, device=site.first.device).double(), transform_of(site)
        return torch.allclose(f(x.roll(1, axis)), f(x).roll(1, axis), 1e-14, 0, True)


def permuted(site: Site, axis: int, order: tuple[int, ...]) -> Site:
    """With component `order[k]` in place k."""
    index = torch.tensor(order, device=site.first.device)
    if keeps_family(site, axis):
        return family_of(site).permuted(site, axis, index)
    space = measures.elementwise(transform_of(site).codomain)
    on_simplex = space is td.constraints.simplex
    is_plain = site.law is None and site.mask is None and site.transform
    if not is_plain or not (on_simplex or as_law(site).law.measure == DENSITY):
        raise NoDensityError(
            f"the components of {site.family} cannot be renumbered along axis {axis}. Compare the "
            "other sites, with snapshot(guide, sites=[...]) or Product.select([...])."
        )
    step = Bijection(Call(Reordering, [index, axis - len(shape_of(site)), on_simplex]))
    kept = site.bijections or (Bijection(),) * len(site.transform)
    return replace(site, transform=(*site.transform, "Reordering"), bijections=(*kept, step))


def costs(p: Site, q: Site, axis: int) -> np.ndarray:
    """-ln BC of component k of p and component l of q, from their marginals."""
    count = shape_of(p)[axis]
    if count * max(p.cells, q.cells) > MAX_WORK:
        raise LimitError(
            f"matching {count:,} components of this size is beyond the limit of {MAX_WORK:,} "
            "components times cells. Compare the other sites, with Product.select([...])."
        )
    is_direct = has_closed_form(p, q) and p.law is None and keeps_family(q, axis)
    a, b = (family_of(x).marginal(x) if is_direct else _as_normals(x) for x in (p, q))
    a, b = (_axis_first(x, axis) for x in (a, b))
    found, device = [], a.first.device
    for rows in slices(count, a.cells):
        shape = (len(range(count)[rows]), *a.shape)
        left = a.take((rows, None)).expand(shape)  # type: ignore[arg-type]
        right = b.to(device).expand(shape)
        if a.mask is not None and left.mask is not None and right.mask is not None:
            left, right = (replace(x, mask=left.mask & right.mask) for x in (left, right))
        owners = {"": torch.arange(math.prod(shape), device=device).view(shape)}
        pair = Pair({"": (left, right)}, device, owners, math.prod(shape), Progress(None))
        found.append(pair.root_divergences().square().view(shape[0], count, -1).sum(2))
    return torch.cat(found).cpu().numpy()


def _as_normals(site: Site) -> Site:
    """Normals with the middle and spread of some draws, for a site that has no closed form."""
    site = as_law(site)
    with seeded(0, site.law.device):
        draws = Rows(site.law, site.first.flatten()).draw(DRAWS).sort(0).values
    low, middle, high = (draws[DRAWS * k // 6].reshape(site.value_shape) for k in (1, 3, 5))
    params = {"loc": middle, "scale": ((high - low) / 2).clamp(min=1e-100)}
    return Site("normal", site.family, site.value_shape, params, mask=site.value_mask)


def _axis_first(site: Site, axis: int) -> Site:
    shape = (site.shape[axis], *site.shape[:axis], *site.shape[axis + 1 :])
    params = {name: x.movedim(axis, 0) for name, x in site.params.items()}
    mask = None if site.mask is None else site.mask.movedim(axis, 0)
    return Site(site.kind, site.family, shape, params, mask=mask, values=site.values)
