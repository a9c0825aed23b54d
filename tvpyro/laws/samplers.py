"""The randomness that a sampler of the user's own takes, and whether each draw gets its own.

One that is right for a single draw may toss one coin for a whole batch. Each draw then has the
right law, so no score shows it, but a rare event is missed far more often than a bound allows.
"""

from __future__ import annotations

import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core import internals

COUNTS = 13, 17  # primes, so that a tensor's size shows whether it has an entry for each draw


class SharedNoise(internals.OperationMode):
    """`is_seen` if torch draws numbers that cannot be dealt out among `count` draws."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self.count, self.is_seen = count, False
        self._has_drawn = self._rejects = False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, operation = func(*args, **(kwargs or {})), internals.operation(func)
        if operation.is_random(args, kwargs or {}) and isinstance(result, Tensor):
            self.is_seen |= bool(result.numel() % self.count) and not self._rejects
            self._has_drawn = True
        elif self._has_drawn and _picks_entries(operation.name, args):
            self._rejects = True  # it goes on to draw as many as it has rejected
        return result


def _picks_entries(name: str, args: Any) -> bool:
    if name in ("index", "index_put_"):
        return any(x is not None and x.dtype == torch.bool for x in args[1])
    if name == "sum":
        return args[0].dtype == torch.bool
    return name in ("nonzero", "masked_select")


def shares_noise(sample: Callable[[torch.Size], Tensor]) -> bool:
    """Of numpy's and Python's streams, it sees only whether more draws take more."""
    ends = []
    for count in COUNTS:
        with torch.random.fork_rng(devices=[]), other_streams(), SharedNoise(count) as noise:
            start = global_states()[1:]
            sample(torch.Size([count]))
            ends.append(global_states()[1:])
        if noise.is_seen:
            return True
    return any(a != b == c for a, b, c in zip(start, *ends, strict=True))


@contextmanager
def other_streams() -> Iterator[None]:
    """The user's own sampler may use numpy's or Python's global stream. Seed those from torch's."""
    states, seed = (
        (np.random.get_state(), random.getstate()),
        torch.randint(2**31, (4,), device="cpu"),
    )
    try:
        np.random.seed(seed.numpy())
        random.seed(seed.numpy().tobytes())
        yield
    finally:
        np.random.set_state(states[0])
        random.setstate(states[1])


def global_states() -> list[Any]:
    words: Any = np.random.get_state(legacy=False)["state"]
    numpys = [np.asarray(x).tolist() for x in words.values()]
    return [torch.get_rng_state().numpy().tobytes(), numpys, random.getstate()]
