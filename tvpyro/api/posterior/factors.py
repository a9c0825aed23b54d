"""One run of a model at given latent values, and the bounds on its log joint there."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from typing import Any

import pyro
import pyro.distributions as pd
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ...adapters.copying import plan_of
from ...adapters.programs import messages
from ...adapters.programs.images import runs_only_library_code
from ...adapters.programs.sandbox import Sandbox
from ...adapters.programs.scorer import score_entries
from ...adapters.shadows import Shadows
from ...core import internals
from ...core.errors import blaming, listing, site_label
from ...core.joint import Score, Values
from ...laws import plans, scoring
from ...laws.measures import NoDensityError
from . import angles
from .elimination import eliminate
from .log_terms import (
    Unexpanded,
    as_edited,
    float64_log_prob,
    is_factor,
    padded,
    unwrapped,
    value_at,
)

PLATE = "tvpyro draws"
MANY = 256  # draws, from which arithmetic costs more than Python does
ROUNDING = 2.0**-40  # relative, of an observation's log_prob in float64
STABLE_CELLS = 3000  # the usual entries that cost as much as one of a stable law
MOST_TRIALS = 2**20  # of a count whose values are listed
FACTORED = {"covariance_matrix", "precision_matrix", "cov_factor"}  # by a constructor
MARKED = 1e12  # far above the logarithm of any number of states
VARYING = (
    "{} is not there with one shape in every run of the model, so the posterior and the guide "
    "share no space. Sample it in every run."
)


@dataclass(frozen=True, eq=False)
class Unknown:
    """A latent site, as one plain run of the model shows it."""

    example: Tensor  # a value with the site's shape and dtype
    support: Tensor | None  # the values of one entry, if they are few
    is_flat: bool  # whether the guide draws entries that the model masks
    mask: Tensor | None = None  # if the guide has it too
    others: tuple[Tensor, ...] = ()  # then, values unlike `example`


def support_of(fn: Any) -> Tensor | None:
    base = unwrapped(fn)[0]
    with suppress(NotImplementedError, AttributeError):  # as for a Binomial with several counts
        if base.has_enumerate_support and not _has_many_trials(base):
            return base.enumerate_support(expand=False).reshape(-1, *base.event_shape).double()
    return None


def _is_factored(node: plans.Plan) -> bool:
    return isinstance(node, plans.Call) and bool(node.kwargs.keys() & FACTORED)


def _has_many_trials(fn: Any) -> bool:
    return bool((messages.as_tensor(getattr(fn, "total_count", 0)) > MOST_TRIALS).any())


class Factors(Messenger):
    """`values` have a first axis of draws. More than one are run under a plate.

    The sites in `summed` are enumerated. If one has a value too, only that value is counted, which
    must give what a plain run gives. `depth` is the number of the model's own batch dimensions.
    """

    def __init__(
        self,
        unknowns: Mapping[str, Unknown],
        depth: int,
        values: Values,
        summed: Collection[str],
        shadows: Shadows,
    ) -> None:
        super().__init__()
        self.unknowns, self.values, self.summed = unknowns, values, summed
        self.shadows = shadows
        self.count = len(next(iter(values.values()), [None]))
        self.depth = depth + (self.count > 1)
        self.met: set[str] = set()
        self.cells, self.sites, self.has_fixed_supports = 0, 0, True
        self.ruled_out: dict[str, Tensor] = {}  # for each site, the draws that it gives no mass
        self._has_states = any(x.support is not None for x in unknowns.values())
        self._asked: dict[str, Tensor] = {}  # the values, before any were replaced
        self._undefined: dict[str, Tensor] = {}  # for each site, the draws at which it is nan
        self._joined_nans: dict[str, Tensor] = {}  # the entries, if it has enumerated ones
        self._sums: list[Score] = []
        self._joined: list[tuple[Any, Score]] = []  # factors of enumerated sites

    def run(self, box: Sandbox) -> Score:
        self._box = box
        with self.shadows:
            box.run(self._handlers())  # type: ignore[arg-type]
        if absent := [name for name in self.unknowns if name not in self.met]:
            raise NoDensityError(VARYING.format(site_label(absent[0])))
        # What follows an impossible value means nothing.
        is_possible = ~sum(self.ruled_out.values(), torch.tensor(False, device="cpu"))
        self._undefined |= {name: self._is_reached(name) for name in self._joined_nans}
        if names := [name for name, x in self._undefined.items() if (x & is_possible).any()]:
            raise ValueError(
                f"The model's log density is nan or +inf at {listing(names)}. Check its data, and "
                "that its parameters are in range for every value that the priors allow."
            )
        if self._joined:
            low = self._eliminated([(msg, x.low) for msg, x in self._joined])
            high = self._eliminated([(msg, x.high) for msg, x in self._joined])
            self._sums.append(Score(low, high))
        return functools.reduce(operator.add, self._sums)

    def _eliminated(self, factors: list[tuple[Any, Tensor]]) -> Tensor:
        return eliminate(factors, PLATE if self.count > 1 else None).reshape(-1)

    def _is_reached(self, name: str) -> Tensor:
        """For each draw, whether the site is nan in a state that the other sites allow."""
        factors = []
        for msg, x in self._joined:
            allowed = torch.zeros_like(x.high).where(x.high > -math.inf, -math.inf)
            if (nans := self._joined_nans.get(msg["name"])) is not None:
                allowed = allowed.where(~nans, MARKED * (msg["name"] == name))
            factors.append((msg, allowed))
        return self._eliminated(factors) > MARKED / 2

    @contextmanager
    def _handlers(self) -> Iterator[None]:
        with ExitStack() as stack:
            if self.summed:
                stack.enter_context(pyro.poutine.enum(first_available_dim=-self.depth - 1))
            stack.enter_context(self)
            if self.count > 1:
                stack.enter_context(pyro.plate(PLATE, self.count, dim=-self.depth))
            yield

    def _pyro_sample(self, msg: Any) -> None:
        name = msg["name"]
        if msg["is_observed"] or not messages.is_variable(msg) or messages.is_point(msg["fn"]):
            return
        if name in self.met:
            messages.refuse_repeat(name)
        if name not in self.unknowns:
            raise NoDensityError(VARYING.format(site_label(name)))
        self.met.add(name)
        if name in self.values:
            shape = self.unknowns[name].example.shape
            x = self.values[name].to(self.unknowns[name].example.device)
            padding = self.depth + len(msg["fn"].event_shape) - len(shape) - 1
            lead = (self.count, *[1] * padding) if self.count > 1 else ()
            self._asked[name] = x.reshape((*lead, *shape))
        if name in self.summed:
            msg["infer"].update(enumerate="parallel", expand=False, num_samples=None)
        else:
            with self.shadows.aside():
                msg["value"], msg["is_observed"] = self._usable(name, msg), True

    def _usable(self, name: str, msg: Any) -> Tensor:
        """The program must go on, whatever a value outside the support would do to it.

        Only an entry that counts for nothing is replaced. A declared support can be too narrow,
        as a mixture's is, so the prior's score has the last word.
        """
        x, unknown, base = self._asked[name], self.unknowns[name], unwrapped(msg["fn"])[0]
        fn, mask = messages.unmasked(msg)
        if unknown.mask is not None:  # the guide shows such an entry as 0
            if mask is None or (mask != unknown.mask).any():
                raise NoDensityError(
                    f"The model's mask at {site_label(name)} changes from run to run, and the "
                    "guide's does not. Give both one mask."
                )
            x = x.where(padded(mask, len(fn.event_shape), x), unknown.example)
        msg["value"] = self._as_given(x, unknown.example)
        with suppress(NotImplementedError):
            if base.support.check(x).all():
                return msg["value"]
        with blaming(site_label(name)), self._box.parameters.keeper.paused():
            is_possible = self._latent(name, base, msg).high != -math.inf
        is_possible = padded(is_possible, len(base.event_shape), x)
        while is_possible.dim() > x.dim():  # the values of enumerated sites
            is_possible = is_possible.any(0)
        return self._as_given(x.where(is_possible, unknown.example), unknown.example)

    def _as_given(self, x: Tensor, example: Tensor) -> Tensor:
        is_rounded = example.is_floating_point() and example.dtype != torch.float64
        exact = x.to(torch.float64, copy=True) if is_rounded else None
        return self.shadows.follow(x.to(example.dtype, copy=True), exact)

    def _pyro_post_sample(self, msg: Any) -> None:
        name = msg["name"]
        if site_is_subsample(msg) or internals.is_deterministic(msg):
            return
        base, stripped, masks = unwrapped(msg["fn"])
        masks = [(mask, stripped - outer) for mask, outer in [*masks, (msg["mask"], 0)]]
        if name not in self.met and any(mask is False for mask, _ in masks):
            return
        if name in self.summed:
            self.shadows.follow(msg["value"])
        self.sites += 1
        with blaming(site_label(name)), self._box.parameters.keeper.paused(), self.shadows.aside():
            with Unexpanded() if self.count >= MANY else nullcontext():
                if name in self.met:
                    found = self._latent(name, base, msg)
                else:
                    found = _observed(base, value_at(msg), self.shadows)
            if self._has_states and self.shadows.spilled and is_factor(msg):
                spilled = self.shadows.spilled  # as on a long sum's way through Python
                found = Score(found.low - spilled, found.high + spilled)
            self.cells += found.low.numel() * (STABLE_CELLS if isinstance(base, pd.Stable) else 1)
            for mask, axes in masks:
                if mask is not None:
                    found = self._masked(name, found, padded(mask, axes, found.low))
            if not (isinstance(msg["scale"], float) and msg["scale"] == 1):
                scale = padded(self.shadows.wide(msg["scale"]), stripped, found.low)
                found = Score(
                    *((x * scale).where(scale != 0, 0.0) for x in (found.low, found.high))
                )
            self._add(msg, found, stripped)

    def _latent(self, name: str, base: Any, msg: Any) -> Score:
        x = msg["value"].double() if name in self.summed else self._asked[name]
        unknown = self.unknowns[name]
        if unknown.support is not None and not messages.same_value(
            support_of(base), unknown.support
        ):
            self.has_fixed_supports = False
        x = torch.broadcast_tensors(x, x.new_zeros(()).expand(base.shape()))[0]
        if isinstance(base, pd.ImproperUniform):
            inside = base.support.check(x)
            return scoring.only(Score(*[x.new_zeros(inside.shape)] * 2), inside)
        angles.check_prior(base, x)
        found = self._prior(base, x, msg["value"])
        if name in self.summed and name in self._asked:
            is_asked = (x == self._asked[name]).reshape(*found.low.shape, -1).all(-1)
            self._joined.append((msg, scoring.only(Score(*[0 * is_asked.double()] * 2), is_asked)))
        return found

    def _prior(self, base: Any, x: Tensor, value: Tensor) -> Score:
        """`value` is what the model was given for `x`."""
        if not plans.is_library(base.log_prob):
            terms = float64_log_prob(base, value, self.shadows)
            terms = terms.expand(x.shape[: x.dim() - len(base.event_shape)])
            with suppress(NotImplementedError):
                terms = terms.where(base.support.check(x), -math.inf)
            return Score(terms, terms)
        with self.shadows.reading():
            plan = plan_of(base)
        with plans.in_float64():
            found = score_entries(d := plans.build(plan), x, not value.is_floating_point())
            if (unsure := found.high > scoring.UNKNOWN / 2).any():
                is_nan = unsure & d.log_prob(self.shadows.wide(value)).isnan()
                found = Score(found.low, found.high.where(~is_nan, math.nan))
        if (low := as_edited(base, x, found.low, self.shadows)) is not found.low:
            found = Score(low, as_edited(base, x, found.high, self.shadows))
        if value.dtype != torch.float64 and any(map(_is_factored, plans.nodes(plan))):
            # Its matrix is the law that was meant, and its rounded factor the one that SVI fits.
            fitted = float64_log_prob(base, value, self.shadows)
            fitted = fitted.where(fitted.isfinite() & found.low.isfinite(), found.low)
            found = Score(found.low.fmin(fitted), found.high.maximum(fitted))
        return found

    def _masked(self, name: str, found: Score, mask: Tensor) -> Score:
        """A latent that only the model masks has a flat prior on its support."""
        flat = torch.zeros_like(found.low)
        if name in self.met and self.unknowns[name].is_flat:
            flat = flat.where(found.high != -math.inf, -math.inf)
        return Score(found.low.where(mask, flat), found.high.where(mask, flat))

    def _add(self, msg: Any, found: Score, stripped: int) -> None:
        batch = found.low.shape[: found.low.dim() - stripped]
        is_joined = bool(self.summed) and len(batch) > self.depth
        if is_joined:
            plates = {x.dim for x in msg["cond_indep_stack"] if x.vectorized}
            loose = [d for d in range(-self.depth, 0) if d not in plates and batch[d] > 1]
            if loose and msg["name"] in self.summed:
                raise ValueError("it has a batch dimension that no plate declares")
            ends = [x.reshape(*batch, -1).sum(-1) for x in (found.low, found.high)]
            ends = [x.sum(loose, keepdim=True) if loose else x for x in ends]
        else:
            if self.count > 1 and (len(batch) != self.depth or batch[0] != self.count):
                raise ValueError("it mixes the draws")
            low = found.low.reshape(self.count, -1).sum(1)
            ends = [
                low,
                low if found.high is found.low else found.high.reshape(self.count, -1).sum(1),
            ]
        low, high = ends
        entries = found.low.numel() / max(low.numel(), 1)
        if not is_joined and high.sum().isfinite():  # the usual case, with nothing to record
            margin = high.abs().add_(entries).mul_(ROUNDING)
            self._sums.append(Score(low - margin, high + margin))
            return
        is_nan = ~(high < math.inf)
        low, high = (x.masked_fill(is_nan, -math.inf) for x in ends)
        margin = ROUNDING * (high.abs().nan_to_num(0.0, 0.0) + entries)
        found = Score(low - margin, high + margin)
        if is_joined:
            self._joined.append((msg, found))
            if is_nan.any():
                self._joined_nans[msg["name"]] = is_nan
        else:
            self._sums.append(found)
            self.ruled_out[msg["name"]] = ends[1] == -math.inf
            self._undefined[msg["name"]] = is_nan.reshape(self.count, -1).any(1)


def _observed(base: Any, value: Tensor, shadows: Shadows) -> Score:
    with plans.in_float64() if runs_only_library_code(base) else nullcontext():
        terms = float64_log_prob(base, value, shadows)
    return Score(terms, terms)
