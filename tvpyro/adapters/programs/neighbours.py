"""The threads that were there before a program was read, whose doings are not the program's."""

from __future__ import annotations

import functools
import sys
import threading
from types import FrameType
from typing import Any

from .reach import is_library, names_in, parts_of, reachable

MOST_OBJECTS = 50_000  # to look at


class Neighbours:
    def __init__(self) -> None:
        self.frames = sys._current_frames()
        del self.frames[threading.get_ident()]
        self.timers = [x for x in threading.enumerate() if isinstance(x, threading.Timer)]

    def can_reach(self, x: Any) -> bool:
        return bool(self.frames) and id(x) in self._reached

    @functools.cached_property
    def _reached(self) -> dict[int, Any]:
        """From the user's own code. A notebook's threads reach everything, and touch nothing."""
        roots: list[Any] = [vars(timer) for timer in self.timers]
        frame: FrameType | None
        for frame in self.frames.values():
            while frame:
                space, code = frame.f_globals, frame.f_code
                if not (is_library(space.get("__name__")) or "-packages" in code.co_filename):
                    roots += [space.get(name) for name in names_in(code)]
                    roots += [*frame.f_locals.values()] if frame.f_locals is not space else []
                frame = frame.f_back
        return {id(x): x for x in reachable(roots, parts_of, MOST_OBJECTS)}
