"""What a product rests on, beyond the laws that it holds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from .errors import listing

IF_GIVEN_ALIKE = ", if both sides had the same given= values"


@dataclass(frozen=True)
class Caveats:
    selected: bool = False  # its sites were picked out of a larger whole
    assumed_independent: bool = False  # the checks for dependence were skipped
    probed: bool = False  # a posterior with too many states to try them all for a coupling
    # The name and a digest of each `given=` value. None if a file did not record them.
    given: tuple[tuple[str, str], ...] | None = ()


def joined(parts: Mapping[str, Caveats]) -> Caveats:
    """Of a product made of named parts. Two parts may each have been given a value of one name."""
    given = [
        (name if len(parts) == 1 else f"{key}.{name}", digest)
        for key, part in parts.items()
        for name, digest in part.given or ()
    ]
    return Caveats(
        selected=any(part.selected for part in parts.values()),
        assumed_independent=any(part.assumed_independent for part in parts.values()),
        probed=any(part.probed for part in parts.values()),
        given=None if any(part.given is None for part in parts.values()) else tuple(given),
    )


def notes(
    p: Caveats, q: Caveats, bound: str | None = "a lower bound", other: str = "q"
) -> tuple[str, ...]:
    """What a result about p and q rests on, in words. They call q `other`.

    `bound` is what a result on selected sites is for the whole. None leaves selection unmentioned.
    """
    found = []
    if sides := _sides(p.assumed_independent, q.assumed_independent, other):
        found.append(f"holds only if {sides} independent coordinates, which was assumed")
    if sides := _sides(p.probed, q.probed, other):
        found.append(f"holds only if {sides} independent coordinates, which was spot-checked")
    a, b = dict(p.given or ()), dict(q.given or ())
    recorded = p.given is not None and q.given is not None
    differing = [name for name in a | b if recorded and a.get(name) != b.get(name)]
    if differing:
        found.append(f"p and {other} were not given the same {listing(differing, 3)}")
    elif a or b:
        found.append(f"conditional on the given {listing(a | b, 3)}")
    if bound and (p.selected or q.selected):
        claim = f", so {bound} for the whole{'' if recorded else IF_GIVEN_ALIKE}"
        found.append(f"selected sites{' only' if differing else claim}")
    return tuple(found)


def _sides(p: bool, q: bool, other: str) -> str:
    return f"p and {other} each have" if p and q else "p has" if p else f"{other} has" if q else ""
