"""Whether something random that is no site has reached a site, which then has no density."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Any

from ...core import internals
from ...core.errors import listing
from ...laws.measures import NoDensityError
from .dependence import NOISE, UNSEEN_DRAWS, Tracker
from .picks import draws_noise
from .sandbox import Sandbox
from .scorer import Replay, Scorer


def run_watched(run: Scorer) -> Scorer:
    """Any run may take a new branch. One that moves a stream is repeated under a tracker."""
    with run.box.streams.watching():
        run.run()
    if run.box.streams.have_moved:
        with Tracker() as tracker:
            (again := _Followed(run, tracker)).run()
        refuse_noise(again.noisy, run.values, run.box, tracker, lambda: Replay(run).run())
    return run


def refuse_noise(
    noisy: Collection[str],
    sites: Collection[str],
    box: Sandbox,
    tracker: Tracker,
    rerun: Callable[[], Any],
) -> None:
    if noisy or draws_noise(box, tracker, rerun):
        raise NoDensityError(
            f"{listing(noisy or sites)} may depend on {NOISE if noisy else UNSEEN_DRAWS}, so there "
            "is no density. Put any network in .eval() mode, and draw with pyro.sample. Draw what "
            "is meant to stay fixed, such as seeded random features, once outside the program."
        )


class _Followed(Replay):
    def __init__(self, run: Scorer, tracker: Tracker) -> None:
        super().__init__(run)
        self.tracker, self.noisy = tracker, list[str]()

    def _take(self, name: str, msg: Any, prototypes: dict[str, Any]) -> None:
        with internals.unwatched():
            if NOISE in self.tracker.reaching(msg["fn"], msg["mask"]):
                self.noisy += prototypes or [name]
            super()._take(name, msg, prototypes)
