"""A model's log joint as a function of the sites that a guide draws."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor

from ...adapters.programs.memory import Memory
from ...adapters.programs.sandbox import Sandbox, reopened, sandbox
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
    "The model scores one value differently each time, so something is random outside any site. "
    "Draw it with pyro.sample, or once outside the model. Put any network in .eval() mode."
)


class CannotSum(ValueError):
    """Enumeration fails on this model, or gives a wrong sum."""


class LogJoint:
    """It sums out the latents that the guide lacks. It runs in float64 if the model can, and many
    draws at once if that gives what plain runs give."""

    def __init__(
        self,
        model: Callable[..., Any],
        args: Sequence[Any],
        kwargs: Mapping[str, Any] | None,
        guide: Guide,
        params: Any = None,
    ) -> None:
        self.uses_saved = params is not None and _has_parameters(model, args, kwargs, guide)
        params = params if self.uses_saved else None
        with sandbox(model, args, kwargs, params) as box, plans.unchecked():
            latents = Latents(box, guide).run()
            self._call, self._memory = box.call, Memory(box)
        self.unknowns, self.scaled, self._depth = latents.unknowns, latents.scaled, latents.depth
        self.has_data = latents.has_data
        self.summed = [name for name in self.unknowns if name not in guide.spaces]
        self.cells, self.has_fixed_supports, self._opened = 1, True, 0
        self.ruled_out: dict[str, None] = {}  # the sites that have given a draw no mass
        self.is_vectorised, self._in_float64, self._allowance = False, False, 0.0
        trial = self._trial = guide.draw(TRIALS, 0)
        try:
            self._check_sum(self.summed)
        except CannotSum as error:
            raise ValueError(
                f"The guide leaves {listing(self.summed)} to enumeration, but {error}. Write the "
                "model as TraceEnum_ELBO needs it, or sample those sites in the guide."
            ) from error
        plain, nudged = self._in_best_precision(trial), _nudged(trial, guide)
        around = self._together(nudged, plain)
        self.is_vectorised = around is not None
        # A run under the plate that repeats the plain ones has shown the model steady too.
        is_repeated = around is not None and _agree(plain, _middle(around), 1e-12)
        if not is_repeated and not _agree(plain, self(trial), 1e-12):
            raise ValueError(UNSTEADY)
        if any(x.measure != COUNT for x in guide.spaces.values()):
            self._allowance = _roughness(around or self(nudged))

    @property
    def cost(self) -> float:
        """Roughly the seconds for one draw."""
        return 3e-8 * self.cells + (0 if self.is_vectorised else 1e-3 * len(self.unknowns))

    def __call__(self, values: Values) -> Score:
        with self._open() as box:
            found = self._checked(box, values) or self._one_by_one(box, values)
        return Score(found.low - self._allowance, found.high + self._allowance)

    def log_evidence(self) -> Score:
        """For latents that all have few values. Raises `CannotSum`."""
        self._check_sum(self.unknowns)
        with self._open() as box, Bounded():
            return Factors(self.unknowns, self._depth, {}, self.unknowns).run(box)

    @property
    def _tolerance(self) -> float:
        return 1e-10 if self._in_float64 else 1e-6

    @contextmanager
    def _open(self) -> Iterator[Sandbox]:
        precision = plans.in_float64() if self._in_float64 else plans.unchecked()
        with reopened(self._call) as box, precision:
            self._memory.lend(box, self._in_float64)
            torch.default_generator.manual_seed(self._opened)  # so that noise would show
            self._opened += 1
            yield box

    def _run(self, box: Sandbox, values: Values, summed: Collection[str]) -> Score:
        factors = Factors(self.unknowns, self._depth, values, summed)
        found = factors.run(box)
        if factors.count == 1:
            self.cells = max(self.cells, factors.cells)
        self.has_fixed_supports &= factors.has_fixed_supports
        self.ruled_out |= {name: None for name, x in factors.ruled_out.items() if x.any()}
        return found

    def _one_by_one(self, box: Sandbox, values: Values) -> Score:
        runs = [self._run(box, _row(values, i), self.summed) for i in range(_count(values))]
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

    def _in_best_precision(self, trial: Values) -> Score:
        self._in_float64 = True
        with suppress(Exception):
            return self(trial)
        self._in_float64 = False
        return self(trial)

    def _together(self, nudged: Values, plain: Score) -> Score | None:
        """The scores from one run under a plate, if it gives what plain runs give."""
        with suppress(Exception), self._open() as box:
            found = self._run(box, nudged, self.summed)
            is_alike = _agree(plain, _middle(found), self._tolerance)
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
                plain = Factors(self.unknowns, self._depth, state).run(box)
                try:
                    with Bounded():
                        picked = Factors(self.unknowns, self._depth, state, summed).run(box)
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


def _has_parameters(
    model: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any] | None, guide: Guide
) -> bool:
    """A sandbox refuses `params` for a program that has none."""
    with plans.unchecked(), sandbox(model, args, kwargs) as box:  # in this order, it cannot warn
        Latents(box, guide).run()
        return bool(box.parameters.asked)


def _nudged(trial: Values, guide: Guide) -> Values:
    """Five copies of the draws, a small step apart. The middle one is unmoved."""
    steps = {name: NUDGE * (x.measure != COUNT) for name, x in guide.spaces.items()}
    return {
        name: torch.cat([x * (1 + k * steps[name]) for k in range(-2, 3)])
        for name, x in trial.items()
    }


def _middle(around: Score) -> Score:
    return Score(around.low.reshape(5, -1)[2], around.high.reshape(5, -1)[2])


def _roughness(around: Score) -> float:
    """What float32 inside the model does to it. A smooth function has no fourth difference."""
    return around.low.reshape(5, -1).diff(4, dim=0).abs().nan_to_num(0.0, 0.0).max().item()


def _count(values: Values) -> int:
    return len(next(iter(values.values())))


def _row(values: Values, i: int) -> dict[str, Tensor]:
    return {name: x[i : i + 1] for name, x in values.items()}


def _agree(a: Score, b: Score, tolerance: float) -> bool:
    slack = tolerance * (1 + a.low.abs().nan_to_num(0.0, 0.0))
    overlap = (a.low - slack <= b.high) & (b.low - slack <= a.high)
    return a.low.shape == b.low.shape and bool(overlap.all())
