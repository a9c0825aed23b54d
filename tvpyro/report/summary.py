"""A comparison as plain numbers, ready to be shown."""

from __future__ import annotations

from dataclasses import dataclass

from ..core.results import Coordinate, TVResult


@dataclass(frozen=True)
class SiteRow:
    name: str
    size: int
    distance: TVResult
    share: float


@dataclass(frozen=True)
class Summary:
    distance: TVResult
    sites: list[SiteRow]
    top: list[Coordinate]
    permutation: tuple[int, ...] | None
    aligned: tuple[str, ...]
    suggestion: tuple[list[str], float] | None  # sites to align, and a bound on them afterwards
    correlated: bool

    def leading_sites(self, most: int) -> list[SiteRow]:
        """By distance to two digits, and then by share, which still differs near 1."""

        def weight(row: SiteRow) -> tuple[float, float]:
            return -float(f"{row.distance.estimate:.2g}"), -row.share

        return sorted(self.sites, key=weight)[:most]
