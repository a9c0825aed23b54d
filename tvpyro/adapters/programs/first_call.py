"""A program may advance its own state, as a warm-up does. Its law is that of its next call."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor

from ...core import internals
from ...core.errors import NotProductError, listing
from . import messages
from .bookmark import Bookmark
from .recorder import Recorder
from .sandbox import Sandbox
from .surroundings import Surroundings

UNREPEATED = (
    "The program's first run differs from its later ones at {}, and what it changed could not be "
    "put back. If its first call sets it up, call it once beforehand. If it uses up an iterator or "
    "counts its calls, pass the batch or the step as an argument."
)


class Call(Recorder):
    """A plain run, and the log-probability of each latent site. With `first`, at its values."""

    def __init__(self, box: Sandbox, given: dict[str, Any], first: Call | None = None) -> None:
        super().__init__(box, (), given)
        self.starts: dict[str, Tensor] = first.starts if first else {}  # of torch's stream
        self.values: dict[str, Tensor] = first.values if first else {}
        self.terms: dict[str, Tensor] = {}

    def _pyro_sample(self, msg: Any) -> None:
        with internals.unwatched():  # a flow scores its own draw more exactly than another's
            torch.set_rng_state(self.starts.setdefault(msg["name"], torch.get_rng_state()))
        super()._pyro_sample(msg)

    def _pyro_post_sample(self, msg: Any) -> None:
        if messages.is_variable(msg) and not msg["is_observed"]:
            # The survey says why a site cannot be scored.
            with suppress(Exception), self.box.watcher.not_counting():
                value = self.values.setdefault(msg["name"], msg["value"].clone())
                if value.shape == msg["value"].shape and not torch.equal(value, msg["value"]):
                    msg["value"] = value.clone()
                self.terms[msg["name"]] = msg["fn"].log_prob(msg["value"]).detach()

    def check_repeated(self, box: Sandbox) -> None:
        again = Call(box, self.given, self)
        again.run()
        a, b = self.terms, again.terms
        if changed := [name for name in a | b if not _is_close(a.get(name), b.get(name))]:
            raise ValueError(UNREPEATED.format(listing(changed)))


def first_call(box: Sandbox, given: dict[str, Any]) -> Call:
    """Later runs in the box start as this one did, but for what it set up, such as parameters."""

    def bookmark() -> Bookmark:
        owners = [*box.parameters.keeper.owners.values(), box.parameters.store]
        return Surroundings(box.call, owners).bookmark

    box.watcher.puts_back_copies = True
    before, first = bookmark(), Call(box, given)
    first.run()
    after = bookmark()
    Call(box, given, first).run()
    box.rewind = before.set_up_like(after).put_back
    return first


@contextmanager
def unadvanced(
    fn: Callable[..., Any],
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    *,
    always: bool = False,
) -> Iterator[None]:
    """A sandbox leaves globals and closures alone. Put them back if `fn` has yet to be frozen."""
    before = Surroundings(lambda: (fn, args, kwargs), ()).bookmark
    try:
        yield
    except NotProductError:
        always = True
        raise
    finally:
        if always:
            before.put_back()


def _is_close(a: Tensor | None, b: Tensor | None) -> bool:
    if a is None or b is None or a.shape != b.shape:
        return False
    return torch.allclose(a, b.to(a), 1e-5, 1e-5, equal_nan=True)
