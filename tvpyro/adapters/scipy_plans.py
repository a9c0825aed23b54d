"""The plan of any scipy distribution: see `laws/plans.py`."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from scipy import stats

from ..laws.measures import NoDensityError
from ..laws.plans import Call, Kept, Plan
from ..laws.scipy_laws import MULTIVARIATE, NEW_STYLE
from .copying import plan_of
from .programs.reach import parts_of, reachable


def _array(x: Any) -> Plan:
    return plan_of(np.asarray(x))


def univariate(d: Any) -> Plan:
    family = d.dist
    shapes, loc, scale = family._parse_args(*d.args, **d.kwds)
    which: Plan = family.name
    if family.name == "poisson_binom":
        shapes = [np.stack(shapes, -1)]
    if type(family) is stats.rv_histogram:
        which = Call("scipy histogram", [_array(family._hpdf[1:-1]), _array(family._hbins)])
    elif not is_as_shipped(family):
        which = Kept(_twin(family))
    return Call("scipy univariate", [which, list(map(_array, shapes)), _array(loc), _array(scale)])


def is_as_shipped(family: Any) -> bool:
    """Whether its name says all about it. A user's own class may call itself anything."""
    listed = getattr(stats, family.name, None)
    is_alike = type(family) is type(listed) and (family.a, family.b) == (listed.a, listed.b)  # type: ignore[union-attr]
    return is_alike and not _settings(family)


def _settings(family: Any) -> list[str]:
    """What has been set over its class's own, as `levy_stable.parameterization` can be."""
    cls, shared = type(family), {"__doc__", "random_state"}
    own = {key: x for key, x in vars(family).items() if key not in shared and hasattr(cls, key)}
    return [key for key, x in own.items() if not np.array_equal(x, getattr(cls, key))]


def multivariate(d: Any) -> Plan:
    name = type(d).__name__.removesuffix("_frozen")
    if name not in MULTIVARIATE or not type(d).__module__.startswith("scipy."):
        raise TypeError(
            f"scipy {name} cannot be both drawn from and scored as one array. Use a torch or Pyro "
            "distribution, or add it with @tvpyro.as_product.register."
        )
    if name == "multivariate_t" and d.shape_info.rank < d.dim:
        raise NoDensityError("its shape is singular, so it has no density. Drop a coordinate.")
    arguments = [_array(getattr(d, key)) for key in MULTIVARIATE[name][0]]
    return Call("scipy multivariate", [name, *arguments])


def new_style(d: Any) -> Plan:
    return Call("scipy new-style", [_variable(d)])


def _variable(d: Any) -> Plan:
    name = type(d).__name__ if type(d).__module__.startswith("scipy.") else ""
    given = getattr(d, "_original_parameters", {})

    def arguments(*keys: str) -> dict[str, Plan]:
        return {key: _array(given[key]) for key in keys if key in given}

    if name == "Mixture":
        parts = [_variable(part) for part in d.components]
        return Call("scipy Mixture", [parts], {"weights": _array(d.weights)})
    if name.removeprefix("Standard") in NEW_STYLE:
        return Call(f"scipy {name.removeprefix('Standard')}", kwargs=arguments(*given))
    if name == "TruncatedDistribution":
        return Call("scipy truncate", [_variable(d._dist)], arguments("lb", "ub"))
    if name == "ShiftedScaledDistribution":
        return Call("scipy affine", [_variable(d._dist), _array(d.loc), _array(d.scale)])
    if name == "OrderStatisticDistribution":
        return Call("scipy order_statistic", [_variable(d._dist)], arguments("r", "n"))
    if name == "FoldedDistribution":
        return Call("scipy abs", [_variable(d._dist)])
    if name == "MonotonicTransformedDistribution" and d._g in (np.exp, np.log):
        return Call(f"scipy {d._g.__name__}", [_variable(d._dist)])
    return Kept(_twin(d))


def _twin(d: Any) -> Any:
    """`deepcopy` calls `stats.Normal.__new__` with no arguments, which makes a standard Normal."""
    normals = [
        x for x in reachable(d, parts_of, 2**12) if type(x) is getattr(stats, "Normal", None)
    ]
    memo = {id(x): object.__new__(type(x)) for x in normals}
    for x in normals:
        vars(memo[id(x)]).update(copy.deepcopy(vars(x), memo))
    return copy.deepcopy(d, memo)
