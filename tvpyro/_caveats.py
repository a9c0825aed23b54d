"""What a product rests on, beyond the laws that it holds."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Caveats:
    selected: bool = False  # its sites were picked out of a larger whole
    assumed_independent: bool = False  # the checks for dependence were skipped
    probed: bool = False  # a posterior with too many states to try them all for a coupling
    # The name and a digest of each `given=` value. None if a file did not record them.
    given: tuple[tuple[str, str], ...] | None = ()
