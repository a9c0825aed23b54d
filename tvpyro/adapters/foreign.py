"""Objects of libraries that tvpyro does not import: pandas, which it reads, and JAX."""

from __future__ import annotations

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


def check_labels(p: Any, q: Any) -> None:
    """Tables are matched by position, so the same labels in another order would mislead."""
    if isinstance(p, dict) and isinstance(q, dict):
        for key in p.keys() & q.keys():
            check_labels(p[key], q[key])
    for axis in "index", "columns":
        a, b = getattr(p, axis, None), getattr(q, axis, None)
        if hasattr(a, "equals") and hasattr(b, "equals") and not a.equals(b):  # type: ignore[union-attr]
            raise ValueError(
                f"p and q differ in the labels of their {axis}, or in their order. Match them with "
                "q.reindex_like(p), or compare by position with q.to_numpy()."
            )
