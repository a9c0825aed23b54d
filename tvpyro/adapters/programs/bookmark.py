"""What some names, containers and arrays held at one time, to be put back before each run."""

from __future__ import annotations

import copy
from collections import Counter, OrderedDict, defaultdict, deque
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .holdings import bind, bound, holds, plain_copy, refill

CONTAINERS = dict, list, set, deque
KEYED = {dict, OrderedDict, defaultdict, Counter, set, deque}  # a loop over one notices a refill
LARGE = 2**12  # entries, which take longer to look through than a small program does to run


@dataclass
class Bookmark:
    """Each table is by identity, and holds an owner with its old value or a copy of itself."""

    names: dict[tuple[int, str], tuple[Any, Any]] = field(default_factory=dict)
    contents: dict[int, tuple[Any, Any]] = field(default_factory=dict)
    calls: int = 0
    moving: set[int] = field(default_factory=set)

    def put_back(self) -> None:
        """What is large and has never moved is looked at ever more rarely."""
        self.calls += 1
        for (_, name), (owner, value) in self.names.items():
            bind(owner, name, value)
        for key, (x, old) in self.contents.items():
            is_due = self.calls.bit_count() == 1 or key in self.moving or _size(old) < LARGE
            if is_due and not _is_unchanged(x, old):
                self.moving.add(key)
                if isinstance(x, CONTAINERS):
                    refill(x, old)
                else:
                    x[... if isinstance(x, np.ndarray) else slice(None)] = old

    def now(self) -> Bookmark:
        return Bookmark(
            {key: (owner, bound(owner, key[1])) for key, (owner, _) in self.names.items()},
            {key: (x, copy_of(x)) for key, (x, _) in self.contents.items()},
        )

    def set_up_like(self, later: Bookmark) -> Bookmark:
        """With what one run has set up: it is in `later`, and a second run has left it alone."""
        names, contents = self.names | later.names, self.contents | later.contents
        for key in self.names.keys() & later.names.keys():
            if bound(names[key][0], key[1]) is not names[key][1]:
                names[key] = self.names[key]
        for place in self.contents.keys() & later.contents.keys():
            (x, first), second = self.contents[place], later.contents[place][1]
            if isinstance(x, dict) and x.keys() == second.keys():
                moved = {k: first[k] for k, v in x.items() if v is not second[k] and k in first}
                contents[place] = x, {**second, **moved}
            elif not _is_unchanged(x, second):
                contents[place] = x, first
        return Bookmark(names, contents)


def copy_of(x: Any) -> Any:
    if type(x) in KEYED:
        return x.copy()
    if isinstance(x, np.ma.MaskedArray):  # whose plain copy may share its mask
        return np.ma.array(x, copy=True)
    return plain_copy(x) if isinstance(x, CONTAINERS) else copy.copy(x)


def _size(x: Any) -> int:
    return x.size // 16 if isinstance(x, np.ndarray) else len(x)


def _is_unchanged(x: Any, old: Any) -> bool:
    if isinstance(x, CONTAINERS):
        return holds(x, old)
    parts = (np.asarray, np.ma.getmaskarray)[: 1 + np.ma.isMaskedArray(x)]
    return all(part(x).tobytes() == part(old).tobytes() for part in parts)
