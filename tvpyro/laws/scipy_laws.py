"""scipy's distributions behind torch's interface, so that one scorer serves both."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from pyro.distributions import constraints
from scipy import stats
from torch import Tensor
from torch import distributions as td

from . import stable
from .measures import NoDensityError

_real = constraints.real
_counts = constraints.nonnegative_integer
# The attributes that rebuild each multivariate law, and its support.
MULTIVARIATE: dict[str, tuple[tuple[str, ...], Any]] = {
    "multivariate_t": (("loc", "shape", "df"), constraints.real_vector),
    "matrix_normal": (("mean", "rowcov", "colcov"), constraints.independent(_real, 2)),
    "matrix_t": (("mean", "row_spread", "col_spread", "df"), constraints.independent(_real, 2)),
    "wishart": (("df", "scale"), constraints.positive_definite),
    "invwishart": (("df", "scale"), constraints.positive_definite),
    "multinomial": (("n", "p"), constraints.independent(_counts, 1)),
    "multivariate_hypergeom": (("m", "n"), constraints.independent(_counts, 1)),
    "vonmises_fisher": (("mu", "kappa"), constraints.sphere),
}
NEW_STYLE = ("Normal", "Uniform", "Logistic", "Binomial", "Mixture")
NEW_STYLE_STEPS = ("truncate", "order_statistic", "abs", "exp", "log")


class ScipyLaw(td.Distribution):
    arg_constraints: dict[str, Any] = {}
    approximation = 0.0  # the error of its log-density, beyond rounding

    def __init__(
        self,
        draw: Callable[[tuple[int, ...], np.random.Generator], Any],
        log_density: Callable[[np.ndarray], Any],
        support: Any,
        shape: tuple[int, ...],
        shapes: Sequence[Any],
    ) -> None:
        self._draw, self._log_density, self._support = draw, log_density, support
        # Large shape parameters enter log-gamma terms that cancel.
        sizes = (np.abs(np.nan_to_num(x, posinf=0, neginf=0)).max(initial=0) for x in shapes)
        self.largest_shape = float(max(sizes, default=0))
        cut = len(shape) - support.event_dim
        super().__init__(torch.Size(shape[:cut]), torch.Size(shape[cut:]), validate_args=False)

    @property
    def support(self) -> Any:
        return self._support

    def sample(self, sample_shape: Any = ()) -> Tensor:
        random = np.random.default_rng(int(torch.randint(2**62, (), device="cpu")))
        draws = self._draw(tuple(sample_shape), random)
        return _tensor(draws).reshape(self._extended_shape(sample_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        shape = value.shape[: value.dim() - len(self.event_shape)]
        return _tensor(self._log_density(value.numpy())).reshape(shape)


def _tensor(x: Any) -> Tensor:
    return torch.from_numpy(np.array(x, dtype=np.float64))


class _Shifted(constraints.Constraint):
    """A count whose values need not be whole. scipy itself gives -inf off them."""

    is_discrete = True

    def check(self, value: Tensor) -> Tensor:
        return value.isfinite()


def _support(ends: Sequence[Any], is_discrete: bool) -> Any:
    if np.isnan(ends[0]).any() or np.isnan(ends[1]).any():
        raise NoDensityError("scipy finds its parameters invalid. Check their ranges.")
    return _Shifted() if is_discrete else constraints.interval(*map(_tensor, ends))


@functools.cache
def _as_shipped(name: str) -> Any:
    """An instance of its own, which no setting reaches. poisson_binom's class cannot make one."""
    family = getattr(stats, name)
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete) or name == "poisson_binom":
        return family
    return type(family)(**family._updated_ctor_param())


def _univariate(family: Any, shapes: list[Any], loc: Any, scale: Any) -> ScipyLaw:
    if isinstance(family, str):
        family = _as_shipped(family)
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        raise TypeError("Expected one of scipy's families.")
    is_discrete = isinstance(family, stats.rv_discrete)
    args = (*shapes, loc) if is_discrete else (*shapes, loc, scale)
    parsed = family._parse_args(*args)[0]  # poisson_binom's one argument has an axis of coins
    shape = np.broadcast_shapes(*map(np.shape, (*parsed, *args[len(shapes) :])))
    ends = family.support(*args)
    if type(family) is type(stats.vonmises) and np.isinf(ends[0]).all():
        if np.any(scale != 1):
            raise NoDensityError("scipy's vonmises has a density only with scale=1.")
        ends = -math.pi, math.pi  # its density is periodic, and its draws are wrapped
    density = family.logpmf if is_discrete else family.logpdf
    if is_stable := type(family) is type(stats.levy_stable):
        density = functools.partial(_stable, family.parameterization)
    law = ScipyLaw(
        lambda size, random: family.rvs(*args, size=size + shape, random_state=random),
        lambda x: density(x, *args),
        _support(ends, is_discrete),
        shape,
        shapes,
    )
    law.approximation = stable.ERROR * is_stable
    return law


def _stable(coordinates: str, *arguments: Any) -> np.ndarray:
    x, alpha, beta, loc, scale = map(_tensor, arguments)
    z = (x - loc) / scale
    if coordinates == "S1":
        z = z - beta * (math.pi / 2 * alpha).tan().where(alpha != 1, 2 / math.pi * scale.log())
    return (stable.log_density(z, alpha, beta) - scale.log()).numpy()


def _multivariate(name: str, *args: Any) -> ScipyLaw:
    support = MULTIVARIATE[name][1]
    d = getattr(stats, name)(*(x.item() if np.ndim(x) == 0 else x for x in args))
    shape = np.shape(d.rvs(size=2, random_state=0))[1:]
    shape = (1,) * (support.event_dim - len(shape)) + shape  # scipy squeezes

    def draw(size: tuple[int, ...], random: np.random.Generator) -> Any:
        batch = shape[: -support.event_dim]
        return d.rvs(size=size + batch if batch else math.prod(size), random_state=random)

    def log_density(x: np.ndarray) -> Any:
        if support.is_discrete:
            return np.where((x == x.round()).all(-1), d.logpmf(x.astype(int)), -math.inf)
        return d.logpdf(np.moveaxis(x, 0, -1) if "wishart" in name else x)

    counted = args if support.is_discrete else [x for x in args if np.ndim(x) == 0]
    return ScipyLaw(
        draw,
        log_density,
        support,
        shape,
        counted,
    )


def _new_style(d: Any) -> ScipyLaw:
    is_discrete = any(cls.__name__ == "DiscreteDistribution" for cls in type(d).__mro__)
    ends = d.support()
    named = getattr(d, "_parameters", {})
    return ScipyLaw(
        lambda size, random: d.sample(size, rng=random),
        d.logpmf if is_discrete else d.logpdf,
        _support(ends, is_discrete),
        np.shape(ends[0]),
        [x for key, x in named.items() if key not in ("mu", "sigma", "loc", "scale", "lb", "ub")],
    )


MAKERS: dict[str, Callable[..., Any]] = {
    "scipy univariate": _univariate,
    "scipy multivariate": _multivariate,
    "scipy new-style": _new_style,
    "scipy histogram": lambda heights, edges: stats.rv_histogram((heights, edges), density=True),
    "scipy affine": lambda d, loc, scale: d * scale + loc,
    **{f"scipy {x}": getattr(stats, x) for x in NEW_STYLE + NEW_STYLE_STEPS if hasattr(stats, x)},
}
