"""One run of a program that draws its latent sites or takes them as given, and scores them."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import pyro
import pyro.distributions as pd
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from ...core import internals
from ...core.errors import blaming, site_label
from ...core.joint import COUNT, POINT, Score, Values
from ...laws import measures, plans, scoring
from ...laws.law import explained
from ...laws.measures import NoDensityError
from ...laws.samplers import other_streams
from ..copying import plan_of
from . import autoguides, messages
from .dependence import held_by
from .images import runs_only_library_code
from .recorder import OVERWRITTEN, REPLACED, UNLIKE_ITS_LATENT
from .sandbox import Sandbox

VARYING = (
    "{} is not there with one shape and one mask in every run, so the draws share no space. "
    "Sample it in every run, or fix what decides that with given={{...}}."
)


class Form(NamedTuple):
    """By the name in the sample statement."""

    shapes: Mapping[str, tuple[int, ...]]
    masks: Mapping[str, Tensor]
    measures: Mapping[str, str]


class Scorer(Messenger):
    """Values and scores have a first axis of draws. It has length 1 in a plain run.

    With `like`, a plain run, it checks that this run has the same sites, shapes, masks and
    measures. Sites that `values` lacks are drawn. `are_own` says that the program drew those too.
    """

    def __init__(
        self,
        box: Sandbox,
        given: Mapping[str, Tensor],
        like: Form | None = None,
        values: Values | None = None,
        are_own: bool = False,
    ) -> None:
        super().__init__()
        self.are_own = are_own or values is None
        self.box, self.given, self.like, self.wanted = box, given, like, values
        self.count, self.depth = 1, 0
        self._start()

    def _start(self) -> None:
        self.values: dict[str, Tensor] = {}
        self.scores: dict[str, Score] = {}
        self.entries: dict[str, Score] = {}  # the terms of those scores
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.masks: dict[str, Tensor] = {}  # of the batch entries of those that have one
        self.measures: dict[str, str] = {}
        self.derived: set[str] = set()  # what an autoguide has yet to show
        self.taken: dict[str, Tensor] = {}  # the value that each sample statement returned
        self.parameters: dict[str, list[Tensor] | None] = {}  # of its law, if they are all of it
        self._fits: dict[str, Callable[[Tensor], bool]] = {}  # for what an autoguide shows
        # The program may yet write to a value, and an inner handler replace it.
        self._final_checks: list[Callable[[], None]] = []

    def run(self) -> Scorer:
        return self._run(lambda: self)

    def run_under_plate(self, count: int, depth: int) -> Scorer:
        """`depth` is the number of batch dimensions that the program itself uses."""

        @contextmanager
        def handlers() -> Iterator[None]:
            with self, pyro.plate("tvpyro draws", count, dim=-depth - 1):
                yield

        self.count, self.depth = count, depth + 1
        return self._run(handlers)

    def _run(self, handlers: Callable[[], Any]) -> Scorer:
        """A program may catch what a distribution's checks raise, so it first runs with them.

        If it lets that through, the cause may be our own extreme values, and it runs without.
        """
        rewind, refusal = self.box.streams.bookmark_sites(), None
        if self.box.validates:
            try:
                with internals.validating(True):
                    return self._run_once(handlers())
            except ValueError as error:
                refusal = error
            rewind()
            self._start()
        try:
            return self._run_once(handlers())
        except RuntimeError as error:
            raise refusal or error from None

    def _run_once(self, handlers: Any) -> Scorer:
        errors = self.box.watcher.errors
        self.box.run(handlers)
        if self.count > 1 and self.box.watcher.errors > errors:
            raise RuntimeError("The program caught an error, which one draw raised for them all.")
        for name in self.like.shapes if self.like else ():
            if name not in self.shapes:
                raise NoDensityError(VARYING.format(site_label(name)))
        for name in self.derived:
            raise NoDensityError(UNLIKE_ITS_LATENT.format(repr(name)))
        with internals.unwatched():
            for check in self._final_checks:
                check()
        return self

    def _pyro_sample(self, msg: Any) -> None:
        name = msg["name"]
        if msg["is_observed"] or not messages.is_variable(msg):
            return
        if name in self.given:
            value = self.given[name]
            is_wide = value.is_floating_point() and torch.get_default_dtype() == torch.float64
            messages.fix(msg, value.double() if is_wide else value)
        elif name in self.derived:
            self.derived.remove(name)
            if self.are_own:  # another law's values may be too extreme to come back
                self._final_checks.append(functools.partial(self._check_shown, name, msg))
        else:
            prototypes = autoguides.stands_for(msg, self.box.parameters.modules.values(), True)
            is_plain = runs_only_library_code(msg["fn"])
            self.parameters[name] = list(held_by(msg["fn"], set())) if is_plain else None
            self._take(name, msg, prototypes)
            self.taken[name] = msg["value"].clone()
            self._final_checks.append(functools.partial(self._check_kept, name, msg, msg["value"]))

    def _take(self, name: str, msg: Any, prototypes: dict[str, Any]) -> None:
        # The user's own sampler may use numpy's stream, which the program can seed too.
        others = other_streams() if self.parameters[name] is None else nullcontext()
        with self.box.streams.at_site(), others:
            own = msg["fn"](*msg["args"], **msg["kwargs"])
            if prototypes and prototypes.keys() <= self.given.keys():
                with self.box.parameters.keeper.paused(), plans.in_float64():
                    latent = autoguides.latent_at(self.given, name, own, prototypes)
                msg["value"], msg["done"] = latent, True
            else:
                with self.box.parameters.keeper.paused():
                    self._visit(name, msg, prototypes, own)

    def _visit(self, name: str, msg: Any, prototypes: dict[str, Any], own: Tensor) -> None:
        shape = self._check_shape(name, msg)
        names = list(prototypes or [name])
        fn, mask = messages.unmasked(msg)
        self._check_mask(name, mask)
        with blaming(site_label(names[0])), explained(type(fn).__name__, "be drawn and scored"):
            plan = messages.called_plan(fn) if messages.has_own_call(msg["fn"]) else plan_of(fn)
            d = plans.build(plan)
            measure = self._check_measure(name, d)
            with plans.in_float64():
                parts = autoguides.Parts(name, shape, prototypes) if prototypes else None
                if self.wanted is None or names[0] not in self.wanted:
                    x = d.sample(torch.Size(messages.sample_shape(msg))).double()
                    x = _where(mask, x, 0.0).reshape(self.count, *shape)
                    values = parts.of(x) if parts else {name: x}
                else:
                    values = {key: self.wanted[key].to(own.device) for key in names}
                x, carry = parts.behind(values) if parts else (values[name], _unchanged)
                x = x.reshape(own.shape)
                at, is_index = _where(mask, x, own), not own.is_floating_point()
                found = score_entries(d, at, is_index)
                if not is_index and measure not in (COUNT, POINT):
                    found = _spanning(found, score_entries(d, at * (1 - 2.0**-51), False))
                # The rest of the program must go on, whatever a value outside the support would do.
                is_possible = found.high > -math.inf
                if mask is not None:  # such an entry is no part of the law, and is shown as 0
                    is_zero = (x == 0).reshape(*found.low.shape, -1).all(-1)
                    blank = torch.zeros_like(found.low).where(is_zero, -math.inf)
                    found = Score(found.low.where(mask, blank), found.high.where(mask, blank))
                    is_possible = is_possible & mask
                self.entries[names[0]] = found
                ends = (end.reshape(self.count, -1).sum(1) for end in (found.low, found.high))
                self.scores[names[0]] = carry(Score(*ends))
        self.values.update(values)
        self.derived.update(prototypes)
        if parts:
            latent = _where(mask, x, own).reshape(self.count, *shape)
            for key in names:
                self._fits[key] = functools.partial(parts.gives, latent, key, dtype=own.dtype)
        msg["value"], msg["done"] = _where(is_possible, x.to(own.dtype), own), True
        self.met(msg, names, plan, mask, parts)

    def met(self, msg: Any, names: list[str], plan: Any, mask: Any, parts: Any) -> None:
        """For a subclass that looks further into each site."""

    def _check_shape(self, name: str, msg: Any) -> tuple[int, ...]:
        if name in self.shapes:
            messages.refuse_repeat(name)
        shape = messages.value_shape(msg)
        if self.like is not None:
            expected = plain = self.like.shapes.get(name)
            if plain is not None and self.depth:
                padding = self.depth + len(msg["fn"].event_shape) - len(plain) - 1
                expected = (self.count, *[1] * padding, *plain)
            if plain is None or shape != expected or self.depth and messages.sample_shape(msg):
                raise NoDensityError(VARYING.format(site_label(name)))
            shape = plain
        self.shapes[name] = shape
        return shape

    def _check_measure(self, name: str, d: Any) -> str:
        measure = self.measures[name] = measures.measure(d)
        if self.like is not None and measure != self.like.measures[name]:
            raise NoDensityError(
                f"it is {self.like.measures[name]} in some runs and {measure} in others, so it has "
                "no one density. Use one kind of law in every branch, such as a narrow Normal for "
                "a spike, or fix what decides the branch with given={...}."
            )
        return measure

    def _check_mask(self, name: str, mask: Tensor | None) -> None:
        if mask is not None:
            self.masks[name] = mask
        if self.like is None or (mask is None and name not in self.like.masks):
            return
        plain = self.like.masks.get(name)
        if mask is None or plain is None or (mask.reshape(self.count, -1) != plain.flatten()).any():
            raise NoDensityError(VARYING.format(site_label(name)))

    def _check_kept(self, name: str, msg: Any, returned: Tensor) -> None:
        if not messages.same_value(returned.flatten(), self.taken[name].flatten()):
            raise NoDensityError(OVERWRITTEN.format(repr(name)))
        if not messages.same_value(msg["value"], returned):
            raise NoDensityError(REPLACED.format(repr(name)))

    def _check_shown(self, name: str, msg: Any) -> None:
        if not (messages.is_point(msg["fn"]) and self._fits[name](msg["value"])):
            raise NoDensityError(UNLIKE_ITS_LATENT.format(repr(name)))


class Replay(Scorer):
    """A run that scores nothing, at the values that `run` took: all, or these `rows` of a batch."""

    def __init__(self, run: Scorer, rows: Tensor | None = None) -> None:
        super().__init__(run.box, run.given, None, {})
        self.first, self.rows = run, rows

    def _take(self, name: str, msg: Any, prototypes: dict[str, Any]) -> None:
        if name not in self.first.taken:
            raise NoDensityError(VARYING.format(site_label(name)))
        value = self.first.taken[name]
        msg["value"], msg["done"] = value.clone() if self.rows is None else value[self.rows], True
        self.derived.update(name for name in prototypes if name not in self.given)


def score_entries(d: Any, x: Tensor, is_index: bool) -> Score:
    """One term for each batch entry."""
    batch = x.shape[: x.dim() - len(d.event_shape)]

    def every(flags: Tensor) -> Tensor:
        return flags.reshape(*batch, -1).all(-1)

    if isinstance(d, pd.Delta):
        zero = x.new_zeros(batch)
        return scoring.only(Score(zero, zero), every(x == d.v))
    found = scoring.score(d, (x.long() if is_index else x)[None])
    found = Score(found.low[0], found.high[0])
    return scoring.only(found, every(x == x.long())) if is_index else found


def _spanning(found: Score, beside: Score) -> Score:
    """A draw is rounded, and a parent can make a law as narrow as that rounding."""
    change = (found.low - beside.low).abs().nan_to_num(0.0).clamp(max=scoring.UNKNOWN)
    return Score(found.low - change, found.high + change)


def _where(flags: Tensor | None, x: Tensor, other: Tensor | float) -> Tensor:
    """`flags` has the batch shape."""
    if flags is None:
        return x
    return torch.where(flags.reshape(flags.shape + (1,) * (x.dim() - flags.dim())), x, other)


def _unchanged(score: Score) -> Score:
    return score
