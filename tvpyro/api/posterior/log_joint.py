"""A model's log joint as a function of the sites that a guide draws."""

from __future__ import annotations

import random
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from ...adapters.programs.dependence import UNSEEN_DRAWS
from ...adapters.programs.memory import Memory
from ...adapters.programs.sandbox import Sandbox, reopened, sandbox
from ...adapters.shadows import Shadows
from ...core.errors import listing, warn
from ...core.joint import COUNT, Score, Values, rows_of
from ...laws import plans
from .elimination import Bounded
from .factors import Factors
from .guides import Guide
from .latents import Latents
from .minibatches import check_scaling
from .mixing import mixes_draws
from .noise import Branches
from .rewrites import check_rewrites

TRIALS = 5
PINS = 6
NUDGE = 4.3e-7  # several steps of float32, yet a simplex is still one
ROUGH = 1e-7  # a fourth difference that float64 does not explain
UNSTEADY = (
    "The model {}, so something is random outside any site. Draw it with pyro.sample, or once "
    "outside the model, and a minibatch with pyro.plate(subsample_size=...). Put any network in "
    ".eval() mode."
)
STATEFUL = (
    "The model {}, so it keeps a count, writes to its data, reads an iterator, or something is "
    "random outside any site. Write x = x - c for x -= c. Pass all the data in args, and pick a "
    "minibatch with pyro.plate(subsample_size=...). Draw noise with pyro.sample, or once outside "
    "the model. Put any network in .eval() mode."
)
READS_MASKED = (
    "The model's density depends on entries of {!r} that both programs mask, which have neither a "
    "prior nor a guide. For a gap in the data, mask only the observation. For padding, keep those "
    "entries out of every other site, as with z * mask."
)
# Rough seconds for a site, an operation of the model's own, and an entry of either.
SITE, OPERATION, SCORED, COMPUTED = 1e-3, 6e-5, 3e-8, 5e-9


class CannotSum(ValueError):
    """Enumeration fails on this model, or gives a wrong sum."""


