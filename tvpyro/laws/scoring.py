"""Bounds on a log-density that can be trusted anywhere, where `log_prob` cannot be.

Outside a support `log_prob` may raise or give a finite number, and a wrapper's support says little
about that of its parts. So wrappers recurse, and each part is checked by itself.

A sampler also clamps what floating point cannot hold, such as half the draws of Gamma(0.001, 1).
Where a density has real mass at the edge of its support, its value there is only a lower bound.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import pyro.distributions as pd
import torch
from pyro.distributions import constraints
from torch import Tensor
from torch import distributions as td
from torch.nn.functional import logsigmoid

from ..core.joint import COUNT, Score
from . import lattices, measures, stable
from .scipy_laws import ScipyLaw

ROUNDING = 2.0**-34  # relative, of one log_prob: far above float64's own, for its cancellations
UNKNOWN = 1e9  # added to an upper bound that does not hold. With inf, a sum could be nan
NEGLIGIBLE = -25.0  # ln of a mass that no run is long enough to meet
TINY, HUGE, EDGE = 1e-300, 1e300, 2.0**-42
BEYOND_HUGE = 1e308  # the width of all that a value there stands for


def score(d: Any, x: Tensor, keep: int | None = None) -> Score:
    """One term for each batch entry of `x`, or their sums over all but its first `keep` axes."""
    keep = x.dim() - len(d.event_shape) if keep is None else keep
    if measures.is_transformed(d):
        return through(d.transforms, d.base_dist, x).summed(keep)
    if type(d).log_prob in WRAPPERS:
        return score(d.base_dist, x, keep)
    if rule := RULES.get(type(d).log_prob):
        return rule(d, x).summed(keep)
    return _plain(d, x, keep).summed(keep)


def _plain(d: Any, x: Tensor, keep: int) -> Score:
    support, lead = measures.support(d), x.dim() - len(d.event_shape)
    width = None
    if x.is_floating_point() and not support.is_discrete:
        x, width = _off_the_edge(x, support)
    is_free = measures.elementwise(support) is constraints.real  # then nan is merely unknown
    inside = x.new_ones((), dtype=torch.bool) if is_free else _all(support.check(x), lead)
    if not (is_all_inside := bool(inside.all())):
        x = torch.where(_padded(inside, x), x, d.sample().to(x.dtype))
    raw = MENDED[own](d, x) if (own := type(d).log_prob) in MENDED else d.log_prob(x)
    relative = _rounding_of(raw)
    raw, absolute = raw.double().expand(x.shape[:lead]), _approximation(d)
    if width is None and is_all_inside and keep < lead:  # the usual case, in two passes
        axes = tuple(range(keep, lead))
        size = raw.abs().sum(axes)
        if size.isfinite().all():
            terms = math.prod(raw.shape[keep:])
            return Score.around(raw.sum(axes), relative * size + terms * (relative + absolute))
    found = _bounded(raw, relative, absolute)
    if width is not None:
        narrowest = width.reshape(*x.shape[:lead], -1).amin(-1)
        found = _unsure(found, narrowest.isfinite() & (found.high + narrowest.log() > NEGLIGIBLE))
    return found if is_all_inside else only(found, inside)


def _rounding_of(x: Tensor) -> float:
    return ROUNDING if x.dtype == torch.float64 else 2.0**-18


def _normal(d: td.Normal, x: Tensor) -> Tensor:
    """torch squares the scale, which overflows at one that a vague prior may well draw."""
    z = (x - d.loc) / d.scale
    return z.square_().mul_(-0.5).sub_(d.scale.log() + math.log(2 * math.pi) / 2)


def _approximation(d: Any) -> float:
    """The error of a polynomial fit or a quadrature."""
    if isinstance(d, pd.Stable):
        return stable.ERROR
    if isinstance(d, ScipyLaw):
        return d.approximation
    return 1e-6 if isinstance(d, td.VonMises) else 0.0


def _bounded(log_density: Tensor, relative: float = ROUNDING, absolute: float = 0.0) -> Score:
    margin = log_density.abs().clamp_(max=HUGE).mul_(relative).add_(relative + absolute)
    low, high = log_density - margin, log_density + margin
    return Score(
        low.nan_to_num_(-math.inf, -math.inf, -math.inf),
        high.nan_to_num_(UNKNOWN, UNKNOWN, -math.inf),
    )


def _off_the_edge(x: Tensor, support: Any) -> tuple[Tensor, Tensor | None]:
    """Move values that lie on an end of the support just inside it.

    Also gives the width of the sliver that each stands for: inf for the others, or None if all are.
    """
    support, width = measures.elementwise(support), None
    low = 0.0 if support is constraints.simplex else getattr(support, "lower_bound", -math.inf)
    high = getattr(support, "upper_bound", math.inf)
    least, most = torch.aminmax(x) if x.numel() else (x.new_zeros(()),) * 2
    for bound, inward, nearest in (low, 1, least), (high, -1, most):
        end = torch.as_tensor(bound, dtype=x.dtype, device=x.device).clamp(-HUGE, HUGE)
        sliver = end.abs() * EDGE + TINY
        if ((nearest - end) * inward > sliver).all():
            continue
        on_edge = (x.clamp(-HUGE, HUGE) - end).abs() <= sliver
        if on_edge.any():
            x = torch.where(on_edge, end + inward * sliver, x)
            span = sliver.where(end.abs() < HUGE, BEYOND_HUGE)
            width = torch.where(on_edge, span, math.inf if width is None else width)
    return x, width


def _unsure(found: Score, where: Tensor) -> Score:
    return Score(found.low, torch.where(where, UNKNOWN, found.high))


def only(found: Score, inside: Tensor) -> Score:
    return Score(*(torch.where(inside, x, -math.inf) for x in (found.low, found.high)))


def _all(flags: Tensor, lead: int) -> Tensor:
    return flags.flatten(lead).all(-1) if flags.dim() > lead else flags


def _padded(flags: Tensor, like: Tensor) -> Tensor:
    return flags.reshape(flags.shape + (1,) * (like.dim() - flags.dim()))


def _each(combine: Callable[..., Tensor], *scores: Score) -> Score:
    """Carry bounds through a function that rises with each argument."""
    return Score(combine(*(x.low for x in scores)), combine(*(x.high for x in scores)))


def through(chain: Sequence[td.Transform], base: Any, y: Tensor) -> Score:
    """The density of `base` carried through `chain`, with as many axes as can be told apart."""
    while type(base).log_prob is td.Independent.log_prob:
        base = base.base_dist
    is_count = measures.measure(base) == COUNT
    x, carry = pulled_back(chain, y, is_count)
    return carry(score(base, x))


def pulled_back(
    chain: Sequence[td.Transform], y: Tensor, is_count: bool = False
) -> tuple[Tensor, Callable[[Score], Score]]:
    """The value that `chain` takes to `y`, and what turns its score into that of `y`."""
    steps = list(measures.flattened(chain))
    terms, outside, lost, edges, swallowed = [], [], [], [], []
    lead, end = y.dim(), y
    for step in reversed(steps):
        lead = min(lead, y.dim() - step.codomain.event_dim)
        if not is_count:
            y, width = _off_the_edge(y, step.codomain)
            edges += [] if width is None else [width.isfinite()]
        is_scalar = type(step) is td.AffineTransform or not step.codomain.event_dim
        beside = step.inv(y * (1 - EDGE)) if is_scalar and not is_count else None
        x = step.inv(y).clone()  # a new tensor, which no cache of the last draw will recognise
        if beside is not None and (is_small := (beside - x).abs() > x.abs()).any():
            swallowed.append(is_small)
        if type(step) is not td.AffineTransform:
            # An inverse may clamp, so only going forward again shows that it is the true one.
            again, region = step(x), measures.elementwise(step.codomain)
            error = (again - y).abs() / (y.abs() + 0.1)
            missed = ~(error < 1e-6)
            if hasattr(region, "lower_bound"):  # a sigmoid's takes -1e-9 for 0
                missed |= region.check(again) & ~region.check(y)
            if not is_count:
                terms.append(
                    Score.around(torch.zeros_like(y), 16 * error.nan_to_num().clamp(max=1))
                )
            if missed.any():
                beyond = _padded(~region.check(y), missed) & missed
                outside.append(beyond)
                lost.append(missed)
        if not is_count:
            shape = y.shape[: y.dim() - step.codomain.event_dim]
            stretch = _log_jacobian(step, x, y).expand(shape)
            term = -stretch.double().nan_to_num(math.nan, math.nan, math.nan)
            terms.append(_bounded(term, _rounding_of(stretch)))
        y = x
    if is_count:  # which has no Jacobian, but must come back to a whole number
        is_hit, is_near = lattices.meets(td.ComposeTransform(steps), y.round(), end)
        y = torch.where((is_hit | is_near).reshape(y.shape), y.round(), y)

    def carry(base: Score) -> Score:
        keep = min(lead, base.low.dim())
        found = base = base.summed(keep)
        for term in terms:
            found = found + term.summed(keep)
        for edge in edges:  # an inverse saturates there, and hides all that lies beyond
            has_mass = (base.high > NEGLIGIBLE) | (keep < edge.dim())
            found = _unsure(found, ~_all(~edge, keep) & has_mass & (base.high > -math.inf))
        for is_small in swallowed:  # 1 + x and exp(x) round all small x alike, whatever their mass
            found = _unsure(found, ~_all(~is_small, keep))
        for missed in lost:
            known = _all(~missed, keep)
            found = _unsure(only(found, known), ~known)
        if is_count:  # a near miss has the atom's mass, or none
            found = Score(found.low.where(_all(~is_near, keep), -math.inf), found.high)
        for beyond in outside:
            found = only(found, _all(~beyond, keep))
        return found

    return y, carry


def _log_jacobian(step: td.Transform, x: Tensor, y: Tensor) -> Tensor:
    if type(step) is td.PowerTransform:  # torch divides y by x, which overflows in a heavy tail
        return step.exponent.abs().log() + y.log() - x.log()
    return step.log_abs_det_jacobian(x, y)


def _mixture(d: td.MixtureSameFamily, x: Tensor) -> Score:
    lead, weights = x.dim() - len(d.event_shape), d.mixture_distribution.logits.log_softmax(-1)
    parts, x = d.component_distribution, x.unsqueeze(lead)
    if type(parts).log_prob in EVERYWHERE:  # which spares scoring both bounds of every part
        return _bounded((parts.log_prob(x) + weights).logsumexp(-1))
    x = x.expand(*x.shape[:lead], weights.shape[-1], *d.event_shape)
    return _each(lambda terms: (terms + weights).logsumexp(-1), score(parts, x))


def _masked_mixture(d: pd.MaskedMixture, x: Tensor) -> Score:
    parts = score(d.component1, x), score(d.component0, x)
    return _each(lambda chosen, other: torch.where(vars(d)["mask"], chosen, other), *parts)


def _folded(d: pd.FoldedDistribution, x: Tensor) -> Score:
    mirrored = only(score(d.base_dist, -x), x > 0)
    return only(_each(torch.logaddexp, score(d.base_dist, x), mirrored), x >= 0)


def _zero_inflated(d: pd.ZeroInflatedDistribution, x: Tensor) -> Score:
    if "gate" in vars(d) and "gate_logits" not in vars(d):
        gate, rest = d.gate.log(), (-d.gate).log1p()
    else:
        gate, rest = logsigmoid(d.gate_logits), logsigmoid(-d.gate_logits)
    base = score(d.base_dist, x)
    if measures.measure(d.base_dist) != COUNT:  # Pyro would add a density to the mass at 0
        base = only(base, x != 0)
    atom = only(_bounded(gate.expand(x.shape)), x == 0)
    return _each(lambda zero, other: torch.logaddexp(zero, other + rest), atom, base)


def _empirical(d: pd.Empirical, x: Tensor) -> Score:
    lead = x.dim() - len(d.event_shape)
    matches = _all(x.unsqueeze(lead) == d.enumerate_support(), lead + 1)
    return _bounded(torch.where(matches, d.log_weights.log_softmax(-1), -math.inf).logsumexp(-1))


def _hidden_markov(d: pd.DiscreteHMM, x: Tensor) -> Score:
    emission, lead = d.observation_dist, x.dim() - len(d.event_shape) + 1
    states = x.unsqueeze(lead).expand(*x.shape[:lead], emission.batch_shape[-1], *x.shape[lead:])

    def forward(logits: Tensor) -> Tensor:
        chain = copy.copy(d)
        chain.observation_dist = SimpleNamespace(
            log_prob=lambda _: logits, event_dim=len(emission.event_shape)
        )
        return chain.log_prob(x)

    found = _each(forward, score(emission, states))
    return Score(_bounded(found.low).low, _bounded(found.high).high)


MENDED: dict[Any, Callable[[Any, Tensor], Tensor]] = {
    td.Normal.log_prob: _normal,
    pd.Stable.log_prob: stable.log_prob,
}
# Densities that are positive everywhere, and have no edge.
EVERYWHERE = {x.log_prob for x in (td.Normal, td.MultivariateNormal, td.Laplace, td.StudentT)}
WRAPPERS = td.Independent.log_prob, pd.ExpandedDistribution.log_prob
RULES: dict[Any, Callable[[Any, Tensor], Score]] = {
    td.MixtureSameFamily.log_prob: _mixture,
    pd.MaskedMixture.log_prob: _masked_mixture,
    pd.FoldedDistribution.log_prob: _folded,
    pd.ZeroInflatedDistribution.log_prob: _zero_inflated,
    pd.Empirical.log_prob: _empirical,
    pd.DiscreteHMM.log_prob: _hidden_markov,
}
