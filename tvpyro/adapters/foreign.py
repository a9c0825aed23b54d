"""Objects of libraries that tvpyro does not import: pandas, which it reads, and JAX."""

from __future__ import annotations

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ..core.site import Site
from ..products.product import Product, sites_of
from .dispatch import read_site

_LABELS: WeakKeyDictionary[Site, Any] = WeakKeyDictionary()
JAX = (
    "{} belongs to NumPyro or JAX, and tvpyro reads torch, Pyro and scipy. Convert its arrays with "
    "torch.tensor(numpy.asarray(x)) and build the Pyro distribution of the same name; "
    "@tvpyro.as_product.register does that once for a whole class."
)


def converted(x: Any) -> Any:
    """What tvpyro reads in place of `x`, or None if `x` is of no such library."""
    homes = {cls.__module__.partition(".")[0] for cls in type(x).__mro__}
    if homes & {"jax", "jaxlib", "numpyro"}:
        raise TypeError(JAX.format(type(x).__name__))
    if "pandas" not in homes or not hasattr(x, "to_numpy"):
        return None
    if x.ndim == 1:
        raise ValueError(
            "a Series could be one die or several coins. Write x.to_frame().T for the die, and "
            "Bernoulli(torch.tensor(x.to_numpy())) for the coins. If it holds draws, pass "
            "tvpyro.from_samples({'x': x}) to compare."
        )
    for column, dtype in x.dtypes.items():
        if dtype.kind not in "biuf":
            raise TypeError(
                f"the column {column!r} holds {dtype}, not numbers. Move labels into the index "
                "with set_index, or keep the rest with select_dtypes('number')."
            )
    is_half = (x.dtypes == np.float16).all()  # whose rows miss 1 by more
    site = read_site(x.to_numpy(np.float16 if is_half else float, na_value=np.nan))
    _LABELS[site] = x.axes
    return site


def labels_in(side: Any) -> dict[str, Any]:
    """The axes of each site that came from a pandas table. A lone site matches one of any name."""
    sites = sites_of(side) if _LABELS and isinstance(side, Product) else {}
    return {name * (len(sites) > 1): _LABELS[x] for name, x in sites.items() if x in _LABELS}


def check_labels(a: Any, b: Any, whose: str) -> None:
    """Tables are matched by position, so the same labels in another order would mislead."""
    for axis, x, y in zip(("index", "columns"), a, b, strict=True):
        if not x.equals(y):
            raise ValueError(
                f"{whose} differ in the labels of their {axis}, or in their order. Match two "
                "tables with q.reindex_like(p), or compare them by position with .to_numpy()."
            )
