"""Two programs that are evidently no model and guide, as when they are swapped."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from pyro.infer.autoguide import AutoGuide
from pyro.poutine.guide import GuideMessenger
from pyro.poutine.messenger import Messenger
from torch.distributions import Distribution

from ...adapters.programs import messages
from ...adapters.programs.frozen import FrozenProgram
from ...adapters.programs.sandbox import sandbox
from ...core.errors import listing
from ...products.product import Product

SWAPPED = "The model and the guide look swapped: {}. Call tv_to_posterior(model, guide, args)."


def check_kinds(model: Callable[..., Any], guide: Callable[..., Any]) -> None:
    if isinstance(model, AutoGuide | GuideMessenger):
        raise ValueError(SWAPPED.format(f"the model is of the class {type(model).__name__}"))
    if isinstance(guide, Product | FrozenProgram):
        raise TypeError(
            "Pass the guide itself, as for SVI, and not its snapshot or frozen copy. To check an "
            "earlier fit, pass its saved parameters as params=."
        )
    if isinstance(guide, Distribution):
        raise TypeError(
            f"The guide is a {type(guide).__name__}, and must be a program that names its site, "
            "such as lambda *args: pyro.sample('z', distribution)."
        )


def check_arguments(
    error: TypeError, args: Sequence[Any], kwargs: Mapping[str, Any] | None
) -> None:
    if not args and not kwargs and re.search(r"missing \d+ required .*argument", str(error)):
        raise TypeError(
            f"{error}. Pass what you give to svi.step, as in "
            "tv_to_posterior(model, guide, args=(data,))."
        ) from error


def check_sites(
    model: Callable[..., Any],
    guide: Callable[..., Any],
    args: Sequence[Any],
    kwargs: Mapping[str, Any] | None,
) -> None:
    """Both may observe, as when a model stands for its own prior."""
    p, q = _sites(model, args, kwargs), _sites(guide, args, kwargs)
    if p is None or q is None:
        return
    if q.observed and not p.observed:
        cause = f"the guide observes {listing(q.observed, 3)}, and the model observes nothing"
        raise ValueError(SWAPPED.format(cause)) from None
    if p.latent and not q.latent:
        raise ValueError(
            f"The guide samples nothing, so it lacks the model's latent {listing(p.latent)}. "
            "Sample at least one site in the guide."
        ) from None


def is_data(msg: Any) -> bool:
    return messages.is_weight(msg) or bool(msg["is_observed"]) and messages.is_variable(msg)


class _Sites(Messenger):
    def __init__(self) -> None:
        super().__init__()
        self.observed: list[str] = []
        self.latent: list[str] = []

    def _pyro_sample(self, msg: Any) -> None:
        if is_data(msg):
            self.observed.append(msg["name"])
        elif messages.is_variable(msg):
            self.latent.append(msg["name"])


def _sites(
    fn: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any] | None
) -> _Sites | None:
    """None if the program does not run."""
    with suppress(Exception), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with sandbox(fn, args, kwargs) as box:
            box.run(found := _Sites())
        return found
    return None
