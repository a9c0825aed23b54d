"""`compare_all`: every pair of several fits, and the odd one out."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..adapters.programs.views import Side
from ..adapters.sides import as_side, read_each
from ..core.caveats import notes
from ..core.errors import blaming, listing
from ..core.request import Device, Request
from ..core.threads import fork_safe
from ..engines import likelihood_ratio, solve
from ..products import labels
from ..products.labels import Align
from ..products.pair import Pair
from ..products.pair_batch import PairBatch
from ..products.product import Product, caveats_of, sites_of
from ..report import text
from ..report.summary import Matrix, is_saturated
from . import sites
from .comparison import Comparison, comparison
from .programs import measure, refuse_options

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BATCH_CELLS = 2**21  # of the pairs that are solved together
# How many times further than any two others an outlier is. Among few, chance gives large ratios.
APART = {3: 5.0, 4: 3.0}


@fork_safe
def compare_all(
    fits: Sequence[Any] | Mapping[Any, Any],
    eps: float = 0.05,
    delta: float = 0.01,
    *,
    align: Align = None,
    method: str = "auto",
    seed: int | None = None,
    device: Device = None,
    backend: str = "auto",
    progress: bool | None = None,
    max_samples: int | None = None,
) -> Comparisons:
    """The distance between every two of several fits, and the one that stands apart, if any.

    `fits` is a list or a dict of inputs, each read once. `delta` holds for each pair, and `align`
    matches each pair on its own. The options are those of `compare`.

    Returns:
        The matrices of distances. `result[a, b]` is the `Comparison` of two fits.

    Raises:
        TypeError: `fits` is no list or dict.
        ValueError: As for `compare`, or there are fewer than two fits.

    >>> fits = {k: dist.Normal(x, 1.0) for k, x in zip("abcd", (0.0, 0.1, 0.2, 3.0))}
    >>> result = tv.compare_all(fits)
    >>> result.outlier, result.estimate.shape, round(result["a", "d"].distance.estimate, 3)
    ('d', torch.Size([4, 4]), 0.866)
    """
    request = Request(eps, delta, method, seed, device, backend, progress, max_samples)
    if not isinstance(fits, Mapping | Sequence) or isinstance(fits, str):
        raise TypeError(
            f"fits must be a list or a dict, not a {type(fits).__name__}. Pass list(fits) for an "
            "iterable of fits, or use batched_tv_distance for the batch entries of one."
        )
    named = dict(fits if isinstance(fits, Mapping) else enumerate(fits))
    if len(named) < 2:
        raise ValueError(f"compare_all needs at least two fits, not {len(named)}. Pass [p, q].")
    sides = read_each({f"fits[{name!r}]": fit for name, fit in named.items()}, as_side)
    return Comparisons(tuple(named), sides, request, align)


class Comparisons:
    """What `compare_all` returns. Print it, plot it, or index it with two names.

    Attributes:
        names: The dict's keys, or the list's positions.
        estimate: A symmetric matrix of the distances.
        low: Their lower bounds, as in a `TVResult`.
        high: Their upper bounds.
        eps: The largest of any pair.
        delta: The largest of any pair.
    """

    def __init__(
        self, names: tuple[Hashable, ...], fits: list[Side], request: Request, align: Align
    ) -> None:
        if align is not None and not isinstance(align, str | int | tuple):
            align = dict(align) if isinstance(align, Mapping) else list(align)
        self.names, self._fits, self._align = names, fits, align
        self._request = request
        self._places = list(itertools.combinations(range(len(fits)), 2))
        found = []
        for pair in self._batches():
            answers = (
                solve(pair, request) if isinstance(pair, Pair) else measure(*pair, request).answers
            )
            found.append(answers)
            if answers.seed is not None:  # a pair that is looked at later must not need a new one
                self._request = replace(request, seed=answers.seed)
        self.estimate, self.low, self.high = (
            self._square(np.concatenate([getattr(x, field) for x in found]))
            for field in ("estimate", "low", "high")
        )
        self.eps = max(float(x.eps(request.eps).max()) for x in found)
        self.delta = max(x.delta for x in found)
        self._methods = list(dict.fromkeys(x.method for x in found))

    def _batches(self) -> Iterator[Pair | tuple[Side, Side]]:
        """Pairs in the order of `_places`, several at a time where an engine gains from that."""
        batch: list[Pair] = []
        for i, j in self._places:
            a, b = self._fits[i], self._fits[j]
            if not (isinstance(a, Product) and isinstance(b, Product)):
                refuse_options(align=self._align)
                yield from [PairBatch.of(batch)] if batch else []
                yield a, b
                batch = []
                continue
            with blaming(f"fits[{self.names[i]!r}] as p and fits[{self.names[j]!r}] as q"):
                matched = labels.aligned(sites_of(a), sites_of(b), self._align).matched
            pair = Pair(matched, self._request.device_for(matched), progress=self._request.clock)
            is_alone = self._request.method == likelihood_ratio.METHOD or not pair.has_closed_form
            cells = sum(max(a.cells, b.cells) for a, b in matched.values())
            is_full = cells * (len(batch) + 1) > BATCH_CELLS
            if batch and (is_alone or is_full or pair.device != batch[0].device):
                yield PairBatch.of(batch)
                batch = []
            if is_alone or 2 * cells > BATCH_CELLS:
                yield pair
            else:
                batch.append(pair)
        if batch:
            yield PairBatch.of(batch)

    def _square(self, values: np.ndarray) -> Tensor:
        matrix = np.zeros((len(self.names),) * 2)
        matrix[np.triu_indices(len(matrix), 1)] = values
        return torch.from_numpy(matrix + matrix.T)

    @cached_property
    @fork_safe
    def _matrix(self) -> Matrix:
        estimate = self.estimate.numpy()
        pairs = estimate[np.triu_indices(len(estimate), 1)]
        found = np.full(len(pairs), math.nan)
        if pairs.max() > 0.9:  # below that, the distances themselves are as good a ruler
            found = np.concatenate(
                [
                    sites.divergences(x) if isinstance(x, Pair) else [math.nan]
                    for x in self._batches()
                ]
            )
        is_known = not np.isnan(found).any()
        divergence = self._square(np.array(list(map(sites.or_like_normals, found, pairs)))).numpy()
        outlier, ratio = _odd_one_out(np.sqrt(divergence))
        how = [" and ".join(self._methods)]
        if self.eps > self._request.eps:
            how.append(f"some only within eps={self.eps:.2g}")
        if self.delta:
            how.append(f"each wrong with probability at most {self.delta:g}")
        caveats = [caveats_of(x) if isinstance(x, Product) else x.caveats for x in self._fits]
        how += dict.fromkeys(x for i, j in self._places for x in notes(caveats[i], caveats[j]))
        shown = divergence if is_known and is_saturated(pairs) else None
        is_ranked = is_known or not is_saturated(pairs)
        return Matrix(self.names, estimate, shown, outlier, ratio, "; ".join(how), is_ranked)

    @property
    def outlier(self) -> Any:
        """The name of a fit that is far from all the others while they agree, or None."""
        return None if self._matrix.outlier is None else self.names[self._matrix.outlier]

    @fork_safe
    def __getitem__(self, names: tuple[Any, Any]) -> Comparison:
        """The `Comparison` of two fits. An unknown name raises `KeyError`."""
        if not isinstance(names, tuple) or len(names) != 2:
            raise TypeError(f"Index with two names, as in result[{listing(self.names[:2])}].")
        if unknown := [name for name in names if name not in self.names]:
            raise KeyError(
                f"There is no fit {listing(unknown)}. Choose from {listing(self.names)}."
            )
        p, q = (self._fits[self.names.index(name)] for name in names)
        return comparison(p, q, replace(self._request), self._align)  # with a new progress clock

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the matrix, and return the axes. Raises `ImportError` without the `plot` extra."""
        from ..report import plots

        return plots.matrix(self._matrix, ax)

    def __repr__(self) -> str:
        return text.matrix(self._matrix).plain()

    def _repr_html_(self) -> str:
        return text.matrix(self._matrix).html()


def _odd_one_out(apart: np.ndarray) -> tuple[int | None, float]:
    """The outlier and its ratio. The one candidate is the fit furthest from its nearest one."""
    count = len(apart)
    nearest = np.where(np.eye(count, dtype=bool), np.inf, apart).min(1)
    k = int(nearest.argmax())
    rest = np.delete(np.delete(apart, k, 0), k, 1)[np.triu_indices(count - 1, 1)].tolist()
    if not rest:
        return None, math.nan
    reach = APART.get(count, 2.0) * max(rest)
    if count > 3:  # in many dimensions the others are all equally far apart, and less will do
        reach = min(reach, max(1.4 * max(rest), 4 * max(rest) - 3 * min(rest)))
    if nearest[k] > reach:
        return k, float(nearest[k]) / max(rest) if max(rest) else math.inf
    return None, math.nan
