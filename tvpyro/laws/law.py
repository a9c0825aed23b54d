"""A distribution that has been tried out, and knows how far its scores can be trusted."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

import pyro.distributions as pd
import torch
from pyro.nn import ConditionalAutoRegressiveNN
from torch import Tensor
from torch import distributions as td
from torch.overrides import TorchFunctionMode

from ..core.errors import LimitError, check_cells
from ..core.joint import COUNT, POINT, Score, seeded
from ..core.threads import fork_safe
from . import measures, plans, scoring, stable
from .computation import witness
from .measures import NoDensityError
from .plans import Call, Plan
from .samplers import adding_no_params, global_states, other_streams, singly
from .scipy_laws import ScipyLaw

TRIAL_DRAWS = 16
WITNESSES, WITNESS_SECONDS = 4096, 0.02  # the most draws by which to know the user's code again
NETWORKS = torch.nn.Linear, ConditionalAutoRegressiveNN  # the second keeps its masks too
CANCELLED = 2.0**-48  # what a sum keeps of a large term's size, as rounding
USUAL_COUNT = (
    1e6  # a larger one is charged for its own rounding, so that a heavy tail spoils no other
)
# For each number drawn and scored, where that is far more than usual.
SECONDS = {pd.hmm.HiddenMarkovModel: 5e-6, ScipyLaw: 2e-7}
SINGLE_DRAW = 1e-4  # seconds
FROM_THE_LEFT = (
    "{} counts an axis from the left, so it is another law for a batch of draws than for one. "
    "Count from the right, as in dim=-1 or x[..., 0]."
)


class Law:
    """Draws and scores come from torch's global stream, so call them under `seeded`."""

    @fork_safe  # which a pickle calls too
    def __init__(self, plan: Plan, name: str) -> None:
        self.plan, self.name = plan, name
        self._streams = other_streams if plans.runs_own_code(plan) else nullcontext
        tensors = [x for x in plans.nodes(plan) if isinstance(x, Tensor)]
        self.device = tensors[0].device if tensors else torch.device("cpu")
        with seeded(0, self.device), self._running("be copied"):
            self._d = d = plans.build(plan)
            _check_parameters(d)
            self.batch_shape, self.event_shape = tuple(d.batch_shape), tuple(d.event_shape)
            self.measure = measures.measure(d)
            if self.measure == POINT:
                raise NoDensityError(f"{name} is made of point masses. Use a Categorical of them.")
            size = math.prod(self.batch_shape + self.event_shape)
            # A mixture or a chain works on all its parameters for each draw, a matrix on few.
            held = min(max((x.numel() for x in tensors), default=0), 1024 * size)
            kept = min(_widest(plan), held)
            trials = (
                d.total_count * math.prod(d.batch_shape) if isinstance(d, td.Multinomial) else 0
            )
            steps = getattr(d, "duration", None) or 1
            self.cells = max(size, kept * steps, trials, 1)
            check_cells(max(size, trials))
            slow = max((x for cls, x in SECONDS.items() if isinstance(d, cls)), default=0.0)
            if isinstance(d, pd.Stable) or isinstance(d, ScipyLaw) and d.approximation:
                slow = stable.SECONDS
            self.cost = 1e-7 * max(self.cells, held * steps) + slow * size
            self.cost += SINGLE_DRAW * (isinstance(plan, Call) and plan.maker is singly)
            if any(map(_counts_from_the_left, plans.nodes(plan))):
                raise NoDensityError(FROM_THE_LEFT.format(name))
            self._trial = self.draw(min(max(2**18 // self.cells, 2), TRIAL_DRAWS))
            self.measure = COUNT if self._is_index else self.measure
            self._allowance = self._rounding()
            self._recorded = self.score(self._trial)
            if (self._recorded.low == -math.inf).all() and size:
                raise NoDensityError(_unscored(plan, name))
            count = min(2**16 // self.cells, int(WITNESS_SECONDS / self.cost), WITNESSES)
            self._witnesses = self.draw(max(count, 2)) if self._streams is other_streams else None
            self._constants = self._witness()
            if not self._scores_alike():
                raise NoDensityError(
                    f"{name} scores one value differently each time, as dropout and batch norm "
                    "do, so it has no density. Call .eval() on its modules. If it counts an axis "
                    "from the left, count from the right, as in dim=-1."
                )
            if plans.runs_own_code(plan) and self._scores_otherwise_alone():
                raise NoDensityError(FROM_THE_LEFT.format(name))
            # Few draws of a rare event may well be the same twice, so more are tried then.
            counts = len(self._trial), max(min(2**18 // self.cells, 2**14), 2)
            if self._streams is other_streams and size and all(map(self._repeats, counts)):
                raise NoDensityError(measures.RESEEDS.format(name))

    def __reduce__(self) -> tuple[Any, ...]:
        return Law, (self.plan, self.name)

    def draw(self, count: int) -> Tensor:
        with self._running("be drawn from"):
            draws = self._d.sample(torch.Size([count]))
            self._is_index = draws.dtype == torch.int64
            return draws.double().reshape(count, *self.batch_shape, *self.event_shape)

    def score(self, x: Tensor, summed: bool = False) -> Score:
        """One term for each draw and batch entry, or their sum for each draw."""
        with self._running("score a value"):
            found = self._score(self._d, x, 1 if summed else None)
        allowance = self._allowance.sum() if summed else self._allowance
        if self.measure == COUNT and x.numel() and x.max() > USUAL_COUNT:
            sizes = x.abs().nan_to_num(0.0, 0.0).reshape(*found.low.shape, -1)
            allowance = allowance + (CANCELLED * sizes * sizes.log1p()).sum(-1).clamp(
                max=scoring.UNKNOWN
            )
        return Score(found.low - allowance, found.high + allowance)

    def _score(self, d: Any, x: Tensor, keep: int | None = None) -> Score:
        if not self._is_index:
            return scoring.score(d, x, keep)
        # A law that draws integers may index with them.
        is_whole = (x == x.long()).reshape(len(x), *self.batch_shape, -1).all(-1)
        return scoring.only(scoring.score(d, x.long()), is_whole).summed(keep or is_whole.dim())

    @property
    def example(self) -> Tensor:
        """A value that it can score."""
        return self._trial[0]

    def acts_like(self, other: Law) -> bool:
        """Whether two readings of a program met one law, as far as copies and trials show."""
        pairs = (self._trial, other._trial), (self._recorded.low, other._recorded.low)
        return plans.equal(self.plan, other.plan) and all(torch.equal(*pair) for pair in pairs)

    def is_steady(self) -> bool:
        """Whether its code reads the constants that it did, and scores as it did."""
        return self._scores_alike() and (not self._constants or self._constants == self._witness())

    def _witness(self) -> bytes | None:
        def scores(x: Tensor) -> Tensor:
            with seeded(0, self.device), self._running("score a value"):
                return self._score(self._d, x).low

        return None if self._witnesses is None else witness(scores, self._witnesses)

    def _scores_alike(self) -> bool:
        """Whether some of its recorded draws score as they did among the others."""
        again = self.score(self._trial[::2])
        low, high = self._recorded.low[::2], self._recorded.high[::2]
        return bool(((again.low <= high) & (low <= again.high)).all())

    def _scores_otherwise_alone(self) -> bool:
        """A program scores a value with no axis of draws. Some laws cannot, and need not."""
        x = self._trial.long() if self._is_index else self._trial
        with suppress(Exception):
            together, alone = self._d.log_prob(x), torch.stack([self._d.log_prob(y) for y in x])
            gap = (together - alone.reshape(together.shape)).abs()
            return bool((gap > 1e-4 * (1 + together.abs())).any())
        return False

    def to(self, device: torch.device) -> Law:
        if device == self.device or isinstance(self._d, ScipyLaw):
            return self
        return Law(plans.moved(self.plan, device), self.name)

    def entries(self, rows: Tensor) -> Law | None:
        """The law of some batch entries, by flat index, if its parameters can be cut so."""
        cut = len(self.batch_shape)

        def pick(x: Plan) -> Plan:
            is_batched = isinstance(x, Tensor) and x.shape[:cut] == self.batch_shape
            return x.flatten(0, cut - 1)[rows.to(x.device)] if is_batched else x

        if not cut or plans.runs_own_code(self.plan):
            return None
        try:
            part = Law(plans.mapped(self.plan, pick), self.name)
            found = part.score(self._trial.flatten(1, cut)[:, rows])
        except (ValueError, TypeError):
            return None
        low, high = (x.flatten(1)[:, rows] for x in (self._recorded.low, self._recorded.high))
        fits = (part.batch_shape, part.event_shape) == (rows.shape, self.event_shape)
        return part if fits and ((found.low <= high) & (low <= found.high)).all() else None

    def _repeats(self, count: int) -> bool:
        """Whether the sampler resets a global stream, or draws the same twice without using one."""
        runs = []
        for seed in 1, 2:
            with seeded(seed, self.device), self._running("be drawn from"):
                before = global_states()
                runs.append((self._d.sample(torch.Size([count])), global_states()))
        (first, ends), (second, after) = runs
        if any(map(operator.eq, ends, after)):
            return True
        is_certain = self.measure == COUNT and bool((self._recorded.high >= 0).all())
        is_idle = before == after and self.device.type == "cpu"
        return is_idle and not is_certain and torch.equal(first, second)

    def _rounding(self) -> Tensor:
        """What a score may be off by, beyond a relative error, as far as the trial draws show."""
        with self._running("score a value"), _LargestLogGamma() as watch:
            base = self._score(self._d, self._trial)
        shape = self._d.largest_shape if isinstance(self._d, ScipyLaw) else 0.0
        if self.measure == COUNT and self._trial.numel():
            shape = max(shape, min(self._trial.abs().max().item(), USUAL_COUNT))
        cancelled = max(watch.largest, shape * math.log1p(shape))
        allowance = torch.full_like(base.low[0], CANCELLED * cancelled)
        others = []
        with self._running("score a value"):
            if self.measure != COUNT:  # a draw is itself rounded
                others.append(self._score(self._d, self._trial * (1 - 2.0**-51)))
            if any(map(_is_rounded, plans.nodes(self.plan))):
                others.append(self._score(plans.build(_shaken(self.plan)), self._trial))
        is_known = base.high < scoring.UNKNOWN / 2  # the others already have a margin of their own
        for other in others:
            allowance += 4 * ((other.low - base.low).abs().nan_to_num(0.0, 0.0) * is_known).mean(0)
        return allowance

    @contextmanager
    def _running(self, task: str) -> Iterator[None]:
        store = adding_no_params() if self._streams is other_streams else nullcontext()
        with explained(self.name, task), plans.in_float64(), self._streams(), store:
            yield


@contextmanager
def explained(name: str, task: str) -> Iterator[None]:
    """Turn whatever a distribution's own code raises into a refusal."""
    try:
        yield
    except (NoDensityError, LimitError, MemoryError):
        raise
    except Exception as error:
        if "TorchScript interpreter" in str(error):
            raise NoDensityError(
                f"{name} cannot {task} in float64, to which a scripted module cannot be widened. "
                "Pass the network as it was before torch.jit, or convert it all with .double()."
            ) from error
        said = " ".join(str(error).split())[:200].strip("'\".") or "it is not implemented"
        if "Double" in said and "Float" in said:
            raise NoDensityError(
                f"{name} cannot {task} in float64 ({said}). Keep each network or tensor that your "
                "code reads as an attribute of the distribution or transform, or convert it with "
                ".double()."
            ) from error
        if isinstance(error, KeyError) and "cache" in said:
            said = "its flow has no inverse, so it scores only its own last draw"
        raise NoDensityError(
            f"{name} cannot {task} ({said}). Use a law that has both sample and log_prob, or "
            "read a program's other sites with snapshot(guide, sites=[...])."
        ) from error


def _counts_from_the_left(node: Plan) -> bool:
    has_axis = isinstance(node, Call) and node.maker in (td.CatTransform, td.StackTransform)
    return has_axis and node.kwargs["dim"] >= 0


def _unscored(plan: Plan, name: str) -> str:
    """Why a law can score none of its own draws."""
    nodes = list(plans.nodes(plan))
    if any(isinstance(x, Tensor) and (x.isfinite() & (x > 1e18)).any() for x in nodes):
        return f"{name} has a parameter above 1e18, too large to draw with. {measures.LESS_VAGUE}"
    if any(isinstance(x, plans.State) and issubclass(x.cls, torch.nn.Module) for x in nodes):
        return (
            f"the draws and log_prob of {name} disagree, for it cannot score its own draws. Call "
            ".eval() on any dropout or batch norm, and give each flow an exact inverse."
        )
    return (
        f"{name} cannot score its own draws. Either its draws and log_prob disagree, or floating "
        "point cannot resolve its range, and it needs other units."
    )


def _check_parameters(d: Any) -> None:
    """The user may have switched validation off, or changed a parameter in place."""
    ranges = getattr(d, "arg_constraints", {}) if plans.is_library(type(d)) else {}
    for name, value in vars(d).items():
        if isinstance(value, td.Distribution):
            _check_parameters(value)
        elif isinstance(value, Tensor) and name in ranges:
            is_free = pd.constraints.is_dependent(ranges[name])
            valid = ~value.isnan() if is_free else ranges[name].check(value)
            if name in ("loc", "scale", "low", "high") and valid.shape == value.shape:
                valid = valid & value.isfinite()
            if not valid.all():
                index = (~valid).nonzero()[0].tolist()
                shown = f" is {value[tuple(index)].item():g}, which" * (valid.shape == value.shape)
                raise NoDensityError(
                    f"the {name} of {type(d).__name__} at index {index}{shown} is out of range. "
                    "Check whether the fit diverged."
                )


def _widest(plan: Plan) -> int:
    """The size of its largest tensor. For each draw a network's layer holds only its outputs."""

    def narrowed(node: Plan) -> Plan:
        if not (isinstance(node, plans.State) and issubclass(node.cls, NETWORKS)):
            return node
        tensors = (x for x in plans.nodes(node) if isinstance(x, Tensor) and x.dim())
        return torch.empty(max((max(x.shape) for x in tensors), default=0), device="meta")

    nodes = plans.nodes(plans.mapped(plan, narrowed))
    return max((x.numel() for x in nodes if isinstance(x, Tensor)), default=0)


def _is_rounded(node: Plan) -> bool:
    return isinstance(node, Call) and node.maker == "rounded"


def _shaken(plan: Plan) -> Plan:
    """The plan with what float32 may have rounded moved by about that much."""

    def shake(node: Plan) -> Plan:
        if not _is_rounded(node):
            return node
        return node.args[0] * (1 + 2.0**-22 * torch.randn_like(node.args[0]))

    return plans.mapped(plan, shake)


class _LargestLogGamma(TorchFunctionMode):
    """Large log-gamma terms cancel, and the sum keeps their rounding."""

    largest = 0.0

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        if "gamma" in getattr(func, "__name__", "") and result.numel():
            self.largest = max(self.largest, result.abs().nan_to_num(0.0, 0.0).max().item())
        return result
