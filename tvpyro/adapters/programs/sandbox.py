"""Run a Pyro program, any number of times, without leaving a trace on the user's state."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

import torch
from pyro.infer import TracePosterior
from pyro.poutine.messenger import Messenger
from torch import nn

from ...core import internals
from ...core.borrowing import GLOBAL_STATE
from ...core.errors import LimitError, listing, subject, warn
from ...laws.measures import NoDensityError
from .dependence import Operations, held_by
from .holdings import refill
from .hooks import module_hooks, statement_hooks
from .images import runs_only_library_code
from .keeper import Keeper
from .neighbours import Neighbours
from .parameters import Parameters
from .review import review
from .saved_params import read_params
from .streams import Streams
from .watcher import Watcher

MAY_ATTEND = (
    *(nn.MultiheadAttention, nn.TransformerEncoderLayer, nn.TransformerEncoder),
    torch.jit.ScriptModule,
)
_live_parameters: ContextVar[dict[Any, str]] = ContextVar("live_parameters")
_minibatches: ContextVar[dict[str, int]] = ContextVar("minibatches")


class Sandbox(Messenger):
    def __init__(self, call: Callable[[], Any], parameters: Parameters, streams: Streams) -> None:
        super().__init__()
        self.call, self.parameters, self.streams = call, parameters, streams
        self.watcher = Watcher(parameters.keeper, parameters.leftovers)
        self.is_watched = True  # for what it reads, in one run. Writes are seen in every run
        self.enlarged: dict[str, int] = {}  # subsampled plates, with the size of a minibatch
        self.enlarges = True
        self.validates = False  # a `Scorer` first tries its run with distributions' checks on
        self.reached: dict[str, int] = {}  # the last step of each enlarged loop that had a site
        self.notes: dict[str, None] = {}  # warnings, for when the sandbox has closed
        self.rewind: Callable[[], None] = lambda: None  # puts back what the last run advanced
        self.on_pick: Callable[[Any], None] | None = None  # is shown subsamples and initial values

    @property
    def takes_gradients(self) -> bool:
        """Without them attention takes a fast path, where masks mean other things than in SVI."""
        kinds = self.streams.kinds.union(map(type, self.parameters.modules.values()))
        return any(issubclass(x, MAY_ATTEND) for x in kinds)

    def run(self, handler: Messenger) -> None:
        GLOBAL_STATE.safe_point()
        self.rewind()
        self.watcher.put_back_data()
        internals.forget_derived_weights()
        watching: Any = self.watcher
        is_strict = self.is_watched
        if isinstance(mode := internals.innermost_mode(), Operations):  # a tracker is open
            watching, is_strict = mode.serving(self.watcher, self.streams), True
        respite = nullcontext() if is_strict else _Respite(self.watcher)
        gradients = torch.enable_grad() if self.takes_gradients else nullcontext()
        self.watcher.is_running, self.watcher.counts_reads = True, self.is_watched
        try:
            with gradients, watching, self, handler, respite:
                self.call()
        except (RuntimeError, ValueError, IndexError, AssertionError) as error:
            self._explain(error)
            if not self.enlarged or isinstance(error, LimitError | MinibatchError | NoDensityError):
                raise
            raise MinibatchError(self.enlarged, f"it fails at full size ({error})") from error
        finally:
            self.is_watched = self.watcher.is_running = self.watcher.counts_reads = False
        if cut := [name for name, last in self.reached.items() if last <= self.enlarged[name]]:
            raise MinibatchError(cut, "its loop ends with the minibatch")
        with internals.unwatched():
            self.is_watched = self.parameters.after_run()

    def _explain(self, error: Exception) -> None:
        """Torch's errors that come from how the program is read, and not from the program."""
        if not isinstance(error, RuntimeError):
            return
        if (retyped := self.parameters.retyped) and "type" in str(error):
            dtype = next(iter(retyped.values()))
            raise TypeError(
                f"params holds {listing(retyped)} as {dtype}, which the program cannot use "
                f"({error}). Convert its networks and data with .to({dtype})."
            ) from error
        if "does not require grad" in str(error):
            raise TypeError(
                "The program takes a gradient, but it is read under torch.no_grad(). "
                "Pass torch.enable_grad()(program)."
            ) from error

    def _pyro_sample(self, msg: Any) -> None:
        GLOBAL_STATE.safe_point()
        self.parameters.asked.discard(msg["name"])  # `poutine.lift` makes a site of a parameter
        if self.is_watched and msg["is_observed"]:  # nothing is drawn, so its law may lie unused
            self.watcher.count(held_by(msg["fn"], set()))
        for frame in msg["cond_indep_stack"]:
            if frame.full_size not in (None, frame.size):
                raise MinibatchError([frame.name], "the plate was made outside the program")
            if not frame.vectorized and self.enlarged.get(frame.name, frame.size) < frame.size:
                self.reached[frame.name] = max(frame.counter, self.reached.get(frame.name, 0))

    def at_full_size(self, name: str, size: Any, count: Any, indices: Any) -> None:
        """Vet a plate that is about to lose its subsample."""
        if indices is not None and not torch.equal(
            torch.as_tensor(indices, device="cpu"), torch.arange(size, device="cpu")
        ):
            if len(indices) in (1, size):  # data cut to these indices would fit, and be misplaced
                raise MinibatchError([name], "its data may be cut or reordered to match subsample=")
            self.enlarged[name] = len(indices)
        elif count is not None and count < size:
            self.enlarged[name] = count


