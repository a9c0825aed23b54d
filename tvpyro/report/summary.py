"""Comparisons as plain numbers, ready to be shown."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..core.results import NEAR_ONE, Coordinate, TVResult

MOVED = 2.0  # times as far as the baseline. A fit that differs by chance often passes 1
SHARELESS = 1 / 3  # of the most that chance adds to a TV from draws. A smaller TV gets no share
Quantiles = tuple[float, float, float]  # 5%, 50% and 95%


class Noise(NamedTuple):
    """The furthest baseline fit, and how many times further q is, as sqrt(-ln BC)."""

    distance: TVResult
    ratio: float


class Spread(NamedTuple):
    """The median and the greatest of the distances of single coordinates."""

    median: float
    greatest: float
    is_exact: bool  # else they are of some coordinates, evenly spaced in the order of -ln BC


class Marginal(NamedTuple):
    """One coordinate on one side, in the model's units."""

    values: np.ndarray  # rising
    heights: np.ndarray  # the probability or the density of each
    is_discrete: bool
    quantiles: Quantiles | None  # None for class labels
    is_drawn: bool = False  # the quantiles are those of draws
    errors: Quantiles = (0.0, 0.0, 0.0)  # what each quantile may be off by


class Leader(NamedTuple):
    """A coordinate with a large share, and its law on each side if that is known."""

    coordinate: Coordinate
    sides: tuple[Marginal, Marginal] | None
    is_untransformed: bool = False


class Suggestion(NamedTuple):
    axes: Mapping[str, int | str]
    before: float  # -ln BC of those sites
    after: float
    bound: float  # on their distance afterwards
    unmeasured: list[str]  # the sites that would have no closed form, which those leave out


@dataclass(frozen=True)
class SiteRow:
    name: str
    size: int
    distance: TVResult
    share: float
    noise: Noise | None = None
    spread: Spread | None = None


@dataclass(frozen=True)
class Summary:
    whole: SiteRow
    sites: list[SiteRow]  # the leading ones
    site_count: int
    top: list[Leader]
    correlated: bool
    permutation: tuple[int, ...] | None = None
    aligned: tuple[str, ...] = ()
    suggestion: Suggestion | None = None
    moved: tuple[str, ...] = ()
    log_overlap: tuple[float, float] | None = None  # bounds, near 1
    drawn: tuple[int, float] | None = None  # how many draws gave the coordinates, and their error
    unknown: Mapping[str, str] = field(default_factory=dict)  # why a site's coordinates have no TV

    @property
    def distance(self) -> TVResult:
        return self.whole.distance


def leading(sites: Sequence[SiteRow], most: int) -> list[SiteRow]:
    """The sites to show: those that moved beyond a baseline come first.

    Ties go by distance to two digits, and then by share, which still differs near 1.
    """

    def weight(row: SiteRow) -> tuple[bool, float, float]:
        has_moved = row.noise is not None and row.noise.ratio > MOVED
        return not has_moved, -float(f"{row.distance.estimate:.2g}"), -row.share

    return sorted(sites, key=weight)[:most]


@dataclass(frozen=True)
class Matrix:
    names: Sequence[object]
    estimate: np.ndarray
    divergence: np.ndarray | None  # -ln BC, where distances are too near 1 to differ
    outlier: int | None
    ratio: float  # of its distance from the nearest fit to the greatest among the others
    how: str
    is_ranked: bool = True  # False if the distances are near 1 and -ln BC is unknown

    @property
    def shown(self) -> np.ndarray:
        return self.estimate if self.divergence is None else self.divergence


def is_saturated(distances: np.ndarray) -> bool:
    """Whether most of them are too near 1 to be told apart."""
    return bool(len(distances) and np.median(distances) > NEAR_ONE)
