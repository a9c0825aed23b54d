"""The distance where a side is known only by draws, which bound it from below."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..adapters.programs.views import View
from ..adapters.samples import Samples
from ..adapters.sides import as_side
from ..core.caveats import Caveats, notes
from ..core.errors import blaming, subject
from ..core.joint import Values
from ..core.request import Request
from ..core.results import TVResult
from ..engines import chains, empirical
from .drawn import DrawnCoordinates, draws_of
from .posterior import angles

GOAL = 0.1  # for what chance adds to a distance
FLOAT32_ROUNDING = 2.0**-20  # relative: four steps either way
LOWER_BOUND = (
    "a lower bound, from single coordinates, since draws have no density: for both bounds use "
    "tv_to_posterior(model, guide, args, samples=...)"
)


def measure_samples(
    p: Any, q: Any, request: Request, **options: object
) -> tuple[TVResult, DrawnCoordinates]:
    for name, value in (options | {"method": None if request.method == "auto" else True}).items():
        if value is not None:
            raise ValueError(f"{name}= does not apply to draws. Leave {name}= out.")
    order = 1 if isinstance(p, Samples) else -1
    (samples, other), seed, caveats = (p, q)[::order], None, Caveats()
    ours: Values
    theirs: Values
    masks: Values = {}
    if isinstance(other, Samples):
        for name in samples.labels.keys() & other.labels.keys():
            if samples.labels[name] != other.labels[name]:
                raise ValueError(
                    f"The two tables of {name!r} differ in their columns, or in their order. Pass "
                    "from_samples(dict(table)) for each, which matches them by name."
                )
        shapes = {name: tuple(x.shape[1:]) for name, x in other.values.items()}
        ours = samples.shaped(shapes, "q")
        theirs = other.shaped({name: shapes.get(name, ()) for name in samples.sites}, "p")
        worth = _worth(ours, samples, theirs), _worth(theirs, other, ours)
        least, of_chains = min(worth), 2
    else:
        with blaming("pq"[order > 0]):
            law = View(as_side(other), torch.device("cpu"))
        seed, caveats = request.some_seed(), law.caveats
        ours, theirs, masks = _beside(samples, law, seed, request.max_samples)
        worth = _worth(ours, samples, theirs), len(next(iter(theirs.values())))
        least, of_chains = worth[0], 1
    sides = _rounded_alike(ours, theirs)[::order]
    first, second = worth[::order]
    coordinates = DrawnCoordinates(sides[0], sides[1], request.delta, masks, (first, second))
    estimate = max(x.nan_to_num(0.0).max().item() for x in coordinates.distances().values())
    low = max(estimate - coordinates.error, 0.0)
    eps = max(estimate / low - 1, 1 - estimate, request.eps) if low else math.inf
    of_p, of_q = (Caveats(), caveats)[::order]
    columns = sum(math.prod(x.shape[1:]) for x in ours.values())
    advice = _longer_chain(worth, of_chains, columns, request.delta)
    rests_on = LOWER_BOUND, chains.CAVEAT.format(least), *notes(of_p, of_q), *advice
    how = request.delta, "empirical", min(coordinates.draws), seed
    return TVResult(estimate, low, 1.0, eps, *how, _notes=rests_on), coordinates


def _longer_chain(worth: tuple[float, float], count: int, columns: int, delta: float) -> list[str]:
    """Advice, if a longer chain would halve the noise. The first `count` sides are chains."""
    plenty = 1e12  # draws, at which the error is not cut off at 1
    unit = empirical.error((plenty, math.inf), columns, delta) * math.sqrt(plenty)
    errors = [unit / math.sqrt(x) for x in worth]
    own, rest = sum(errors[:count]), sum(errors[count:])
    goal = max(GOAL, 2 * rest)
    if goal >= 1 or own + rest < 2 * goal:
        return []
    times = float(f"{math.ceil((own / (goal - rest)) ** 2):.2g}")
    return [
        f"few draws: run a chain about {times:,.0f} times as long, to cut what chance can add "
        f"to {goal:.1g}"
    ]


def with_caveat(site: TVResult, whole: TVResult) -> TVResult:
    """One event covers all the coordinates, so a site has the whole's `delta`."""
    return replace(site, delta=whole.delta)._noted(whole._notes[1:])


