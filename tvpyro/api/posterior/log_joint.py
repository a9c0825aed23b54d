"""A model's log joint as a function of the sites that a guide draws."""

from __future__ import annotations

import random
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from ...adapters.programs.dependence import UNSEEN_DRAWS
from ...adapters.programs.memory import Memory
from ...adapters.programs.sandbox import Sandbox, reopened, sandbox
from ...adapters.shadows import Shadows
from ...core.errors import listing
from ...core.joint import COUNT, Score, Values
from ...laws import plans
from .elimination import Bounded
from .factors import Factors
from .guides import Guide
from .latents import Latents
from .mixing import mixes_draws

TRIALS = 5
PINS = 6
NUDGE = 4.3e-7  # several steps of float32, yet a simplex is still one
UNSTEADY = (
    "The model {}, so something is random outside any site. Draw it with pyro.sample, or once "
    "outside the model, and a minibatch with pyro.plate(subsample_size=...). Put any network in "
    ".eval() mode."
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
        params: Any = None,
    ) -> None:
        """`program` is what `guide` was read from."""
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
        self._follows_all = self._has_gaps = bool(latents.tracker.escaped)
        self.unknowns, self.scaled, self._depth = latents.unknowns, latents.scaled, latents.depth
        self.has_data = latents.has_data
        self.summed = [name for name in self.unknowns if name not in guide.spaces]
        self.cells, self.has_fixed_supports, self._opened = 1, True, 0
        self.ruled_out: dict[str, None] = {}  # the sites that have given a draw no mass
        self.is_vectorised, self._allowance = False, 0.0
        self.run_cost = self.cell_cost = 0.0  # rough seconds for any run, and for each draw in it
        trial = self._trial = guide.draw(TRIALS, 0)
        try:
            self._check_sum(tuple(self.summed))
        except CannotSum as error:
            raise ValueError(
                f"The guide leaves {listing(self.summed)} to enumeration, but {error}. Write the "
                "model as TraceEnum_ELBO needs it, or sample those sites in the guide."
            ) from error
        started, plain = time.monotonic(), self(trial)
        self.seconds_seen = (time.monotonic() - started) / TRIALS
        together = self._together(trial, plain)
        self.is_vectorised = together is not None
        # A run under the plate that repeats the plain ones has shown the model steady too.
        is_repeated = together is not None and _agree(plain, together, 1e-12)
        if not is_repeated and not _agree(plain, self._backwards(trial), 1e-12):
            raise ValueError(UNSTEADY.format("scores one value differently each time"))
        if self._has_gaps:
            self._allowance = self._unseen_rounding(plain, guide)

    def __call__(self, values: Values) -> Score:
        with self._open() as box:
            found = self._checked(box, values) or self._one_by_one(box, values)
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
    def _tolerance(self) -> float:
        return 1e-6 if self._has_gaps else 1e-10

    @contextmanager
    def _open(self) -> Iterator[Sandbox]:
        with self.sandbox() as box, plans.unchecked():
            yield box

    def _run(
        self, box: Sandbox, values: Values, summed: Collection[str], shakes: bool = False
    ) -> Score:
        shadows = Shadows(self._follows_all, shakes)
        factors = Factors(self.unknowns, self._depth, values, summed, shadows)
        found = factors.run(box)
        if shadows.follows_all and not self._follows_all:  # every run must round alike
            self._follows_all = True
            return self._run(box, values, summed, shakes)
        self._has_gaps |= shadows.has_gaps
        if summed is not self.summed:  # no draw of the guide's
            return found
        if factors.count == 1:
            self.cells = max(self.cells, factors.cells)
            self.run_cost = SITE * factors.sites + OPERATION * shadows.operations
            self.cell_cost = SCORED * self.cells + COMPUTED * shadows.cells
        self.has_fixed_supports &= factors.has_fixed_supports
        self.ruled_out |= {name: None for name, x in factors.ruled_out.items() if x.any()}
        return found

    def _one_by_one(self, box: Sandbox, values: Values, shakes: bool = False) -> Score:
        rows = (_row(values, i) for i in range(_count(values)))
        runs = [self._run(box, row, self.summed, shakes) for row in rows]
        return Score(torch.cat([x.low for x in runs]), torch.cat([x.high for x in runs]))

    def _checked(self, box: Sandbox, values: Values) -> Score | None:
        """A `sort` or `cumsum` along the draws keeps their axis, so a plain run tries a batch."""
        if self.is_vectorised:
            with suppress(Exception):  # if the plate is not at fault, a plain run raises it again
                found = self._run(box, values, self.summed)
                last = self._run(box, _row(values, _count(values) - 1), self.summed)
                if _agree(last, Score(found.low[-1:], found.high[-1:]), self._tolerance):
                    return found
        return None

    def _backwards(self, values: Values) -> Score:
        """A generator of the model's own is put back each time, so only another order shows it."""
        found = self({name: x.flip(0) for name, x in values.items()})
        return Score(found.low.flip(0), found.high.flip(0))

    def _unseen_rounding(self, plain: Score, guide: Guide) -> float:
        """What float32 does to a score where no shadow follows, as through Python or numpy."""
        with self._open() as box:
            change = self._one_by_one(box, self._trial, shakes=True).low - plain.low
        change = change[change.isfinite()]
        found = (change.max() - change.min()).item() if len(change) else 0.0
        if any(x.measure != COUNT for x in guide.spaces.values()):
            found += _roughness(self(_nudged(self._trial, guide)))
        return found

    def _together(self, trial: Values, plain: Score) -> Score | None:
        """The scores from one run under a plate, if it gives what plain runs give."""
        with suppress(Exception), self._open() as box:
            found = self._run(box, trial, self.summed)
            is_alike = _agree(plain, found, self._tolerance)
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
        choice = torch.randint(len(support), (example.numel() // support[0].numel(),))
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


def _nudged(trial: Values, guide: Guide) -> Values:
    """Five copies of the draws, a small step apart."""
    steps = {name: NUDGE * (x.measure != COUNT) for name, x in guide.spaces.items()}
    return {
        name: torch.cat([x * (1 + k * steps[name]) for k in range(-2, 3)])
        for name, x in trial.items()
    }


def _roughness(around: Score) -> float:
    """What rounding a latent does to it. A smooth function has no fourth difference."""
    return around.low.reshape(5, -1).diff(4, dim=0).abs().nan_to_num(0.0, 0.0).max().item()


def _count(values: Values) -> int:
    return len(next(iter(values.values())))


def _row(values: Values, i: int) -> dict[str, Tensor]:
    return {name: x[i : i + 1] for name, x in values.items()}


def _agree(a: Score, b: Score, tolerance: float) -> bool:
    slack = tolerance * (1 + a.low.abs().nan_to_num(0.0, 0.0))
    overlap = (a.low - slack <= b.high) & (b.low - slack <= a.high)
    return a.low.shape == b.low.shape and bool(overlap.all())
