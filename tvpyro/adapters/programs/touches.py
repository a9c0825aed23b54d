"""Whether a program may have changed a draw, even though none of those that were tried differs.

`z.clamp_(min=1)` leaves most draws alone, and so does an autoguide that sorts its latent.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Container, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from torch import Tensor
from torch import distributions as td

from ...core import internals
from ...core.internals import memory_behind
from ...laws.measures import flattened

TOUCHED = (
    "The program works on the value of {} after drawing it: in place, in a handler, or in an "
    "autoguide's own method. That changed none of the few draws that were tried. If it changes "
    "others, the site does not follow the distribution that was read. Leave the draw as it is, and "
    "compute a new tensor from it, as in y = z.clamp(min=1)."
)


class Touches:
    """For one tracked run. It holds each tensor, so that no other can take its memory."""

    def __init__(self) -> None:
        self._guarded: dict[int, tuple[Tensor, list[str]]] = {}
        self._inputs: dict[int, tuple[Any, Any, type | None]] = {}  # see `on_image`
        self._sites: list[tuple[list[str], Any, Tensor]] = []
        self._names: list[str] = []

    @contextmanager
    def following_transforms(self) -> Iterator[None]:
        def call(original: Any, step: td.Transform, x: Tensor) -> Tensor:
            y = original(step, x)
            if isinstance(x, Tensor) and isinstance(y, Tensor):
                self.on_image(x, y, type(step))
            return y

        with ExitStack() as hooks:
            for method in "__call__", internals.INVERSE_CALL:
                hooks.enter_context(internals.intercepted(td.Transform, method, call))
            yield

    def guard(self, names: list[str], value: Any) -> None:
        if isinstance(value, Tensor) and value.numel():
            self._guarded.setdefault(memory_behind(value), (value, []))[1].extend(names)

    def expect(self, names: list[str], msg: Any, value: Any) -> None:
        """The sample statement should return `value`, and nothing should write to it."""
        self.guard(names, value)
        if isinstance(value, Tensor) and value.numel():
            self._sites.append((names, msg, value.detach()))  # which `.data = ...` leaves behind

    def expect_image(self, name: str, msg: Any, latent: Tensor, bijection: td.Transform) -> None:
        """And that should be a view of `latent`, but for copies and the steps of `bijection`."""
        x = msg["fn"].sample() if msg["value"] is None else msg["value"]
        self.expect([name], msg, x)
        steps = (
            step.inv if internals.is_inverse(step) else step for step in flattened([bijection])
        )
        if x.numel() and not self._comes_from(x, latent, set(map(type, steps))):
            self._names.append(name)

    def on_image(self, x: Tensor, y: Tensor, step: type | None = None) -> None:
        """Without a `step`, `y` is a copy."""
        if memory_behind(x) != memory_behind(y):
            self._inputs.setdefault(memory_behind(y), (x, y, step))

    def on_write(self, tensor: Tensor) -> None:
        self._inputs.pop(memory := memory_behind(tensor), None)
        if found := self._guarded.get(memory):
            self._names += found[1]

    def _comes_from(self, x: Any, source: Tensor, steps: Collection[type] = ()) -> bool:
        seen = set()  # a cached inverse leads back
        while isinstance(x, Tensor) and (memory := memory_behind(x)) not in seen:
            seen.add(memory)
            x, _, step = self._inputs.get(memory, (None, None, None))
            if step is not None and step not in steps:
                break
        return memory_behind(source) in seen

    def names(self, set_aside: Container[int]) -> list[str]:
        """The sandbox itself sets aside the memory of a draw that becomes a module's parameter."""
        sites = (
            names
            for names, msg, x in self._sites
            if not (self._comes_from(msg["value"], x) or memory_behind(x) in set_aside)
        )
        return list(dict.fromkeys(itertools.chain(self._names, *sites)))
