"""What an engine is, and what it gives back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..core.errors import LimitError
from ..core.numerics import BEYOND_FLOAT64
from ..core.request import Request
from ..core.results import TVResult
from ..products.pair import Pair

LOADING = 0.01  # seconds charged for numba, which takes far longer to load but does so once


@dataclass(frozen=True, eq=False)
class Engine:
    """`cost` gives rough seconds on one core, or raises a `ValueError` that says why the engine
    cannot take the pair. A cost of 0 wins without the later engines being asked, and one of inf
    is for when no other can take it. `run` may give up with `Unfinished`."""

    method: str | None  # None serves every method
    cost: Callable[[Pair, Request], float]
    run: Callable[[Pair, Request], Answers]


class Pass(Exception):
    """An engine's `cost` says that this pair is not for it, which is no news to the user."""


class Unfinished(Exception):
    """An engine has reached its limit, with these true bounds on each problem."""

    def __init__(self, low: np.ndarray, high: np.ndarray) -> None:
        self.low, self.high = low, high


class OutOfWork(Exception):
    """Within an engine: it has done as much as its limit allows."""


@dataclass
class Budget:
    """Cells times points."""

    left: float
    report: Callable[[float], None]

    def spend(self, work: float) -> None:
        self.left -= work
        self.report(work)
        if self.left < 0:
            raise OutOfWork


@dataclass(frozen=True)
class Answers:
    """One entry for each problem of a pair."""

    estimate: np.ndarray
    low: np.ndarray
    high: np.ndarray
    method: str
    delta: float = 0.0
    num_samples: int = 0
    seed: int | None = None
    remarks: tuple[str, ...] = ()  # for each problem, why it ended short of eps, if not by rounding

    def __post_init__(self) -> None:
        if not ((self.low <= self.estimate) & (self.estimate <= self.high)).all():  # nan, above all
            raise LimitError(BEYOND_FLOAT64)

    @classmethod
    def between(
        cls,
        low: np.ndarray,
        high: np.ndarray,
        eps: float,
        method: str,
        middle: np.ndarray | None = None,
    ) -> Answers:
        """`middle`, or the nearest point to it that is within eps of both ends."""
        middle = (low + high) / 2 if middle is None else middle
        within = np.minimum(np.maximum(middle, high * (1 - eps)), low * (1 + eps))
        estimate = np.where(high - low <= eps * (high + low), within, middle)
        return cls(np.minimum(np.maximum(estimate, low), high), low, high, method)

    @classmethod
    def of_blocks(
        cls, pair: Pair, low: np.ndarray, high: np.ndarray, eps: float, method: str
    ) -> Answers:
        """From bounds for the pair's blocks, which are rounded."""
        middle = np.minimum((low + high) / 2, 1.0)
        return cls.between(*pair.bounds.widen(low, high), eps, method, middle)

    def updated(self, which: np.ndarray, other: Answers) -> Answers:
        """With some entries from a deterministic `other`."""
        parts = {
            name: np.where(which, getattr(other, name), getattr(self, name))
            for name in ("estimate", "low", "high")
        }
        return replace(self if self.delta else other, **parts)  # type: ignore[arg-type]

    def widened(self, by: float) -> Answers:
        if not by:
            return self
        return replace(self, low=np.maximum(self.low - by, 0), high=np.minimum(self.high + by, 1))

    def eps(self, asked: float) -> np.ndarray:
        """`asked`, or the relative error that the interval supports where that is larger."""
        with np.errstate(all="ignore"):
            reached = np.fmax(self.estimate / self.low - 1, 1 - self.estimate / self.high)
        # A sampled interval is widened by the rounding allowance, which is not charged to eps.
        room = asked * 1.001 if self.delta else asked * (1 + 1e-9) + 1e-15
        return np.where(reached > room, reached, asked)

    def results(self, asked: float, notes: tuple[str, ...] = ()) -> list[TVResult]:
        columns = (x.tolist() for x in (self.estimate, self.low, self.high, self.eps(asked)))
        shared = self.delta, self.method, self.num_samples, self.seed
        remarks = [(x,) if x else () for x in self.remarks] or [()] * len(self.low)
        return [
            TVResult(
                x, low, high, eps, *shared, _unresolved=eps > asked and not why, _notes=why + notes
            )
            for x, low, high, eps, why in zip(*columns, remarks, strict=True)
        ]