class LogJoint:
    """It sums out the latents that the guide lacks. It scores in float64, and many draws at once if
    that gives what plain runs give."""

    def __init__(
        self,
        model: Callable[..., Any],
        args: Sequence[Any],
        kwargs: Mapping[str, Any] | None,
        guide: Guide,
        program: Callable[..., Any],
        params: Any,
        minibatches: dict[str, int],
    ) -> None:
        """`program` is what `guide` was read from, and `minibatches` are the plates that it
        subsamples. In SVI the model's plates take the same rows."""
        with sandbox(model, args, kwargs, params) as box, plans.unchecked():
            if params is not None:
                _register(box, program, args, kwargs)
            latents = Latents(box, guide).run()
            self._moves_streams = latents.tracker.used_other_streams()
            # To set a seed or start a parameter moves none the second time. If the model picks a
            # plate's subsample, only its scores can show whether that is all.
            is_suspect = self._moves_streams and not box.enlarged
            if is_suspect and Latents(box, guide).run().tracker.used_other_streams():
                raise ValueError(UNSTEADY.format(UNSEEN_DRAWS))
            self._call, self._memory = box.call, Memory(box)
            minibatches = minibatches | box.enlarged
        self._has_gaps = bool(latents.tracker.escaped)
        is_discrete = any(x.support is not None for x in latents.unknowns.values())
        self._follows_all = self._has_gaps or is_discrete  # as in exact.py
        self.unknowns, self.scaled, self._depth = latents.unknowns, latents.scaled, latents.depth
        self.has_data, self._has_factors = latents.has_data, latents.has_factors
        self.summed = [name for name in self.unknowns if name not in guide.spaces]
        self.cells, self.has_fixed_supports, self._opened = 1, True, 0
        self.ruled_out: dict[str, None] = {}  # the sites that have given a draw no mass
        self.is_vectorised, self._allowance, self._is_measured = False, 0.0, False
        self._steps = {name: NUDGE * (x.measure != COUNT) for name, x in guide.spaces.items()}
        self._branches = Branches()
        self._with_gaps: Values | None = None  # the first draws to show any
        self.run_cost = self.cell_cost = 0.0  # rough seconds for any run, and for each draw in it
        trial = self._trial = guide.draw(TRIALS, 0)
        try:
            self._check_sum(tuple(self.summed))
        except CannotSum as error:
            raise ValueError(
                f"The guide leaves {listing(self.summed)} to enumeration, but {error}. Write the "
                "model as TraceEnum_ELBO needs it, or sample those sites in the guide."
            ) from error
        started = time.monotonic()
        with self._open() as box:
            _let_state_advance(box)
            plain = self._one_by_one(box, trial)
        self.seconds_seen = (time.monotonic() - started) / TRIALS
        self._check_masked_entries(plain)
        best = int(plain.low.argmax())
        # This draw is scored again with each batch, as the model may change after many runs.
        self._anchor, self._anchored = _row(trial, best), plain.take([best])
        self._anchor_follows_all = self._follows_all
        # One run under the plate shows whether the model broadcasts, is steady, and is smooth.
        around = self._together(self._nudged(trial), plain)
        self.is_vectorised = around is not None
        if around is None or not _agree(plain, around.take(slice(TRIALS)), 1e-12):
            self._check_steady(plain, best)
        if around is None and not self._has_gaps and any(self._steps.values()):
            around = self._scores(self._nudged(self._anchor))
        width = (self._anchored.high - self._anchored.low).nan_to_num(0.0).item()
        if self._has_gaps or around and self._roughness(around) > max(16 * width, ROUGH):
            self._allow_for_rounding(trial)
        self._check_as_fitted(minibatches)
        self.ruled_out = {}  # a nudged draw is none of the guide's

    def __call__(self, values: Values) -> Score:
        found = self._scores(values)
        if self._with_gaps is not None and not self._is_measured:
            self._allow_for_rounding(self._with_gaps)
        return Score(found.low - self._allowance, found.high + self._allowance)

    def log_evidence(self) -> Score:
        """For latents that all have few values. Raises `CannotSum`."""
        self._check_sum(self.unknowns)
        with self._open() as box, Bounded():
            return self._run(box, {}, self.unknowns)

    @contextmanager
    def sandbox(self) -> Iterator[Sandbox]:
        """With the parameters and data that the model was first read with."""
        with reopened(self._call) as box:
            self._memory.lend(box, in_float64=False)
            if self._moves_streams:
                box.streams.search()
            for seed in torch.default_generator.manual_seed, np.random.seed, random.seed:
                seed(self._opened)  # so that noise would show
            self._opened += 1
            yield box

    @property
    def rounds_factors(self) -> bool:
        return self._has_factors and self._has_gaps

    @property
    def _tolerance(self) -> float:
        return 1e-6 if self._has_gaps else 1e-10

    @contextmanager
    def _open(self) -> Iterator[Sandbox]:
        with self.sandbox() as box, plans.unchecked():
            yield box

    def _run(
        self, box: Sandbox, values: Values, summed: Collection[str], shakes: bool = False
    ) -> Score:
        # SVI and NUTS fit the clamped likelihood. Discrete models agree with `exact_posterior`.
        clamps = any(x.support is None for x in self.unknowns.values())
        shadows = Shadows(self._follows_all, shakes, clamps)
        factors = Factors(self.unknowns, self._depth, values, summed, shadows)
        watching = self._branches.watching(box, shadows, lambda: self._plain(values))
        try:
            with watching if factors.count == 1 else nullcontext():
                found = factors.run(box)
        except StopIteration as error:
            raise ValueError(STATEFUL.format("runs out of data when it is run again")) from error
        if shadows.follows_all and not self._follows_all:  # every run must round alike
            self._follows_all = True
            return self._run(box, values, summed, shakes)
        self._has_gaps |= shadows.has_gaps
        if summed is not self.summed:  # no draw of the guide's
            return found
        if shadows.has_gaps and not shakes and self._with_gaps is None:
            self._with_gaps = rows_of(values, slice(TRIALS))
        if factors.count == 1:
            self.cells = max(self.cells, factors.cells)
            self.run_cost = SITE * factors.sites + OPERATION * shadows.operations
            self.cell_cost = SCORED * self.cells + COMPUTED * shadows.cells
        self.has_fixed_supports &= factors.has_fixed_supports
        self.ruled_out |= {name: None for name, x in factors.ruled_out.items() if x.any()}
        return found

    def _scores(self, values: Values) -> Score:
        with self._open() as box:
            if found := self._checked(box, values):
                return found
            found = self._one_by_one(box, values)
            again = self._run(box, self._anchor, self.summed)
        if self._anchor_follows_all != self._follows_all:  # its constants now round otherwise
            self._anchored, self._anchor_follows_all = again, True
        _check_same(self._anchored, again, self._tolerance)
        return found

    def _one_by_one(self, box: Sandbox, values: Values, shakes: bool = False) -> Score:
        rows = (_row(values, i) for i in range(_count(values)))
        runs = [self._run(box, row, self.summed, shakes) for row in rows]
        return Score(torch.cat([x.low for x in runs]), torch.cat([x.high for x in runs]))

    def _checked(self, box: Sandbox, values: Values) -> Score | None:
        """A `sort` or `cumsum` along the draws keeps their axis, so a plain run tries a batch."""
        if self.is_vectorised:
            with suppress(Exception):  # if the plate is not at fault, a plain run raises it again
                both = {k: torch.cat([self._anchor[k].to(x), x]) for k, x in values.items()}
                found = self._run(box, both, self.summed)
                last = self._run(box, _row(values, _count(values) - 1), self.summed)
                ends = (self._anchored, found.take([0])), (last, found.take([-1]))
                if all(_agree(a, b, self._tolerance) for a, b in ends):
                    return found.take(slice(1, None))
        return None

    def _check_steady(self, plain: Score, best: int) -> None:
        """A count moved on between the plain runs, and is put back before each of these. An
        iterator cannot be, and shows when one draw is scored twice running."""
        order = [best, best, *range(2, TRIALS)]
        with self._open() as box:
            found = self._one_by_one(box, rows_of(self._trial, order))
        _check_same(plain.take(order), found, 1e-12)

    def _check_masked_entries(self, plain: Score) -> None:
        """What both programs mask is no part of either law, so nothing may depend on it."""
        for name, unknown in (unknowns := self.unknowns).items():
            for other in unknown.others:
                self.unknowns = unknowns | {name: replace(unknown, example=other)}
                try:
                    with self._open() as box:
                        found = self._one_by_one(box, self._trial)
                except (ValueError, RuntimeError, IndexError):  # the model cannot take that value
                    continue
                finally:
                    self.unknowns = unknowns
                if not _agree(plain, found, self._tolerance):
                    self._check_steady(plain, 0)
                    raise ValueError(READS_MASKED.format(name))

    def _plain(self, draw: Values) -> dict[str, Tensor]:
        """A value of every latent, as the model's own statement would return it."""
        values = {name: x.example for name, x in self.unknowns.items()}
        return values | {k: x.reshape(values[k].shape).to(values[k]) for k, x in draw.items()}

    def _check_as_fitted(self, minibatches: dict[str, int]) -> None:
        """Whether this is the log joint that SVI sees."""
        values = self._plain(self._anchor)
        with self._open() as box:
            notes = [check_rewrites(box, values)]
            box.enlarged |= minibatches
            notes += [check_scaling(box, values)]
        for note in filter(None, notes):
            warn(note)

    def _allow_for_rounding(self, values: Values) -> None:
        """What float32 does to a score where no shadow follows, as through Python or numpy."""
        self._has_gaps = True
        self._is_measured = self._with_gaps is not None  # or a rare branch may yet show some
        before = dict(self.ruled_out)
        with self._open() as box:
            changes = [self._shaking(box, values)]
            for state in self._other_states(_row(values, 0)):  # the draws may all be one state
                with suppress(ValueError, RuntimeError, LookupError):
                    changes.append(self._shaking(box, state))
        change = torch.cat(changes)
        change = change[change.isfinite()]
        if len(change) == 1:  # there is no spread to see
            change = torch.cat([change, -change])
        found = (change.max() - change.min()).item() if len(change) else 0.0
        if any(self._steps.values()):
            found += self._roughness(self._scores(self._nudged(values)))
        self._allowance, self.ruled_out = max(self._allowance, found), before

    def _shaking(self, box: Sandbox, values: Values) -> Tensor:
        return self._one_by_one(box, values, shakes=True).low - self._one_by_one(box, values).low

    def _other_states(self, draw: Values) -> Iterator[Values]:
        """The draw, with its discrete sites at their first values, their last, and random ones."""
        supports = {k: x for k in draw if (x := self.unknowns[k].support) is not None}
        for k in range(PINS * bool(supports)):
            state = dict(draw)
            for name, support in supports.items():
                shape = self.unknowns[name].example.shape
                x = self._any(name, k) if k > 1 else support[-k].expand(shape)
                state[name] = x.reshape(draw[name].shape).to(draw[name])
            yield state

    def _nudged(self, values: Values) -> Values:
        """The draws, and four copies of them a small step apart."""
        steps = (0, -2, -1, 1, 2) if any(self._steps.values()) else (0,)
        return {
            name: torch.cat([x * (1 + k * self._steps[name]) for k in steps])
            for name, x in values.items()
        }

    def _roughness(self, around: Score) -> float:
        """What rounding a latent does to a score. A smooth function has no fourth difference."""
        if not any(self._steps.values()):
            return 0.0
        in_order = around.low.reshape(5, -1)[[1, 2, 0, 3, 4]]
        return in_order.diff(4, dim=0).abs().nan_to_num(0.0, 0.0).max().item()

    def _together(self, values: Values, plain: Score) -> Score | None:
        """The scores from one run under a plate, if the first are what plain runs give."""
        with suppress(Exception), self._open() as box:
            found = self._run(box, values, self.summed)
            is_alike = _agree(plain, found.take(slice(TRIALS)), self._tolerance)
            if is_alike and not mixes_draws(box, self.unknowns, self._depth):
                return found
        return None

    def _check_sum(self, summed: Collection[str]) -> None:
        """A model may run under enumeration and still be wrong there, as when it sums over a plate.

        So each of some states, picked out of the enumeration, must score as in a plain run.
        """
        if not summed:
            return
        with self._open() as box:
            for k in range(PINS):
                state = _row(self._trial, k % TRIALS)
                state |= {x: self._any(x, k) for x in summed if k % 2 or x not in state}
                plain = self._run(box, state, ())
                try:
                    with Bounded():
                        picked = self._run(box, state, summed)
                except Exception as error:
                    said = " ".join(str(error).split())[:120].strip(".") or type(error).__name__
                    raise CannotSum(f"enumerating the model fails ({said})") from error
                if not _agree(plain, picked, 1e-6):
                    raise CannotSum("enumerating the model changes its density")

    def _any(self, name: str, k: int) -> Tensor:
        """A value of the site. The first is its prior's own, in case most others are impossible."""
        example, support = self.unknowns[name].example, self.unknowns[name].support
        assert support is not None
        choice = torch.randint(len(support), (example.numel() // support[0].numel(),), device="cpu")
        return (support[choice] if k else example.double()).reshape(1, *example.shape)


def _register(
    box: Sandbox, guide: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any] | None
) -> None:
    """As in SVI the guide runs first, and may register parameters that the model only reads."""
    model, box.call = box.call, lambda: guide(*args, **(kwargs or {}))
    box.parameters.keeper.keep_owners(guide)
    box.run(Messenger())
    box.call, box.is_watched = model, True
    box.enlarged.clear()


def _let_state_advance(box: Sandbox) -> None:
    """Each run finds what the last one left, as in SVI, until the sandbox closes."""
    box.rewind, box.watcher.puts_back_copies = box.watcher.written.clear, False


def _count(values: Values) -> int:
    return len(next(iter(values.values())))


def _row(values: Values, i: int) -> dict[str, Tensor]:
    return rows_of(values, slice(i, i + 1))


def _check_same(a: Score, b: Score, tolerance: float) -> None:
    if not _agree(a, b, tolerance):
        raise ValueError(STATEFUL.format("scores one value differently each time"))


def _agree(a: Score, b: Score, tolerance: float) -> bool:
    slack = tolerance * (1 + a.low.abs().nan_to_num(0.0, 0.0))
    overlap = (a.low - slack <= b.high) & (b.low - slack <= a.high)
    return a.low.shape == b.low.shape and bool(overlap.all())