def _beside(
    samples: Samples, law: View, seed: int, most: int | None
) -> tuple[Values, Values, Values]:
    """The samples and the law's own draws in one form, with the law's masks."""
    if law.points:
        raise ValueError(
            f"{subject(law.points)} is a point mass, which is at distance 1 from any spread of "
            "draws. Fit AutoNormal, or use laplace_approximation()."
        )
    is_nameless = list(law.spaces) == [""] and len(samples.sites) == 1
    names = {name: samples.sites[0] if is_nameless else name for name in law.spaces}
    masks = {names[name]: x for name, x in law.masks.items()}
    shapes = {names[k]: tuple(law.masks.get(k, x).shape) for k, x in law.spaces.items()}
    shaped = samples.shaped(shapes, "the other side")
    ours = {name: x[:, masks[name]] if name in masks else x for name, x in shaped.items()}
    (drawn,) = draws_of([law], seed, most)
    angles.check_samples({k: ours[name] for k, name in names.items()}, law, drawn)
    return ours, {names[name]: x for name, x in drawn.items()}, masks


def _rounded_alike(ours: Values, theirs: Values) -> tuple[Values, Values]:
    """Rounding one side alone would show as a distance. Rounding both can only lower the bound."""
    a, b = dict(ours), dict(theirs)
    for name in ours:
        dtype = torch.float32 if any(_is_float32(side[name]) for side in (a, b)) else torch.float64
        noise = torch.maximum(_noise(a[name]), _noise(b[name]))
        both = torch.cat([a[name], b[name]])
        both = _rounded(both.masked_fill(both.abs() <= noise, 0.0).to(dtype))
        a[name], b[name] = both.split([len(a[name]), len(b[name])])
        is_constant = _is_constant(ours[name], theirs[name])
        a[name] = a[name].where(~is_constant, b[name][0])
        b[name] = b[name].where(~is_constant, b[name][0])
    return a, b


def _is_constant(a: Tensor, b: Tensor) -> Tensor:
    """The coordinates that only rounding moves, such as the diagonal of a correlation matrix."""
    sides = a.double(), b.double()
    low, high = torch.cat(sides).aminmax(dim=0)
    size = torch.maximum(low.abs(), high.abs())
    in_float32 = torch.stack([(x.float() == x).all(0) for x in sides])
    allowed = size * FLOAT32_ROUNDING * in_float32.any(0)
    if size.numel() > 1:  # beside an exact 0, what is left when the site's other entries cancel
        is_zero = (a == 0).all(0) | (b == 0).all(0)
        unit = torch.where(in_float32.all(0), FLOAT32_ROUNDING, empirical.ROUNDING)
        allowed = allowed.where(~is_zero, unit * size.max())
    return high - low <= allowed.clamp(max=0.5)  # whole numbers stay apart


def _is_float32(x: Tensor) -> bool:
    return torch.equal(x.float().double(), x.double())


def _noise(x: Tensor) -> Tensor:
    """For each coordinate, what is as good as 0 if draws pile up where `1 - rest` would stop."""
    limits = torch.finfo(torch.float32 if _is_float32(x) else torch.float64)
    size = x.abs().double()
    least, most = size.aminmax(dim=0)
    noise = 8 * limits.eps * most.clamp(max=1)
    is_underflow = (least > 0) & (least < limits.tiny**0.5)
    return noise * (((size == least).sum(0) > 1) & (least <= noise) & ~is_underflow)


def _rounded(x: Tensor) -> Tensor:
    """Samplers and transforms stop short of an edge or of infinity, each at a place of its own.

    A scale then moves that place, so the far part of the exponent's range counts as the end.
    """
    limits, (least, most) = torch.finfo(x.dtype), x.abs().aminmax(dim=0)
    floor = (limits.tiny**0.5 * most.clamp(max=1)).clamp(min=2 * limits.tiny)
    ceiling = limits.max ** (1 / 3) * least.clamp(min=1)
    x = x.masked_fill(x.abs() <= floor, 0.0).clamp(-ceiling, ceiling)
    x = x.masked_fill((x - 1).abs() <= 2 * limits.eps, 1.0)
    for end in x.aminmax(dim=0):
        x = x.where((x - end).abs() > (8 * limits.eps * end.abs()).clamp(max=0.5), end)
    return x.double()


def _worth(values: Values, samples: Samples, others: Values) -> float:
    """A coordinate that never moves is stuck, unless the other side has the same constant."""
    free = [x.masked_fill(_is_constant(x, others[name]), 0.0) for name, x in values.items()]
    return chains.worth(list(values.values()), samples.chains, chains.distinct(free))
