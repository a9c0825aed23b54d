"""How a sampler of the user's own is drawn from."""

from __future__ import annotations

import copy
import functools
import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyro
import torch
from torch import Tensor


def singly(d: Any) -> Any:
    """`d`, which must be a copy, asked for one draw at a time."""
    return _repeating(functools.partial(copy.copy(d).sample, torch.Size([1])), d)


def as_called(d: Any) -> Any:
    """`d`, which must be a copy, drawn from by its own `__call__`."""
    return _repeating(copy.copy(d), d)


def _repeating(draw: Callable[[], Tensor], d: Any) -> Any:
    def sample(sample_shape: Any = ()) -> Tensor:
        count = torch.Size(sample_shape).numel()
        draws = torch.stack([draw() for _ in range(max(count, 1))])[:count]
        return draws.reshape((*sample_shape, *d.batch_shape, *d.event_shape))

    vars(d).update(sample=sample, rsample=sample)
    return d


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


@contextmanager
def adding_no_params() -> Iterator[None]:
    """The user's own code may call `pyro.param`, and its next fit would start from that value."""
    store = pyro.get_param_store()
    before = set(store.keys())
    try:
        yield
    finally:
        for name in set(store.keys()) - before:
            del store[name]


def global_states() -> list[Any]:
    words: Any = np.random.get_state(legacy=False)["state"]
    numpys = [np.asarray(x).tolist() for x in words.values()]
    return [torch.get_rng_state().numpy().tobytes(), numpys, random.getstate()]
