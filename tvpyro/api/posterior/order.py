"""A model and a guide that were passed in each other's place."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from pyro.infer.autoguide import AutoGuide
from pyro.poutine.guide import GuideMessenger
from pyro.poutine.messenger import Messenger

from ...adapters.programs import messages
from ...adapters.programs.sandbox import sandbox
from ...core.errors import listing

SWAPPED = "The model and the guide look swapped: {}. Call tv_to_posterior(model, guide, args)."


def check_is_no_autoguide(model: Callable[..., Any]) -> None:
    if isinstance(model, AutoGuide | GuideMessenger):
        raise ValueError(SWAPPED.format(f"the model is of the class {type(model).__name__}"))


def check_who_observes(
    model: Callable[..., Any],
    guide: Callable[..., Any],
    args: Sequence[Any],
    kwargs: Mapping[str, Any] | None,
) -> None:
    """Both may observe, as when a model stands for its own prior."""
    if (names := _observed(guide, args, kwargs)) and _observed(model, args, kwargs) == []:
        cause = f"the guide observes {listing(names, 3)}, and the model observes nothing"
        raise ValueError(SWAPPED.format(cause)) from None


def is_data(msg: Any) -> bool:
    return messages.is_weight(msg) or bool(msg["is_observed"]) and messages.is_variable(msg)


class _Observations(Messenger):
    def __init__(self) -> None:
        super().__init__()
        self.names: list[str] = []

    def _pyro_sample(self, msg: Any) -> None:
        if is_data(msg):
            self.names.append(msg["name"])


def _observed(
    fn: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any] | None
) -> list[str] | None:
    """None if the program does not run."""
    with suppress(Exception), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with sandbox(fn, args, kwargs) as box:
            box.run(found := _Observations())
        return found.names
    return None