class _Respite(Messenger):
    """Lets the handlers outside it draw from and score a standard distribution at full speed."""

    def __init__(self, watcher: Watcher) -> None:
        super().__init__()
        self.watcher = watcher

    def _process_message(self, msg: Any) -> None:
        if msg["type"] == "sample" and runs_only_library_code(msg["fn"]):
            self.watcher.lift()

    def _postprocess_message(self, msg: Any) -> None:
        self.watcher.lower()

    def __exit__(self, *error: Any) -> None:
        self.watcher.lower()
        super().__exit__(*error)


class MinibatchError(ValueError):
    def __init__(self, plates: Any, cause: str) -> None:
        super().__init__(
            f"The plate {subject(plates)} is subsampled, and a minibatch would understate the "
            f"distance, but {cause}. Pass all the data without subsampling, to a guide that has "
            "parameters for every row. Index them with what the plate gives: with pyro.plate(...) "
            "as rows."
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return ValueError, self.args  # a pickle, as from a worker process, cannot call __init__


@contextmanager
def sandbox(
    fn: Callable[..., Any],
    args: Sequence[Any],
    kwargs: Mapping[str, Any] | None,
    params: Any = None,
    lists_reads: bool = True,
) -> Iterator[Sandbox]:
    """Isolates the param store, modules, random streams and enclosing handlers.

    Without `lists_reads`, `watcher.read` is filled only if a warning may rest on it.
    """
    if not callable(fn) or isinstance(fn, TracePosterior):  # SVI is one
        raise TypeError(f"Expected a Pyro model or guide, not a {type(fn).__name__}.")
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, not a {type(args).__name__}. Write args=(data,).")
    args, kwargs = tuple(args), dict(kwargs or {})
    with _isolated(lambda: fn(*args, **kwargs), params) as box:
        parameters = box.parameters
        box.is_watched = lists_reads or params is not None or _live_parameters.get(None) is not None
        parameters.keeper.keep_owners(fn)
        box.streams.search()
        parameters.keeper.keep_containers(box.streams.modules)
        with _hooked(box):
            yield box
        notes = [*review(parameters, read := box.watcher.read.values()), *box.notes]
        if any(isinstance(x, Iterator) for x in (*args, *kwargs.values())):
            notes.append(
                "An argument is an iterator, and the program is run several times, so it is used "
                "up and the runs may differ. Pass a list, or the data itself."
            )
        _minibatches.get({}).update(box.enlarged)
        if params is None:
            _live_parameters.get({}).update(parameters.fitted(read))
    for note in notes:
        warn(note)


@contextmanager
def reopened(call: Callable[[], Any]) -> Iterator[Sandbox]:
    """For a program that has been watched and reviewed in a sandbox before."""
    with _isolated(call, None) as box:
        box.is_watched = False
        with _hooked(box):
            yield box


@contextmanager
def _isolated(call: Callable[[], Any], params: Any) -> Iterator[Sandbox]:
    with GLOBAL_STATE, ExitStack() as plain, ExitStack() as undo:
        # Tensors made in inference mode could not be trained afterwards.
        undo.enter_context(torch.inference_mode(False))
        undo.enter_context(torch.no_grad())
        undo.enter_context(internals.uncompiled())
        undo.callback(internals.forget_derived_weights)
        saved = None if params is None else read_params(params)
        for stack in internals.handler_stacks():
            undo.callback(refill, stack, list(stack))
            stack.clear()
        streams = Streams(call, undo, neighbours := Neighbours())
        try:
            with internals.as_plain_tensors():  # a store may hold a subclass, as of a baseline
                parameters = Parameters(saved, Keeper(undo, neighbours))
            yield Sandbox(call, parameters, streams)
        finally:
            GLOBAL_STATE.start_undoing()
            plain.enter_context(internals.as_plain_tensors())


def _hooked(box: Sandbox) -> internals.Hooks:
    reads = box.watcher.read_hooks() if box.is_watched else ()
    return internals.Hooks(*module_hooks(box), *statement_hooks(box), *box.watcher.hooks(), *reads)


def live_parameters() -> AbstractContextManager[dict[Any, str]]:
    """Collects what is `fitted` of all that programs compute with in the block."""
    return _collecting(_live_parameters)


def subsampled_plates() -> AbstractContextManager[dict[str, int]]:
    """Collects those of the programs that are read in the block, with the size of a minibatch."""
    return _collecting(_minibatches)


@contextmanager
def _collecting(found: ContextVar[dict[Any, Any]]) -> Iterator[dict[Any, Any]]:
    token = found.set({})
    try:
        yield found.get()
    finally:
        found.reset(token)
