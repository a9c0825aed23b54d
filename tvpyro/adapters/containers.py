"""Probability tables, and lists and dicts of anything readable."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.caveats import Caveats, joined
from ..core.errors import blaming, check_cells, site_label
from ..core.family import Range
from ..core.site import Site, compact, copy64
from ..products.product import Product, caveats_of, product_of, sites_of
from .dispatch import adapt, read


@adapt.register(Tensor)
@adapt.register(np.ndarray)
def _table(x: Tensor | np.ndarray) -> Site:
    if x.ndim < 2:
        raise ValueError(
            f"a {x.ndim}-D array is ambiguous: [0.2, 0.8] could be one die or two coins. Write "
            "[[0.2, 0.8]] or Categorical(probs=x) for the die, Bernoulli(probs=x) for the coins. "
            "If it holds draws, pass tvpyro.from_samples({'x': x}) to compare."
        )
    return _rows(x)


def _rows(x: Tensor | np.ndarray) -> Site:
    tensor = x if isinstance(x, Tensor) else _from_numpy(x)
    if tensor.shape[-1] == 0:
        raise ValueError("a table needs at least one class along its last axis.")
    probs = copy64(tensor)
    _check_sums(probs, tensor.dtype)
    shape = tuple(probs.shape[:-1])
    return Site("table", "table", shape, {"probs": probs}, event_dims=min(len(shape), 1))


def _from_numpy(array: np.ndarray) -> Tensor:
    check_cells(array.size)
    if array.dtype.kind not in "biuf" or np.ma.is_masked(array):
        raise TypeError(f"a table must hold plain real numbers, not this {array.dtype} array.")
    if array.dtype.itemsize > 8 and (array.astype(float) != array).any():
        raise TypeError("a table's entries must fit in float64. Round them with x.astype(float).")
    dtype = array.dtype.char if array.dtype.char in "ef" else "d"  # float16 and 32 stay as they are
    return torch.from_numpy(np.require(array, dtype, ["C", "W"]))


def _check_sums(probs: Tensor, dtype: torch.dtype) -> None:
    """Rows may miss 1 by the rounding of their dtype, or of float32 if they were upcast."""
    unit = max(torch.finfo(dtype).eps if dtype.is_floating_point else 0, 2**-23)
    tolerance = 2 * unit + 2**-23 * (8 + probs.shape[-1] ** 0.5)
    sums = probs @ probs.new_ones(probs.shape[-1])  # quicker than a sum along a short axis
    if Range(1 - tolerance, 1 + tolerance, "1").holds(sums):
        return
    wrong = (sums - 1).abs() > tolerance
    if wrong.any() and compact(probs).min() >= 0:  # a negative entry gets its own error later
        index = wrong.nonzero()[0].tolist()
        raise ValueError(
            f"the row at index {index} sums to {sums[tuple(index)].item():.9g}, not 1. "
            "Normalise an array of counts or weights with x / x.sum(-1, keepdims=True), or of "
            "logits with torch.softmax(x, -1)."
        )


@adapt.register(list)
@adapt.register(tuple)
def _sequence(items: Sequence[Any]) -> Site | Product:
    if not items:
        raise ValueError("the list is empty. Pass at least one distribution or row.")
    if _is_numeric(items):
        try:
            array = np.array(items, dtype=np.float64)  # torch.as_tensor would round to float32
        except ValueError:
            pass  # the rows differ in length, so each becomes a site
        else:
            return _table(array)
    return _named({str(position): item for position, item in enumerate(items)}, rows_allowed=True)


def _is_numeric(x: Any) -> bool:
    if isinstance(x, list | tuple):
        return all(type(item) is float or _is_numeric(item) for item in x)
    return isinstance(x, Real)


def _is_scalar(x: Any) -> bool:
    return isinstance(x, Real) or isinstance(x, Tensor | np.ndarray) and x.ndim == 0


def _row_or_anything(item: Any) -> Site | Product:
    """Inside a list, a 1-D array is a row of the table that the list stands for."""
    if isinstance(item, list | tuple) and item and all(map(_is_scalar, item)):
        item = np.array([x.item() if isinstance(x, Tensor) else x for x in item], np.float64)
    if isinstance(item, Tensor | np.ndarray) and item.ndim == 1:
        return _rows(item)
    return read(item)


@adapt.register(Mapping)
def _named(items: Mapping[Any, Any], rows_allowed: bool = False) -> Product:
    if not items:
        raise ValueError("the dict is empty. Pass at least one named distribution.")
    sites: dict[str, Site] = {}
    caveats: dict[str, Caveats] = {}
    for key, item in items.items():
        if not isinstance(key, str):
            raise TypeError(f"site names must be strings. Write {str(key)!r} for {key!r}.")
        with blaming(site_label(key)):
            part = _row_or_anything(item) if rows_allowed else read(item)
        inner = {"": part} if isinstance(part, Site) else sites_of(part)
        caveats[key] = Caveats() if isinstance(part, Site) else caveats_of(part)
        for name, site in inner.items():
            full = key if len(inner) == 1 else f"{key}.{name}"
            if full in sites:
                raise ValueError(f"two sites are both called {full!r}. Rename one.")
            sites[full] = site if site.link is None else replace(site, link=f"{key!r}{site.link}")
    return product_of(sites, joined(caveats))
