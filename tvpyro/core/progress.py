"""A bar for calls that take long."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field

Report = Callable[[float], None]  # takes the work done since its last call
PATIENCE = 2.0  # seconds


def is_watched() -> bool:
    """Whether this is a terminal or a notebook."""
    return "ipykernel" in sys.modules or sys.stderr is not None and sys.stderr.isatty()


@dataclass(frozen=True)
class Progress:
    """Of one call. With `wanted` None, it shows only where someone watches."""

    wanted: bool | None = False
    started: float = field(default_factory=time.monotonic)

    @contextmanager
    def bar(self, unit: str, total: float | None = None) -> Iterator[Report]:
        """For one stage. It appears once the call has run for a while, or at once if it was
        asked for and knows its total."""
        due, done, bar = self.started + (0 if self.wanted and total else PATIENCE), 0.0, None
        shows = is_watched() if self.wanted is None else self.wanted

        def report(work: float) -> None:
            nonlocal done, bar
            done += work
            if bar is not None:
                bar.update(work)
            elif shows and time.monotonic() >= due:
                from tqdm import tqdm

                new = tqdm(total=total, initial=done, desc="tvpyro", unit=unit, unit_scale=True)
                bar = stack.enter_context(new)

        with ExitStack() as stack:
            yield report
