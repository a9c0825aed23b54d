"""`from_samples`: a law that is known only by draws."""

from __future__ import annotations

import copy
from collections.abc import Collection, Mapping
from typing import Any, NoReturn

import numpy as np
import torch
from pyro.infer import MCMC
from torch import Tensor

from ..core.errors import check_cells, listing, site_label
from ..core.joint import Values
from ..core.threads import fork_safe
from .dispatch import adapt

FEWEST_DRAWS = 50


class Samples:
    """What `from_samples` returns. `.values` holds each site's draws, one chain after another."""

    def __init__(self, values: Values, chains: int, labels: dict[str, Any] | None = None) -> None:
        """`labels` are the columns of each site that came as a pandas table."""
        self.values, self.chains, self.labels = values, chains, labels or {}
        self.count = len(next(iter(values.values())))

    @property
    def sites(self) -> tuple[str, ...]:
        return tuple(self.values)

    def thinned(self, most: int) -> Samples:
        """Evenly spaced draws of each chain: about `most`, but never too few."""
        step = max(-(-self.count // max(most, 2 * FEWEST_DRAWS, 8 * self.chains)), 1)
        values = {k: x.unflatten(0, (self.chains, -1))[:, ::step] for k, x in self.values.items()}
        return Samples({name: x.flatten(0, 1) for name, x in values.items()}, self.chains)

    def shaped(self, shapes: Mapping[str, tuple[int, ...]], owner: str) -> dict[str, Tensor]:
        """The draws of these sites. `Predictive` pads with axes of length 1, which are dropped."""
        if missing := [name for name in shapes if name not in self.values]:
            raise ValueError(
                f"The samples lack {listing(missing)}, and hold {listing(self.values)}. Pass draws "
                f"of every site of {owner}."
            )
        for name, shape in shapes.items():
            if _squeezed(own := self.values[name].shape[1:]) != _squeezed(shape):
                raise ValueError(
                    f"{site_label(name)} has shape {list(shape)} in {owner}, but each of its "
                    f"{self.count:,} draws has shape {list(own)}. Put the draws along the first "
                    "axis alone, as mcmc.get_samples() does."
                )
        return {name: self.values[name].reshape(self.count, *x) for name, x in shapes.items()}

    @fork_safe
    def __deepcopy__(self, memo: dict[int, Any]) -> Samples:
        return Samples(*copy.deepcopy((self.values, self.chains, self.labels), memo))

    def __repr__(self) -> str:
        return f"Samples({self.count:,} draws of {listing(self.values)})"


@fork_safe
def from_samples(samples: Any) -> Samples:
    """Draws of a distribution, as an input to `compare` or as `samples=` of `tv_to_posterior`.

    Args:
        samples: A Pyro `MCMC` that has run, or a dict of arrays whose first axis is the draw. Keep
            a chain's draws in their order, which shows how many independent ones they are worth.

    Returns:
        A copy of the draws.

    Raises:
        ValueError: A site has fewer than 50 draws, not as many as another, or a nan.

    >>> tv.from_samples({"mu": torch.randn(1000), "theta": torch.randn(1000, 8)})
    Samples(1,000 draws of 'mu', 'theta')
    """
    if isinstance(samples, Samples):
        return samples
    chains = 1
    if isinstance(samples, MCMC):
        try:
            chains, samples = samples.num_chains, samples.get_samples()
        except AttributeError:
            raise ValueError("The MCMC has no draws yet. Call mcmc.run(...) first.") from None
    if not isinstance(samples, Mapping):
        raise TypeError(
            f"samples must be a Pyro MCMC or a dict of arrays, not {type(samples).__name__}. "
            "Name an array of draws, as in {'x': draws}."
        )
    if not samples:
        raise ValueError("The samples hold no site. Pass a dict such as {'x': draws}.")
    values = {name: _draws(name, x) for name, x in samples.items()}
    (first, x), *others = values.items()
    for name, y in others:
        if len(x) != len(y):
            raise ValueError(
                f"{site_label(first)} has {len(x):,} draws and {name!r} has {len(y):,}. Put the "
                "draws along the first axis of each."
            )
    labels = {name: list(x.columns) for name, x in samples.items() if hasattr(x, "columns")}
    return Samples(values, chains, labels)


def _draws(name: Any, given: Any) -> Tensor:
    label = site_label(name)
    try:
        x = given if isinstance(given, Tensor) else torch.from_numpy(np.array(given))
    except (TypeError, ValueError):
        x = None
    if x is None or x.is_complex() or not isinstance(name, str):
        raise TypeError(f"{label}: pass an array of real numbers, under a name that is a string.")
    if np.ma.is_masked(given):
        raise ValueError(f"{label} has masked entries. Leave those draws out, of every site.")
    if not x.dim() or len(x) < FEWEST_DRAWS:
        raise ValueError(
            f"{label} has shape {list(x.shape)}, which is too few draws. Pass at least "
            f"{FEWEST_DRAWS} along the first axis, with no axis of chains."
        )
    check_cells(x.numel())
    x = x.detach().to("cpu").to(torch.float64, copy=True)
    if not x.isfinite().all():
        draw, *index = (~x.isfinite()).nonzero()[0].tolist()
        raise ValueError(
            f"{label}: draw {draw}{f' at index {index}' * bool(index)} is "
            f"{x[(draw, *index)].item()}. Check whether the chain diverged."
        )
    return x


def _squeezed(shape: Collection[int]) -> list[int]:
    return [n for n in shape if n != 1]


@adapt.register(Samples)
def _no_density(samples: Samples) -> NoReturn:
    raise TypeError(
        "draws alone have no density, so they bound a distance only from below. Pass them to "
        "compare, or to tv_to_posterior(model, guide, args, samples=...)."
    )


@adapt.register(MCMC)
def _not_wrapped(mcmc: MCMC) -> NoReturn:
    raise TypeError("an MCMC is no distribution. Pass tvpyro.from_samples(mcmc) to compare.")
