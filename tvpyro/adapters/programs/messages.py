"""Reading Pyro's sample messages."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from typing import Any

import pyro.distributions as pd
import torch
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ..._errors import check_cells, listing
from ..._site import Site
from ..computation import as_bytes
from ..dispatch import read_site


def is_variable(msg: Any) -> bool:
    """Plates, `pyro.factor` and `pyro.deterministic` all appear as sample sites."""
    is_factor = isinstance(msg["fn"], pd.Unit)
    return not (site_is_subsample(msg) or is_factor or msg["infer"].get("_deterministic"))


def sample_shape(msg: Any) -> tuple[int, ...]:
    return tuple(msg["args"][0] if msg["args"] else msg["kwargs"].get("sample_shape", ()))


def value_shape(msg: Any) -> tuple[int, ...]:
    return (*sample_shape(msg), *msg["fn"].batch_shape, *msg["fn"].event_shape)


def law_of(msg: Any) -> Site:
    """The site's distribution, at the shape of its value and with its mask."""
    site = read_site(msg["fn"])
    batch = sample_shape(msg) + site.batch_shape
    if msg["is_observed"]:
        observed = tuple(torch.as_tensor(msg["value"]).shape)
        batch = torch.broadcast_shapes(
            batch, observed[: len(observed) - len(msg["fn"].event_shape)]
        )
    site = site.expand((*batch, *site.shape[len(site.batch_shape) :]))
    check_cells(site.cells)
    return site.masked(msg["mask"])


def given_values(given: Mapping[str, Any] | None) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(
            f"given must be a dict of site names to values, not {type(given).__name__}."
        )
    return dict(given or {})


def fix(msg: Any, value: Any) -> Tensor:
    """Give the site a copy of the user's value, at the site's own shape."""
    if not isinstance(value, Tensor):
        like = msg["fn"].sample()
        exact = torch.tensor(value, dtype=torch.float64)
        value = exact.to(like)
        if not like.is_floating_point() and (value.cpu() != exact).any():
            raise ValueError(f"given[{msg['name']!r}] must hold whole numbers.")
    try:
        value = value.detach().expand(value_shape(msg)).clone()
    except RuntimeError:
        raise ValueError(
            f"given[{msg['name']!r}] has shape {list(value.shape)}, but the site has shape "
            f"{list(value_shape(msg))}."
        ) from None
    msg["value"], msg["done"] = value, True
    return value.clone()  # the program may write to its own


def digests(values: Mapping[str, Tensor]) -> tuple[tuple[str, str], ...]:
    """Equal for equal numbers, whatever their dtype, device or broadcasting."""
    hashes = {str(name): hashlib.sha256(as_bytes(x)).hexdigest()[:32] for name, x in values.items()}
    return tuple(sorted(hashes.items()))


def check_given(given: Mapping[str, Any], latent: Mapping[str, Any]) -> None:
    if unknown := [name for name in given if name not in latent]:
        raise ValueError(
            f"given names {listing(unknown)}, but the program's latent sites are {listing(latent)}."
        )
