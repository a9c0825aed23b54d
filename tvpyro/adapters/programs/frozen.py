"""A program whose sites depend on each other, as a law to draw from and score."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import takewhile
from typing import Any, NoReturn

import torch
from torch import Tensor

from ...core import internals
from ...core.caveats import Caveats
from ...core.errors import NotProductError, listing
from ...core.joint import Joint, Score, Space, Values, rows_of
from ...laws import plans
from ...laws.measures import NoDensityError
from ...laws.scoring import UNKNOWN
from ..dispatch import adapt
from .jumps import noticing_jumps, ordinary_rows, outermost_rows
from .memory import Memory
from .mixing import gives_the_same_laws, mixes_draws, shuffled
from .noise import run_watched
from .sandbox import Sandbox, reopened
from .scorer import Form, Scorer
from .survey import Survey, Trial

Scores = Mapping[str, Score]
TRIAL_DRAWS = 7
TRIAL_BATCH, TRIAL_CELLS = 512, 2**16
FLIP = 1e-5  # the relative change of a score that is taken for more than float32's rounding
GROSS = 1e-2  # the absolute change that is, if the program has no jump
WITNESSES = 3  # of the trial draws, how many are scored on each use if that takes a run each
CHANGED = (
    "the frozen program reads something that could not be copied and has changed since, for {}. "
    "Files, the environment and other packages' objects are not copied. Freeze the program again "
    "with a copy of such a value, as in args=(table.copy(),), or put the value back."
)
UNSTEADY = (
    "{} scores one value differently each time, so something is random outside any site, and there "
    "is no density. Put any network in .eval() mode, and draw with pyro.sample."
)
MASKED = (
    "{} scores one value differently each time, as when it depends on a masked entry of a latent "
    "site, which is drawn but is no part of the law. Mask only the observations, and the latents "
    "that no unmasked one depends on. Put any network in .eval() mode."
)


@dataclass(frozen=True, eq=False)
class Draws:
    values: Values
    scores: Scores

    def __getitem__(self, rows: slice | Tensor) -> Draws:
        scores = {name: x.take(rows) for name, x in self.scores.items()}
        return Draws(rows_of(self.values, rows), scores)


class FrozenProgram(Joint):
    """What `freeze` returns for a program that is no product. `.sites` names its sites.

    Draws have the shapes that the program gives them, with 0 where `masks` is False.
    """

    def __init__(
        self,
        call: Callable[[], Any],
        memory: Memory,
        survey: Survey,
        caveats: Caveats,
    ) -> None:
        self._call, self._memory, self.caveats = call, memory, caveats
        self._given, self._spaces = survey.given, survey.spaces
        masks = {name: x.clone() for name, x in survey.masks.items()}
        self._form = Form(survey.shapes, masks, survey.measures)
        self.masks = survey.value_masks
        self._cells, self._cost, self.device = survey.cells, survey.cost, survey.device
        self._depth: int | None = None  # of the program's batch dimensions, if it can be vectorised
        self._in_float64 = self._has_jumps = False
        self._validates, self._is_users_own = internals.is_validating(), survey.is_users_own
        with self._open() as box:
            runs = [Trial(box, self._given, self._form).run() for _ in range(TRIAL_DRAWS)]
            native = _gathered(runs)
            again = self._one_by_one(box, WITNESSES, native.values)
        if unsteady := _differing(native[:WITNESSES].scores, again.scores, 0.0):
            raise NoDensityError((MASKED if masks else UNSTEADY).format(listing(unsteady)))
        if wide := self._widened(runs):
            self._trial, other = wide, native
        else:
            with self._open() as box:
                other = self._one_by_one(box, TRIAL_DRAWS, survey.shaken(native.values))
            self._trial = native
        # How far the program's own precision leaves its law undecided.
        self._allowances = {
            name: 16 * (x.low - other.scores[name].low).abs().nan_to_num(0.0, 0.0).median().item()
            + survey.rounding[name]
            for name, x in self._trial.scores.items()
        }
        self._try_plate(survey.batch_dims)

    @property
    def sites(self) -> tuple[str, ...]:
        return tuple(self._spaces)

    @property
    def spaces(self) -> Mapping[str, Space]:
        return self._spaces

    @property
    def is_vectorised(self) -> bool:
        return self._depth is not None

    @property
    def cells(self) -> int:
        return self._cells if self.is_vectorised else max(self._cells, 2**11)

    @property
    def cost(self) -> float:
        once = self._cost + (0 if self.is_vectorised else 1.5e-3 * len(self._form.shapes))
        return once * (1 + (self._has_jumps or self._in_float64 and self.is_vectorised))

    @property
    def is_users_own(self) -> bool:
        return self._is_users_own

    @property
    def least_batch(self) -> int:
        return 2048 if self.is_vectorised else 1

    def draw(self, count: int, seed: int) -> Values:
        return self.scored_draws(count, seed)[0]

    def scored_draws(self, count: int, seed: int) -> tuple[Values, Scores]:
        """`draw` and `score` for the price of one."""
        found = self._found(count, None, seed)
        return found.values, self._allowing(found.scores)

    def score(self, values: Values) -> Scores:
        return self._allowing(self._found(len(values[self.sites[0]]), values, 0).scores)

    def _found(self, count: int, values: Values | None, seed: int) -> Draws:
        """In the program's own precision, if float64 has changed it on any of these draws."""
        with self._checked() as box, noticing_jumps(box, self._in_float64) as jumps:
            box.streams.seed_sites(seed, self.device)
            found = self._run(box, count, values)
            if self._form.masks:  # each run draws their entries afresh
                again = self._run(box, count, found.values)
                if unsteady := _differing(found.scores, again.scores, _tolerance()):
                    raise NoDensityError(MASKED.format(listing(unsteady)))
        if not (self._in_float64 and (wrong := self._flipped(found, bool(jumps)))):
            return found
        with self._open(natively=True) as box:
            box.streams.seed_sites(seed ^ 0x5DEECE66D, self.device)
            return self._run(box, count, values or _before(wrong, found.values))

    def _flipped(self, found: Draws, has_jumps: bool) -> list[str]:
        """The sites whose law differs between the precisions, at values that both can hold.

        Without a jump, only a gross difference counts, as where a sigmoid saturates in a tail.
        """

        def rescored(values: Values, natively: bool) -> Scores:
            with self._open(natively) as box:
                scores = self._plainly(box, len(rows), values).scores
            return self._allowing(scores) if natively else scores

        rows = ordinary_rows(found.values, found.scores)
        if not (has_jumps or self.is_vectorised):
            rows = outermost_rows(found.values, rows)
        differing = functools.partial(_differing, tolerance=FLIP, margin=0 if has_jumps else GROSS)
        with suppress(Exception):  # float32 may fail where float64 does not, as in a cholesky
            found = found[rows]
            if len(rows) and differing(rescored(found.values, True), found.scores):
                rounded = {name: x.float().double() for name, x in found.values.items()}
                return differing(rescored(rounded, True), rescored(rounded, False))
        return []

    def _allowing(self, scores: Scores) -> Scores:
        """A value on an edge stands for many, so no later site can rule the draw out."""
        found, is_unsure = {}, torch.tensor(False, device="cpu")
        for name, x in scores.items():
            high = torch.where(is_unsure, x.high.clamp(min=0), x.high)
            found[name] = Score(x.low - self._allowances[name], high + self._allowances[name])
            is_unsure = is_unsure | (x.high > UNKNOWN / 2)
        return found

    def __repr__(self) -> str:
        parts = [f"{name!r}: {list(x.shape)}" for name, x in list(self._spaces.items())[:6]]
        more = f", and {len(self._spaces) - 6:,} more" * (len(self._spaces) > 6)
        return f"FrozenProgram({', '.join(parts)}{more})"

    def __copy__(self) -> FrozenProgram:
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> FrozenProgram:
        return self

    def __reduce__(self) -> NoReturn:
        self.save(None)

    def save(self, path: Any) -> NoReturn:
        raise TypeError(
            "A frozen program runs your code, which a file or a pickle cannot hold. Keep the fit "
            "with pyro.get_param_store().save(path), and bring it back with "
            "tvpyro.freeze(guide, args, params=path)."
        )

    @contextmanager
    def _open(self, natively: bool = False) -> Iterator[Sandbox]:
        is_wide = self._in_float64 and not natively
        with reopened(self._call) as box, plans.in_float64() if is_wide else plans.unchecked():
            self._memory.lend(box, is_wide)
            box.validates = self._validates
            yield box
            if strangers := self._memory.strangers(box):
                raise ValueError(CHANGED.format(f"it has come to use {listing(strangers)}"))

    @contextmanager
    def _checked(self) -> Iterator[Sandbox]:
        with self._open() as box:
            trial = self._trial if self.is_vectorised else self._trial[:WITNESSES]
            count = TRIAL_DRAWS if self.is_vectorised else WITNESSES
            run = self._together if self.is_vectorised else self._one_by_one
            try:
                again = run(box, count, trial.values)
            except Exception as error:
                raise ValueError(CHANGED.format(f"it raises {error!r}")) from error
            if moved := _differing(trial.scores, again.scores, 0.0):
                raise ValueError(CHANGED.format(f"the density of {listing(moved)} has moved"))
            yield box

    def _widened(self, native: Sequence[Scorer]) -> Draws | None:
        """Scores in float64, if the program runs in it and is the same program there.

        Entries are compared, since a total would hide the few rows where `dose == 0.1` has flipped.
        """
        self._in_float64 = True
        with suppress(Exception), self._open() as box, noticing_jumps(box, True) as jumps:
            runs = [Scorer(box, self._given, self._form, x.values).run() for x in native]
            self._one_by_one(box, 1)
            wide, pairs = _gathered(runs), zip(native, runs, strict=True)
            is_alike = not _differing(_gathered(native).scores, wide.scores, 1e-2)
            if is_alike and not any(
                _differing({name: x}, b.entries, 1e-3)
                for a, b in pairs
                for name, x in a.entries.items()
            ):
                self._has_jumps = bool(jumps)
                return wide
        self._in_float64 = False
        return None

    def _try_plate(self, depth: int) -> None:
        self._depth = depth
        with self._open() as box:
            with suppress(Exception):
                together = self._together(box, TRIAL_DRAWS, self._trial.values)
                is_alike = not _differing(self._trial.scores, together.scores, _tolerance())
                sizes = map(math.prod, self._form.shapes.values())
                if is_alike and not mixes_draws(box, self._given, depth, sizes):
                    count = max(min(TRIAL_BATCH, TRIAL_CELLS // max(self._cells, 1)), 2)
                    with suppress(Exception):  # a rare error spoils only the batches that meet it
                        run = Scorer(box, self._given, self._form).run_under_plate(count, depth)
                        is_alike = self._keeps_draws_apart(run)
                    if is_alike:
                        self._trial = together
                        return
            self._depth = None

    def _run(self, box: Sandbox, count: int, values: Values | None = None) -> Draws:
        are_own = values is None
        if self._depth is not None and count > 1:
            run = Scorer(box, self._given, self._form, values)
            found = Draws(run.values, run.scores)  # as far as the run gets
            with suppress(Exception):  # if the plate is not at fault, a plain run raises it again
                if self._keeps_draws_apart(run.run_under_plate(count, self._depth)):
                    return found
            values = values or self._sound_part(box, count, found)
        return self._one_by_one(box, count, values, run_watched, are_own)

    def _keeps_draws_apart(self, run: Scorer) -> bool:
        """Whether a whole batch scores alike when shuffled, and its rarest draw in a plain run."""
        found, rows = Draws(run.values, run.scores), shuffled(run.count)
        totals = torch.stack([x.low for x in run.scores.values()]).sum(0)
        rarest = found[totals.nan_to_num(math.inf, math.inf, math.inf).argmin()[None]]
        plain = self._one_by_one(run.box, 1, rarest.values)
        if _differing(plain.scores, rarest.scores, _tolerance()):
            return False
        if gives_the_same_laws(run, rows):
            return True
        again = self._together(run.box, len(rows), (found := found[rows]).values)
        return not _differing(found.scores, again.scores, _tolerance())

    def _sound_part(self, box: Sandbox, count: int, spoilt: Draws) -> Values:
        """The sites before the first that a plate got wrong.

        To draw those afresh too would throw away just the rare values that spoil a batch.
        """
        plain = self._one_by_one(box, count, spoilt.values)
        wrong = _differing(spoilt.scores, plain.scores, _tolerance())
        return _before(wrong, spoilt.values)

    def _plainly(self, box: Sandbox, count: int, values: Values) -> Draws:
        """With no checks, for values that have been through them."""
        if self.is_vectorised and count > 1:
            with suppress(Exception):
                return self._together(box, count, values)
        return self._one_by_one(box, count, values)

    def _together(self, box: Sandbox, count: int, values: Values | None = None) -> Draws:
        assert self._depth is not None
        run = Scorer(box, self._given, self._form, values).run_under_plate(count, self._depth)
        return Draws(run.values, run.scores)

    def _one_by_one(
        self,
        box: Sandbox,
        count: int,
        values: Values | None = None,
        run: Callable[[Scorer], Scorer] = Scorer.run,
        are_own: bool = False,
    ) -> Draws:
        each = (values and rows_of(values, slice(i, i + 1)) for i in range(count))
        return _gathered([run(Scorer(box, self._given, self._form, x, are_own)) for x in each])


@adapt.register(FrozenProgram)
def _no_product(program: FrozenProgram) -> NoReturn:
    raise NotProductError(
        "a frozen program is no product, since its sites depend on each other. Pass it by itself "
        "to tv_distance, compare or assert_close, or make it one with freeze(fn, given={...})."
    )


def _tolerance() -> float:
    """For two ways to run a program in the precision that is in force."""
    return 1e-9 if torch.get_default_dtype() == torch.float64 else 1e-4


def _before(sites: Sequence[str], values: Values) -> Values:
    return dict(takewhile(lambda site: site[0] not in sites, values.items()))


def _gathered(runs: Sequence[Scorer]) -> Draws:
    return Draws(
        {name: torch.cat([run.values[name] for run in runs]) for name in runs[0].values},
        {name: _joined([run.scores[name] for run in runs]) for name in runs[0].scores},
    )


def _joined(scores: Sequence[Score]) -> Score:
    return Score(torch.cat([x.low for x in scores]), torch.cat([x.high for x in scores]))


def _differing(a: Scores, b: Scores, tolerance: float, margin: float = 0.0) -> list[str]:
    """The sites whose bounds do not overlap. Those after an impossible value mean nothing."""
    differing, counts = [], torch.tensor(True, device="cpu")
    for name, x in a.items():
        y = b[name]
        slack = margin + tolerance * (1 + x.low.abs().nan_to_num(0.0, 0.0))
        if (counts & ((x.low - slack > y.high) | (y.low - slack > x.high))).any():
            differing.append(name)
        counts = counts & (x.high > -math.inf)
    return differing
