"""Random streams that are no sites: the global ones, and generators that a program can reach."""

from __future__ import annotations

import copy
import functools
import inspect
import random
import traceback
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from torch.quasirandom import SobolEngine

from ...core import internals
from ...core.joint import Joint, seeded
from ...laws.measures import RESEEDS, NoDensityError
from .neighbours import Neighbours
from .reach import parts_of, reachable

GENERATORS: tuple[type, ...] = (
    torch.Generator,
    SobolEngine,
    random.Random,
    np.random.RandomState,
    np.random.BitGenerator,
)
MOST_OBJECTS = 50_000  # to look at
GLOBAL, ENTROPY = 0, 1  # keys for the streams of numpy and Python, and for generators with no seed
CPU = torch.device("cpu")


class Streams:
    """Puts them all back when `undo` closes. Torch's is seeded, to make readings repeatable."""

    def __init__(self, program: Any, undo: ExitStack, neighbours: Neighbours) -> None:
        self.program, self.undo, self.neighbours = program, undo, neighbours
        self.private: dict[int, Any] = {}
        self.kinds: set[type] = set()  # of all that a search has met
        self.modules: list[torch.nn.Module] = []  # that the last search met
        self._device, self._of_sites = CPU, list[torch.Tensor]()
        self._seeds, self._untouched, self.have_moved = 2**31, list[torch.Tensor](), False
        undo.callback(torch.set_rng_state, torch.get_rng_state())
        undo.callback(random.setstate, random.getstate())
        undo.callback(np.random.set_state, internals.state_of_numpy_stream())
        torch.default_generator.manual_seed(0)
        if torch.cuda.is_initialized():
            undo.callback(torch.cuda.set_rng_state_all, torch.cuda.get_rng_state_all())
        if torch.backends.mps.is_available():
            undo.callback(torch.mps.set_rng_state, torch.mps.get_rng_state())

    def search(self, root: Any = None) -> set[int]:
        """A generator of numpy or Python calls no hook when it draws, so it must be found first."""

        def parts(x: Any) -> Iterable[Any]:
            is_closed = issubclass(type(x), GENERATORS) or Joint in type(x).__mro__
            return () if is_closed else parts_of(x)

        skipped = torch.Tensor, torch.nn.Parameter
        found = reachable(root or self.program, parts, MOST_OBJECTS, skipped)
        self.kinds.update(map(type, found))
        self.modules = [x for x in found if issubclass(type(x), torch.nn.Module)]
        return self._keep(x for x in found if issubclass(type(x), GENERATORS))

    def adopt(self, generators: Iterable[Any]) -> None:
        """Those that an earlier search found, which spares any more."""
        self.program = None
        self._keep(generators)

    def _keep(self, generators: Iterable[Any]) -> set[int]:
        """Returns the keys of those that are new."""
        known = {*self.private, id(torch.default_generator), id(internals.numpy_stream())}
        new = {id(x): x for x in generators if id(x) not in known}
        self.private |= new
        for x in new.values():
            if not isinstance(x, random.SystemRandom):
                self.undo.callback(self._put_back, x, _state(x), _mark(x))
        return set(new)

    def _put_back(self, x: Any, state: Any, mark: Any) -> None:
        if _mark(x) != mark and not self.neighbours.can_reach(x):  # their draws would repeat
            _set_state(x, state)

    def is_shared(self, key: int) -> bool:
        return key in self.private and self.neighbours.can_reach(self.private[key])

    def marks(self, keys: Collection[int] | None = None) -> dict[int, Any]:
        """For each generator, what any draw changes."""
        marks = {key: _mark(x) for key, x in self.private.items() if keys is None or key in keys}
        if keys is None or GLOBAL in keys:
            marks[GLOBAL] = random.getstate(), internals.mark_of_numpy_stream()
        return marks

    def bookmark(self, keys: Collection[int]) -> Callable[[], None]:
        """What brings these generators back to where they are now."""
        generators = [self.private[key] for key in keys if key != GLOBAL]
        generators += [random, internals.numpy_stream()] * (GLOBAL in keys)
        states = [(x, _state(x)) for x in generators]

        def rewind() -> None:
            for x, state in states:
                _set_state(x, state)

        return rewind

    def seed_sites(self, seed: int, device: torch.device) -> None:
        with seeded(seed, device):
            self._device = device
            self._of_sites = self._torch_states()

    def bookmark_sites(self) -> Callable[[], None]:
        return functools.partial(setattr, self, "_of_sites", self._of_sites)

    @contextmanager
    def at_site(self) -> Iterator[None]:
        """Sites draw from a stream of their own, which no seed that the program sets can reach."""
        if not self._of_sites:
            self.seed_sites(0, CPU)
        outside = self._torch_states()
        self.have_moved |= not all(map(torch.equal, outside, self._untouched))
        self._set_torch_states(self._of_sites)
        seed = torch.initial_seed()
        try:
            yield
            if torch.initial_seed() != seed:
                raise NoDensityError(RESEEDS.format("a site's distribution"))
            self._of_sites = self._torch_states()
        finally:
            self._set_torch_states(outside)

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Sets `have_moved` if the run in the block may have drawn outside its sites."""

        def set_state(original: Any, state: torch.Tensor) -> None:
            self.have_moved = True  # as `fork_rng` does, which hides the draws before it
            original(state)

        self._seeds += 1  # so that a seed which the program sets cannot hide a draw either
        torch.default_generator.manual_seed(self._seeds)
        before, self._untouched, self.have_moved = self.marks(), self._torch_states(), False
        with noticing_entropy() as uses, internals.intercepted(torch, "set_rng_state", set_state):
            yield
        self.have_moved |= bool(uses) or self.marks() != before

    def _torch_states(self) -> list[torch.Tensor]:
        states = [torch.default_generator.get_state()]
        if self._device.type != "cpu":
            states.append(torch.get_device_module(self._device).get_rng_state(self._device))
        return states

    def _set_torch_states(self, states: list[torch.Tensor]) -> None:
        torch.default_generator.set_state(states[0])
        for state in states[1:]:
            torch.get_device_module(self._device).set_rng_state(state, self._device)


@contextmanager
def noticing_entropy() -> Iterator[list[None]]:
    """A generator that a run makes cannot be found beforehand. Without a seed, it is noise."""

    def seed(original: Any, generator: Any, a: Any = None, *args: Any, **kwargs: Any) -> None:
        if a is None and _imports() == imports:  # torch imports sympy late, which makes one
            uses.append(None)
        original(generator, a, *args, **kwargs)

    imports = _imports()
    with internals.counting_entropy() as uses, internals.intercepted(random.Random, "seed", seed):
        yield uses


def _imports() -> int:
    """A measure of how many are under way."""
    frames = traceback.walk_stack(inspect.currentframe())
    return sum(frame.f_code.co_filename.startswith("<frozen importlib") for frame, _ in frames)


def _state(x: Any) -> Any:
    if isinstance(x, np.random.RandomState):
        return x.get_state(legacy=False)
    if isinstance(x, torch.Generator):
        return x.get_state()
    if isinstance(x, SobolEngine):
        return {"num_generated": x.num_generated, "quasi": copy.deepcopy(x.quasi)}
    return x.state if isinstance(x, np.random.BitGenerator) else x.getstate()


def _set_state(x: Any, state: Any) -> None:
    if isinstance(x, np.random.BitGenerator):
        x.state = state
    elif isinstance(x, SobolEngine):
        vars(x).update(copy.deepcopy(state))
    else:
        (getattr(x, "set_state", None) or x.setstate)(state)


def _mark(x: Any) -> Any:
    if isinstance(x, np.random.BitGenerator):  # `spawn` leaves the state as it is
        return _plain(x.state), getattr(x.seed_seq, "n_children_spawned", 0)
    if isinstance(x, SobolEngine):
        return x.num_generated
    return None if isinstance(x, random.SystemRandom) else _plain(_state(x))


def _plain(state: Any) -> Any:
    if isinstance(state, dict):
        return [_plain(x) for x in state.values()]
    return np.asarray(state).tobytes() if isinstance(state, torch.Tensor | np.ndarray) else state
