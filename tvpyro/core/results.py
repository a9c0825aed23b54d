"""What the public functions return."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Any

from torch import Tensor

from .caveats import IF_GIVEN_ALIKE
from .threads import fork_safe

NEAR_ONE = 0.99


def interval_text(low: float, high: float) -> str:
    """Rounded outward, so that the printed interval holds too."""
    digits = _digits(low, high) + 1
    ends = [
        float(Context(digits, rounding).create_decimal_from_float(end))
        for end, rounding in ((low, ROUND_FLOOR), (high, ROUND_CEILING))
    ]
    return f"[{ends[0]:.{digits}g}, {ends[1]:.{digits}g}]"


def estimate_text(estimate: float, low: float, high: float) -> str:
    return f"{estimate:.{_digits(low, high) + 1}g}"


def _digits(low: float, high: float) -> int:
    size = max(abs(low), abs(high))
    if not 0 < high - low < math.inf:
        return 7
    return min(max(math.ceil(math.log10(size / (high - low))), 2), 7)


@dataclass(frozen=True)
class TVResult:
    """A total variation distance with its guarantee.

    With probability at least `1 - delta`, `low <= TV <= high` and `estimate` is within a factor
    `1 ± eps` of TV. Printing it names anything further that this rests on.

    Attributes:
        estimate: Also `float(result)`.
        low: Between 0 and `estimate`.
        high: Between `estimate` and 1.
        eps: The one asked for, or more where floating point cannot resolve the distance or the
            draws ran out.
        delta: 0 unless it sampled.
        method: What ran, never "auto".
        num_samples: The paths or values drawn; 0 unless it sampled.
        seed: What replays them; None unless it sampled.

    >>> result = tv.tv_distance(dist.Bernoulli(0.5), dist.Bernoulli(0.75))
    >>> result
    TV = 0.25 in [0.24999999, 0.25000001] (exact)
    >>> float(result), result.delta
    (0.25, 0.0)
    """

    estimate: float
    low: float
    high: float
    eps: float
    delta: float
    method: str
    num_samples: int
    seed: int | None
    _selected: bool = field(default=False, compare=False)  # in pickles that have no `_notes`
    _unresolved: bool = field(default=False, compare=False)
    _notes: tuple[str, ...] = field(default=(), compare=False)

    def __float__(self) -> float:
        return self.estimate

    def to_dict(self) -> dict[str, Any]:
        """The public fields, and under "notes" what the result rests on, as plain JSON values.

        JSON has no infinity, so an `eps` without bound is None.
        """
        public = {k: None if x == math.inf else x for k, x in vars(self).items() if k[0] != "_"}
        return public | {"notes": self._remarks()}

    def _noted(self, notes: Iterable[str]) -> TVResult:
        return replace(self, _notes=(*self._notes, *notes))

    def _remarks(self) -> list[str]:
        found = ["floating point cannot resolve it to eps"] * self._unresolved
        if self._selected:
            found.append(f"selected sites, so a lower bound for the whole{IF_GIVEN_ALIKE}")
        return [*found, *self._notes]

    def __format__(self, spec: str) -> str:
        return format(self.estimate, spec) if spec else repr(self)

    def __repr__(self) -> str:
        how = self.method
        is_drawn = self.method in ("likelihood_ratio", "empirical")
        if self.delta:
            unit = "draws" if is_drawn else "paths"
            how += f", {self.num_samples:,} {unit}, wrong with probability at most {self.delta:g}"
        how = "; ".join([how, *self._remarks()])
        if self.estimate > NEAR_ONE and not is_drawn:
            how += "; near 1, see tvpyro.log_overlap"
        return self._text(how, is_one_sided=self.method == "empirical")

    def _text(self, how: str, is_one_sided: bool) -> str:
        estimate = estimate_text(self.estimate, self.low, self.high)
        interval = interval_text(self.low, self.high)
        if is_one_sided:
            return f"TV in {interval}, of which the draws see about {estimate} ({how})"
        return f"TV = {estimate} in {interval} ({how})"


@dataclass(frozen=True, repr=False)
class PosteriorResult(TVResult):
    """The distance of a guide from the posterior. `high` is 1 where no upper bound can be had.

    `pareto_k` is the tail index of the importance weights, as in Pyro's `psis_diagnostic`. It is
    None where nothing was drawn, or where the weights have no tail.
    """

    pareto_k: float | None = None
    _is_one_sided: bool = field(default=False, compare=False)

    def __repr__(self) -> str:
        if self.method != "importance_weights":
            return super().__repr__()
        how = f"{self.num_samples:,} draws, wrong with probability at most {self.delta:g}"
        if self.pareto_k is not None:
            how += f", Pareto k = {self.pareto_k:.2f}"
        return self._text("; ".join([how, *self._notes]), self._is_one_sided)


@dataclass(frozen=True, eq=False)
class BatchedTVResult:
    """The fields of a `TVResult` for each batch entry. `eps` is the largest of any entry.

    >>> tv.batched_tv_distance(dist.Bernoulli(torch.tensor([0.25, 0.5])), dist.Bernoulli(0.5)).low
    tensor([0.2500, 0.0000], dtype=torch.float64)
    """

    estimate: Tensor
    low: Tensor
    high: Tensor
    eps: float
    delta: float
    method: str
    num_samples: int
    seed: int | None
    _notes: tuple[str, ...] = ()

    @fork_safe
    def __deepcopy__(self, memo: dict[int, Any]) -> BatchedTVResult:
        return BatchedTVResult(**copy.deepcopy(vars(self), memo))

    def __repr__(self) -> str:
        shown = (f"{name}={value!r}" for name, value in vars(self).items() if name != "_notes")
        notes = f" ({'; '.join(self._notes)})" if self._notes else ""
        return f"BatchedTVResult({', '.join(shown)}){notes}"


@dataclass(frozen=True)
class LogOverlap:
    """`low <= ln(1 - TV) <= high`, and exp(estimate) is within a factor `1 ± eps` of 1 - TV.

    >>> round(float(tv.log_overlap(dist.Normal(0.0, 1.0), dist.Normal(20.0, 1.0))))
    -53
    """

    estimate: float
    low: float
    high: float
    eps: float
    _notes: tuple[str, ...] = field(default=(), compare=False)

    def __float__(self) -> float:
        return self.estimate

    def __repr__(self) -> str:
        estimate = estimate_text(self.estimate, self.low, self.high)
        how = "; ".join(["certified", *self._notes])
        return f"ln(1 - TV) = {estimate} in {interval_text(self.low, self.high)} ({how})"


@dataclass(frozen=True)
class Coordinate:
    """One entry of a site, with its own distance and its share of the whole.

    Attributes:
        site: The site's name.
        index: The entry's place in the site's value.
        share: Its part of -ln BC, where BC is the Bhattacharyya coefficient. Unlike TV, that adds
            up over independent coordinates.
        tv: The distance between the two laws of this entry alone.

    >>> (leader,) = tv.compare({"z": [[0.5, 0.5]] * 2}, {"z": [[0.5, 0.5], [0.25, 0.75]]}).top(1)
    >>> leader.site, leader.index, leader.share
    ('z', (1,), 1.0)
    """

    site: str
    index: tuple[int, ...]
    share: float
    tv: float
