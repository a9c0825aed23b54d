"""Follow sampled values through torch, to see which distributions they reach."""

from __future__ import annotations

import ctypes
import weakref
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ...core import internals
from ...core.internals import unwrapped
from ...laws.computation import tensors_in
from .streams import ENTROPY, Streams, noticing_entropy
from .touches import Touches
from .tripwires import Tripwires
from .watcher import Watcher
from .writes import written_by

Sources = frozenset[str]
NONE: Sources = frozenset()
MOST = 4  # sources kept for a tensor, which keeps long programs linear
NOISE = (
    "randomness that is no visible site (dropout in train mode, torch.rand, a blocked site, a "
    "DataLoader that shuffles or has workers)"
)
SHARED_DRAWS = (
    "Two of the program's draws share their randomness, since it sets the same seed before both, "
    "or puts torch's stream back in between, as fork_rng does. So it has no density. Set a seed "
    "only once, at its start."
)
UNSEEN_DRAWS = "draws from numpy.random or random, or from a generator of its own"
RESIZED = ""  # marks a tensor whose very shape is random
CURVED = "curved"  # marks one that is no affine function of its sources


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


TO_PYTHON = _names(
    """item tolist numpy equal allclose is_nonzero __bool__ __int__ __float__ __index__ __complex__
    __array__ __contains__ __dlpack__ __reduce_ex__ __format__ __repr__ untyped_storage
    storage _typed_storage data_ptr"""
)
SHAPE_QUERIES = _names("__len__ __iter__ size numel nelement _nnz __get__")
RESIZING = _names(
    """nonzero argwhere unique unique_consecutive masked_select repeat_interleave bincount
    arange linspace zeros ones empty eye to_sparse"""
)
SIZED_BY_THE_REST = _names(
    """expand repeat tile reshape view narrow topk split tensor_split chunk unfold unflatten pad
    new_ones new_zeros"""
)
MAY_RESIZE = RESIZING | SIZED_BY_THE_REST | {"__getitem__", "where", "one_hot"}
BY_CALLBACK = _names("apply_ map_ map2_")  # which write with no operation
BLIND = _names("ones_like zeros_like empty_like new_ones new_zeros new_empty")
FIRST_ONLY = _names("to type_as expand_as view_as reshape_as")
ALL_BUT_FIRST = _names("new_tensor new_full full_like")
WRITES = _names(
    """__setitem__ __set__ __iadd__ __isub__ __imul__ __itruediv__ __ifloordiv__ __imod__ __ipow__
    __iand__ __ior__ __ixor__ __ilshift__ __irshift__"""
)


