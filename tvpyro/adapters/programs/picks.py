"""Tell noise from draws outside torch that only pick a minibatch or an initial value.

Such a number carries no label, so the program is followed line by line. Each line that moves a
generator must be seen to change a subsample or an initial value.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from types import FrameType
from typing import Any

import torch
from pyro.params.param_store import ParamStoreDict

from ...core import internals
from ...laws.computation import as_bytes
from .dependence import Tracker
from .reach import is_library
from .sandbox import Sandbox
from .streams import ENTROPY, noticing_entropy

MOST_RUNS = 12  # two small minibatches may be the same by chance


def draws_noise(box: Sandbox, tracker: Tracker, run: Callable[[], Any]) -> bool:
    """Whether the tracked run drew where no label can follow. `run` runs the program again."""
    if tracker.drew_unseen or not tracker.moved:
        return tracker.drew_unseen
    streams = box.streams
    moved = {key for key in tracker.moved if not _is_busy_elsewhere(box, key, run)}
    if not moved:
        return False
    if ENTROPY in moved or any(map(streams.is_shared, moved)):
        return not _each_has_a_pick(box, moved, run)
    return not _each_moves_a_pick(box, moved, run)


def _each_moves_a_pick(box: Sandbox, keys: set[int], run: Callable[[], Any]) -> bool:
    """The run is repeated with the same draws on every line but one."""
    starts: list[Callable[[], None]] = []
    first = _Log(box, keys, run, lambda step: starts.append(box.streams.bookmark(keys)))
    fresh = starts[-1]

    def changed_by(line: Any) -> set[int]:
        def steer(step: int) -> None:
            nonlocal fresh
            if line in first.lines[step - 1 : step]:
                fresh = box.streams.bookmark(keys)
            if step < len(first.lines):
                (fresh if first.lines[step] == line else starts[step])()

        return first.changed(_Log(box, keys, run, steer))

    unsteady = changed_by(None) if first.picks else set()  # picked by something else
    tries = range(MOST_RUNS if len(unsteady) < len(first.picks) else 0)
    return all(any(changed_by(x) - unsteady for _ in tries) for x in dict.fromkeys(first.lines))


def _each_has_a_pick(box: Sandbox, keys: set[int], run: Callable[[], Any]) -> bool:
    """A generator with no seed, or another thread's, cannot be rewound. So lines are counted."""
    first, varied = _Log(box, keys, run), set[int]()
    for _ in range(MOST_RUNS if first.explains(set(range(len(first.picks)))) else 0):
        varied |= first.changed(_Log(box, keys, run))
        if first.explains(varied):
            return True
    return False


def _is_busy_elsewhere(box: Sandbox, key: int, run: Callable[[], Any]) -> bool:
    """The program's own generator moves in every run, and rests in between."""
    if not box.streams.is_shared(key):
        return False
    start = time.monotonic()
    for _ in range(3):
        before = box.streams.marks([key])
        run()
        if (after := box.streams.marks([key])) == before:
            return True
    end = 2 * time.monotonic() - start + 0.02
    while time.monotonic() < end and box.streams.marks([key]) == after:
        time.sleep(0.001)
    return box.streams.marks([key]) != after


class _Log:
    """One run. `draws[k]` are the lines that drew between `picks[k - 1]` and `picks[k]`.

    `steer(j)` is called once j lines have drawn, and may move the generators.
    """

    def __init__(
        self,
        box: Sandbox,
        keys: set[int],
        run: Callable[[], Any],
        steer: Callable[[int], None] = lambda step: None,
    ) -> None:
        self.streams, self.keys, self.steer = box.streams, set(keys), steer
        self.root = sys._getframe()
        self.lines: list[Any] = []  # those that drew, in order
        self.picks: list[int] = []
        self.draws: list[set[Any]] = [set()]
        self.line: tuple[FrameType | None, int] = None, 0
        torch.default_generator.manual_seed(0)  # so that torch's own picks stay the same
        steer(0)
        self.marks, outer = self.streams.marks(keys), sys.gettrace()
        initial = internals.intercepted(ParamStoreDict, "setdefault", self._set_default)
        with noticing_entropy() as self.entropy, initial:
            box.on_pick, self.seeds = self._pick, 0
            sys.settrace(self._enter)
            try:
                run()
            finally:
                sys.settrace(outer)
                box.on_pick = None
            self._look()

    def changed(self, other: _Log) -> set[int]:
        return {k for k, (a, b) in enumerate(zip(self.picks, other.picks, strict=False)) if a != b}

    def explains(self, picks: set[int]) -> bool:
        """Whether there is one of these picks for each draw, later than it and like no other."""
        waiting, used = 0, set()
        for k, lines in enumerate(self.draws):
            waiting += len(lines)
            if k in picks and self.picks[k] not in used:
                used.add(self.picks[k])
                waiting = max(waiting - 1, 0)
        return not waiting

    def _pick(self, value: Any) -> None:
        self._look()
        with internals.unwatched():
            self.picks.append(hash(as_bytes(torch.as_tensor(value, device="cpu"))))
        self.draws.append(set())

    def _set_default(self, original: Any, store: Any, name: str, *rest: Any, **options: Any) -> Any:
        if rest and isinstance(rest[0], torch.Tensor):
            self._pick(rest[0])
        return original(store, name, *rest, **options)

    def _enter(self, frame: FrameType, event: str, result: Any) -> Any:
        return None if is_library(frame.f_globals.get("__name__")) else self._step

    def _step(self, frame: Any, event: str, result: Any) -> Any:
        self._look(result)
        frame = frame.f_back if event == "return" else frame
        self.line = frame, frame.f_lineno
        return self._step

    def _look(self, result: Any = None) -> None:
        frame, line = self.line
        marks = self.streams.marks(self.keys)
        has_drawn = marks != self.marks
        if ENTROPY in self.keys and len(self.entropy) > self.seeds:
            # A new generator that has a name is watched from here on. Any other has been used.
            new = self.streams.search([result, *(frame.f_locals.values() if frame else ())])
            has_drawn |= len(new) < len(self.entropy) - self.seeds
            self.keys, self.seeds = self.keys | new, len(self.entropy)
            marks = self.streams.marks(self.keys)
        self.marks = marks
        if has_drawn:  # one helper that is called from two places makes two draws
            path = [line]
            while frame and (frame := frame.f_back) and frame is not self.root:
                path.append(frame.f_lineno)
            self.draws[-1].add(tuple(path))
            self.lines.append(tuple(path))
            self.steer(len(self.lines))
            self.marks = self.streams.marks(self.keys)
