"""Objects of libraries that tvpyro does not import: pandas, which it reads, and JAX."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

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
    dtypes = x.dtypes.items() if x.ndim == 2 else [(getattr(x, "name", None), x.dtype)]
    for column, dtype in dtypes:
        if dtype.kind not in "biuf":
            raise TypeError(
                f"the column {column!r} holds {dtype}, not numbers. Move labels into the index "
                "with set_index, or keep the rest with select_dtypes('number')."
            )
    return x.to_numpy(float, na_value=np.nan)


def labels_in(x: Any) -> dict[str, Any]:
    """The axes of each pandas table in an input that has been read, by the place of its site."""
    if (pandas := sys.modules.get("pandas")) is None:
        return {}
    if isinstance(x, pandas.DataFrame):
        return {"": x.axes}
    if not isinstance(x, Mapping | list | tuple) or not x:
        return {}
    items = x.items() if isinstance(x, Mapping) else () if type(x[0]) is float else enumerate(x)
    found = {f"{key}.{k}": axes for key, part in items for k, axes in labels_in(part).items()}
    return {k.rstrip(".") * (len(x) > 1 or len(found) > 1): axes for k, axes in found.items()}


def check_labels(a: Any, b: Any, whose: str) -> None:
    """Tables are matched by position, so the same labels in another order would mislead."""
    for axis, x, y in zip(("index", "columns"), a, b, strict=True):
        if not x.equals(y):
            raise ValueError(
                f"{whose} differ in the labels of their {axis}, or in their order. Match two "
                "tables with q.reindex_like(p), or compare them by position with .to_numpy()."
            )
