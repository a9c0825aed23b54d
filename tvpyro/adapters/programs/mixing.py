"""Whether a program keeps its draws apart when a plate makes many at once.

Trying some batches would miss `if z.max() > 4`, so one run is followed through torch. If no draw
reaches Python there, every batch runs the same operations. Those may still use the size of the
batch or the order of its draws, as `len(z)` and `cumsum` do, so each batch is also run shuffled.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping
from typing import Any

import pyro
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from ...core import internals
from ...laws.computation import tensors_in
from . import messages
from .dependence import RESIZED, Sources, Tracker
from .images import runs_only_library_code
from .sandbox import Sandbox
from .scorer import Replay, Scorer
from .sharing import telling_count, watching_noise

DRAWN, MIXED = "drawn", "mixed"


def mixes_draws(
    box: Sandbox, given: Mapping[str, Tensor], depth: int, sizes: Iterable[int]
) -> bool:
    """`depth` is the number of batch dimensions that the program itself uses, and `sizes` are
    those of its sites."""
    with (tracker := DrawAxis(sizes)):
        box.run(run := _Drawing(box, tracker, given, depth))
    return run.is_mixed or bool(tracker.escaped)


def shuffled(count: int) -> Tensor:
    """Every row of a batch, in another order, and some twice so that its size differs too."""
    generator = torch.Generator().manual_seed(count)
    return torch.randperm(count + count // 8 + 1, generator=generator, device="cpu") % count


def gives_the_same_laws(run: Scorer, rows: Tensor) -> bool:
    """Whether these rows of a batch are seen to get the parameters that they got in `run`.

    That is far cheaper than scoring them again, which is needed only if it is not so.
    """

    def is_same(x: Tensor, y: Tensor) -> bool:
        if x.shape != y.shape:
            if x.shape != (run.count, *y.shape[1:]) or y.shape[:1] != rows.shape:
                return False
            x, y = (x[0], y[0]) if x.stride(0) == y.stride(0) == 0 else (x[rows], y)
        return torch.equal(x, y) or torch.allclose(x, y, 1e-13, 0)

    if any(x is None for x in run.parameters.values()):
        return False
    again = Replay(run, rows).run_under_plate(len(rows), run.depth - 1).parameters
    return again.keys() == run.parameters.keys() and all(
        old is not None and new is not None and len(old) == len(new) and all(map(is_same, old, new))
        for old, new in zip(run.parameters.values(), again.values(), strict=True)
    )


class DrawAxis(Tracker):
    """Marks as MIXED what is computed from the draws, and has no entry for each."""

    def __init__(self, sizes: Iterable[int]) -> None:
        super().__init__()
        self.count = telling_count(sizes)

    def label_results(self, result: Any, inputs: list[Tensor], sources: Sources) -> None:
        for output in tensors_in([result]):
            is_lost = sources and (RESIZED in sources or output.numel() % self.count)
            super().label_results(output, inputs, sources | {MIXED} if is_lost else sources)

    def _resizes(self, name: str, args: Any, kwargs: Any) -> bool:
        is_fixed = name == "repeat_interleave" and len(tensors_in(args)) == 1 < len(args)
        return not is_fixed and super()._resizes(name, args, kwargs)


class BatchRun(Messenger):
    def __init__(self, tracker: DrawAxis, depth: int) -> None:
        super().__init__()
        self.tracker, self.is_mixed = tracker, False
        with internals.unwatched():
            self.plate = pyro.plate("tvpyro draws", tracker.count, dim=-depth - 1)

    def __enter__(self) -> BatchRun:
        super().__enter__()
        self.plate.__enter__()
        return self

    def __exit__(self, *error: Any) -> None:
        self.plate.__exit__(*error)
        super().__exit__(*error)


class _Drawing(BatchRun):
    def __init__(
        self, box: Sandbox, tracker: DrawAxis, given: Mapping[str, Tensor], depth: int
    ) -> None:
        super().__init__(tracker, depth)
        self.streams, self.given = box.streams, given

    def _pyro_sample(self, msg: Any) -> None:
        if msg["is_observed"] or not messages.is_variable(msg):
            return
        with internals.unwatched():
            if msg["name"] in self.given:
                messages.fix(msg, self.given[msg["name"]])
                if msg["value"].is_floating_point():
                    msg["value"] = msg["value"].to(msg["fn"].sample().dtype)
                return
            if not messages.is_point(msg["fn"]):
                self.is_mixed |= MIXED in self.tracker.reaching(msg["fn"], msg["mask"])
            msg["value"], msg["done"] = self._draw(msg).clone(), True
            self.tracker.label(msg["value"], frozenset({DRAWN}))

    def _draw(self, msg: Any) -> Tensor:
        """A sampler of the user's own may be right only for the shape that a plain run gives it."""
        sample = functools.partial(msg["fn"], *msg["args"], **msg["kwargs"])
        if runs_only_library_code(msg["fn"]):
            return sample()
        with watching_noise(self.tracker.count, self.streams) as noise:
            value = sample()
        self.is_mixed |= noise.may_be_shared
        return value