class Tracker(TorchFunctionMode):
    """Labels tensors and leaves their type alone, so the program runs as usual.

    The label goes on a tensor's memory, so it holds for any alias, even one made out of sight. Only
    a view of other memory (`rates[z]`) is labelled on its own.
    """

    unseen = NONE  # added to the label of what is computed out of Python's sight

    def __init__(self) -> None:
        super().__init__()
        self.labels: dict[int, tuple[weakref.ref[Any], Sources]] = {}
        self.escaped = NONE  # sources whose values Python has seen, and may have used for anything
        self.follows_operations = True  # off wherever whole functions are followed
        self.written: list[Tensor] = []  # by the function that is running
        self.draws = 0
        self.states: Counter[int] = Counter()  # of torch's stream, before each draw that moved it
        self.drew_unseen = False  # from torch, on another thread
        self.moved: set[int] = set()  # generators whose draws carry no label, by key in `Streams`
        self.touches = Touches()
        self.operations = Operations(self)
        self.tripwires = Tripwires(self._used_elsewhere)

    @property
    def has_shared_draws(self) -> bool:
        return max(self.states.values(), default=0) > 1

    def __enter__(self) -> Tracker:
        super().__enter__()
        self.operations.__enter__()
        self.tripwires.lay()
        return self

    def __exit__(self, *error: Any) -> None:
        self.operations.__exit__(*error)
        super().__exit__(*error)
        self.tripwires.remove()

    def label(self, tensor: Tensor, sources: Sources, is_view: bool = False) -> None:
        tensor = unwrapped(tensor)
        owner = tensor if is_view else _memory(tensor)
        self.labels[id(owner)] = weakref.ref(owner), _few(sources)
        self.tripwires.add(tensor)

    def label_written(self, targets: list[Tensor], sources: Sources) -> None:
        for target in targets:
            self.label(target, sources | self.sources([target]))
            self.tripwires.add(internals.base_of(unwrapped(target)))
            if internals.may_be_aliased(unwrapped(target)):
                self.escape(sources)

    def escape(self, sources: Sources) -> None:
        self.escaped = _few(self.escaped | sources)

    def _used_elsewhere(self, tensors: list[Tensor], is_draw: bool) -> None:
        if sources := self.sources(tensors):
            self.escape(sources)
        if is_draw:
            self.drew_unseen = True

    def sources(self, tensors: list[Tensor]) -> Sources:
        found, labels = NONE, self.labels
        for tensor in map(unwrapped, tensors if labels else ()):
            for owner in (tensor, _memory(tensor)):
                if (entry := labels.get(id(owner))) and entry[0]() is owner:
                    found = _few(found | entry[1]) if found else entry[1]
        return found

    def reaching(self, *objects: Any) -> Sources:
        """What a distribution or a mask may depend on."""
        return _few(self.sources(list(held_by(objects, set()))) | self.escaped) - {RESIZED}

    def used_other_streams(self) -> bool:
        """Whether it drew where no label can follow: outside torch, or on another thread."""
        return self.drew_unseen or bool(self.moved)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, draws, start = getattr(func, "__name__", ""), self.draws, len(self.written)
        before, self.follows_operations = self.follows_operations, name == "backward"
        try:
            result = func(*args, **(kwargs or {}))
        finally:
            self.follows_operations = before
        if not self.labels and self.draws == draws:
            del self.written[start:]
            return result
        inputs = tensors_in((args, tuple(kwargs.values())) if kwargs else args)
        sources = self.sources(inputs)
        if self.draws != draws:
            sources |= {NOISE}
        if sources:
            if name == "clone":
                self.touches.on_image(inputs[0], result)
            self._propagate(name, args, kwargs or {}, inputs, result, sources)
            if len(self.written) > start:  # besides its result, as batch norm does
                own = {id(_memory(unwrapped(x))) for x in tensors_in([result])}
                if name in WRITES:
                    own.add(id(_memory(unwrapped(args[0]))))
                aside = [x for x in self.written[start:] if id(_memory(x)) not in own]
                self.label_written(aside, sources | self.unseen)
        del self.written[start:]
        return result

    def _propagate(
        self, name: str, args: Any, kwargs: Any, inputs: list[Tensor], result: Any, sources: Sources
    ) -> None:
        resized = RESIZED in sources
        if name in TO_PYTHON or resized and name in SHAPE_QUERIES and not torch.is_tensor(result):
            # Distributions validate their arguments and look at shapes, which feeds nothing.
            is_check = name == "__bool__" or name in SHAPE_QUERIES
            is_idle = name == "item" and internals.is_seeding_no_workers(__name__)
            if not (is_idle or is_check and internals.is_called_by_a_library(__name__)):
                self.escape(sources)
        elif name in WRITES or name[-1:] == "_" != name[-2:-1] or kwargs.get("out") is not None:
            targets = [kwargs["out"] if kwargs.get("out") is not None else (args or inputs)[0]]
            if name in ("resize_", "as_strided_"):
                sources |= {RESIZED}
            if name in BY_CALLBACK:
                self.touches.on_write(args[0])
            self.label_written(tensors_in(targets), sources)
        elif name == "broadcast_tensors" and not resized:
            for before, after in zip(inputs, result, strict=True):
                self.label(after, self.sources([before]), is_view=True)
        elif (resized := resized or self._resizes(name, args, kwargs)) or name not in BLIND:
            if not resized and (name in FIRST_ONLY or name in ALL_BUT_FIRST):
                sources = self.sources(inputs[:1] if name in FIRST_ONLY else inputs[1:])
            if resized:
                sources |= {RESIZED}
            self.label_results(result, inputs, sources)

    def label_results(self, result: Any, inputs: list[Tensor], sources: Sources) -> None:
        for output in tensors_in([result]):
            if id(output) not in map(id, inputs):
                memories = map(internals.memory_of, map(unwrapped, inputs))
                self.label(output, sources, internals.memory_of(unwrapped(output)) in memories)
            elif self.written:  # as by `relu(inplace=True)`
                self.label_written([output], sources)

    def _resizes(self, name: str, args: Any, kwargs: Any) -> bool:
        """Whether the shape of the result depends on a random value."""
        if name not in MAY_RESIZE:
            return False
        rest = [*args[1:], *(x for key, x in kwargs.items() if key not in ("input", "tensor"))]
        if name == "__getitem__":
            index = rest[0] if isinstance(rest[0], tuple) else rest
            masks = [x for x in tensors_in(index) if x.dtype == torch.bool]
            return bool(self.sources(masks + tensors_in(x for x in index if type(x) is slice)))
        if name in SIZED_BY_THE_REST:
            return bool(self.sources(tensors_in(rest)))
        return name in RESIZING or name in ("where", "one_hot") and not rest


