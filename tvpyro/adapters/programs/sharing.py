"""Whether a sampler of the user's own gives each draw of a batch its own noise.

One that is right for a single draw may toss one coin for them all. Each draw then has the right
law, so no score shows it, but a rare event is missed far more often than a bound allows.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor

from ...core import internals
from .streams import Streams, noticing_entropy


def telling_count(sizes: Iterable[int]) -> int:
    """A prime number of draws, such that a tensor's size shows whether it has their axis."""
    sizes = set(sizes) - {0}
    primes = (n for n in itertools.count(13) if all(n % k for k in range(2, n)))
    return next(n for n in primes if all(size % n for size in sizes))


class _Noise(internals.OperationMode):
    def __init__(self, count: int) -> None:
        super().__init__()
        self.count, self.may_be_shared = count, False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if internals.operation(func).is_random(args, kwargs or {}) and isinstance(result, Tensor):
            self.may_be_shared |= bool(result.numel() % self.count)
        return result


@contextmanager
def watching_noise(count: int, streams: Streams) -> Iterator[_Noise]:
    """For `count` draws. How numbers from outside torch are dealt out cannot be seen."""
    before = streams.marks()
    with _Noise(count) as noise, noticing_entropy() as entropy:
        yield noise
    noise.may_be_shared |= bool(entropy) or streams.marks() != before