class Operations(internals.OperationMode):
    """Sees every draw and write, and what TorchScript and backward passes compute."""

    def __init__(self, tracker: Tracker) -> None:
        super().__init__()
        self.tracker = tracker
        self.watcher: Watcher | None = None
        self.known_states: set[int] = set()  # of torch's stream
        self.generators: set[int] = set()  # those of torch whose draws were labelled

    @contextmanager
    def serving(self, watcher: Watcher, streams: Streams) -> Iterator[None]:
        """For a run in a sandbox. It does the watcher's work too, which spares a second mode."""
        with internals.unwatched():
            streams.search()  # an earlier run may have made one
            before, self.watcher = streams.marks(), watcher
            self.known_states.add(_torch_stream())
        with noticing_entropy() as entropy:
            yield
        with internals.unwatched():
            self.watcher = None
            self._check_stream()
            for key, mark in streams.marks().items():
                x = streams.private.get(key)
                is_seen = type(x) is torch.Generator and internals.identity_of(x) in self.generators
                if mark != before[key] and not is_seen:
                    self.tracker.moved.add(key)
            if entropy:
                self.tracker.moved.add(ENTROPY)

    def _check_stream(self) -> int:
        """Torch's stream is where a draw in sight or a seed left it, unless another thread drew."""
        if (state := _torch_stream()) not in self.known_states:
            seeded = torch.Generator().manual_seed(torch.initial_seed())
            self.tracker.drew_unseen |= (
                state != _torch_stream(seeded) and self.tracker.tripwires.are_set
            )
            self.known_states.add(state)
        return state

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        tracker, kwargs, operation = self.tracker, kwargs or {}, internals.operation(func)
        is_followed = tracker.follows_operations and not internals.is_unwatched()
        is_plain = not (operation.may_draw or operation.writes or operation.may_hide_writes)
        with internals.unwatched():
            if is_plain and not is_followed:
                return self._call(func, args, kwargs)
            inputs = tensors_in((args, tuple(kwargs.values())))
            inputs = [] if operation.name in BLIND else inputs
            sources = tracker.sources(inputs) if is_followed else NONE
            if is_random := operation.is_random(args, kwargs):
                sources, before = sources | {NOISE}, self._check_stream()
            written = written_by(operation, args, kwargs)
            result = self._call(func, args, kwargs)
            for x in written if torch.Tag.inplace_view not in func.tags else ():
                tracker.touches.on_write(x)
            if is_random:
                self._note_draw(before, (*args, *kwargs.values()))
            if not is_followed:
                tracker.written += written if not tracker.follows_operations else ()
            elif sources:
                sources |= tracker.unseen
                tracker.label_written(written, sources)
                if isinstance(result, int | float):
                    tracker.escape(sources)
                tracker.label_results(result, inputs, sources)
        return result

    def _call(self, func: Any, args: Any, kwargs: Any) -> Any:
        if self.watcher is None:
            return func(*args, **kwargs)
        return self.watcher.__torch_dispatch__(func, (), args, kwargs)

    def _note_draw(self, before: int, arguments: tuple[Any, ...]) -> None:
        self.tracker.draws += 1
        self.known_states.add(after := _torch_stream())
        if after != before:
            self.tracker.states[before] += 1
        self.generators |= {
            internals.identity_of(x) for x in arguments if type(x) is torch.Generator
        }


def _few(sources: Sources) -> Sources:
    if len(sources) <= MOST:
        return sources
    return frozenset(sorted(sources, key=lambda x: (x not in (RESIZED, NOISE, CURVED), x))[:MOST])


def _memory(tensor: Tensor) -> Any:
    return tensor.untyped_storage() if tensor.layout is torch.strided else tensor


def held_by(x: Any, seen: set[int]) -> Iterator[Tensor]:
    """The tensors inside a distribution, its base distributions and its transforms."""
    if isinstance(x, Tensor):
        yield x
    elif id(x) not in seen and not isinstance(x, torch.Size | bool | type):
        seen.add(id(x))
        parts = x if isinstance(x, list | tuple) else getattr(x, "__dict__", {}).values()
        for part in x.values() if isinstance(x, dict) else parts:
            yield from held_by(part, seen)


def _torch_stream(generator: torch.Generator = torch.default_generator) -> int:
    return hash(ctypes.string_at((state := generator.get_state()).data_ptr(), len(state)))
