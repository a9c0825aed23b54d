"""A model with its guide: the weights of draws, and the sums that discrete latents allow."""

from __future__ import annotations

import functools
import math
import operator
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from pyro.distributions import constraints
from torch import Tensor

from ...adapters.programs.sandbox import subsampled_plates
from ...core.errors import LimitError, blaming, listing
from ...core.joint import COUNT, Score, Values
from ...core.request import Request
from ...core.results import TVResult
from ...engines.likelihood_ratio import audit
from ...laws.measures import SURFACES
from ...laws.scoring import UNKNOWN
from ..distance import tv_distance
from . import roles
from .exact import posterior_in
from .guides import read_guide
from .log_joint import LogJoint

BATCH_CELLS, MAX_BATCH, SLOW_BATCH = 2**20, 2**15, 128
MOST_STATES, MOST_SLOW_STATES = 2**14, 2**10
BATCH_SECONDS, EXACT_SECONDS = 3.0, 40.0
PRODUCT_RUNS = 200  # about as many as it takes to read a posterior as a product
ABSURD = 1e15  # a log-density that no law has at its own draw
NUDGED, NUDGE = 64, 2.0**-22
NORMS = {  # the norm in which each row of a value has length 1
    SURFACES[type(constraints.simplex)]: 1,
    SURFACES[type(constraints.sphere)]: 2,
    SURFACES[type(constraints.corr_cholesky)]: 2,
}
Bounds = tuple[np.ndarray, np.ndarray]


class Fit:
    def __init__(
        self,
        model: Callable[..., Any],
        guide: Callable[..., Any],
        args: Sequence[Any],
        kwargs: Mapping[str, Any] | None,
        params: Any = None,
    ) -> None:
        roles.check_kinds(model, guide)
        try:
            with blaming("guide"), subsampled_plates() as minibatches:
                self.guide, self._product = read_guide(guide, args, kwargs, params)
            self.joint = joint = LogJoint(
                model, args, kwargs, self.guide, guide, params, minibatches
            )
        except ValueError:
            roles.check_sites(model, guide, args, kwargs)
            raise
        except TypeError as error:
            roles.check_arguments(error, args, kwargs)
            raise
        if not joint.has_data:
            roles.check_sites(model, guide, args, kwargs)
        self.shapes = {name: x.shape for name, x in self.guide.spaces.items()}
        self.is_finite = all(x.support is not None for x in joint.unknowns.values()) and all(
            x.measure == COUNT for x in self.guide.spaces.values()
        )
        self.is_vectorised = self.guide.is_vectorised and joint.is_vectorised
        largest = MAX_BATCH if self.is_vectorised else SLOW_BATCH
        self.batch = min(max(BATCH_CELLS // max(self.guide.cells, joint.cells), 2), largest)
        # Counted work keeps a seeded call repeatable. The clock shows what is done outside torch.
        self._run_cost = joint.run_cost + joint.cell_cost
        if is_slower := joint.seconds_seen > max(10 * self._run_cost, 0.1):
            self._run_cost = joint.seconds_seen
        shared = joint.cell_cost + 2 * self._run_cost / self.batch
        self.cost = self.guide.cost + (shared if joint.is_vectorised else self._run_cost)
        if is_slower or not self.is_vectorised:
            self.batch = min(max(int(BATCH_SECONDS / self.cost), 2), self.batch)

    @property
    def notes(self) -> tuple[str, ...]:
        summed, scaled = self.joint.summed, self.joint.scaled
        found = [f"with {listing(summed, 3)} summed out"] * bool(summed)
        found += [f"the model's scale counts, in the prior of {listing(scaled, 3)} too"] * bool(
            scaled
        )
        return tuple(found)

    def drawn_weights(self, count: int, seed: int) -> Bounds:
        values, scores = self.guide.scored_draws(count, seed)
        audit.check_scores("the guide", scores, slice(None))
        q = _total(scores)
        drawn = dict(values) | {name: values[name][:, x] for name, x in self.guide.masks.items()}
        audit.check_draws("the guide", self.guide, drawn, q.high - q.low < 1)
        # A draw that has overflowed scores far below any other, and its weight is all rounding.
        return _ratio(self.joint(values), Score(q.low, q.high.where(q.high > -ABSURD, UNKNOWN)))

    def weights_of(self, samples: Values) -> tuple[Bounds, float]:
        """Also how far a log-weight may have moved when its draw was rounded to float32."""
        before, self.joint.ruled_out = self.joint.ruled_out, {}
        masks = {name: x.cpu() for name, x in self.guide.masks.items()}
        samples = {k: x.where(masks[k], 0.0) if k in masks else x for k, x in samples.items()}
        p, q = self._scores(self._on_surfaces(samples))
        if (impossible := p.high == -math.inf).any():
            raise ValueError(
                f"The model gives draw {int(impossible.nonzero()[0])} of the samples probability 0"
                f"{f' at {listing(self.joint.ruled_out)}' * bool(self.joint.ruled_out)}. Pass "
                "draws of this model's posterior, as constrained values with all their digits."
            )
        low, high = _ratio(p, q)
        some = min(NUDGED, max(self.batch, 8))
        nudged = {name: x[:some] for name, x in samples.items()}
        for name, x in nudged.items():
            if self.guide.spaces[name].measure != COUNT and torch.equal(x.float().double(), x):
                nudged[name] = x * (1 - NUDGE)
                if self.guide.spaces[name].measure in NORMS:  # where one factor would cancel
                    nudged[name][..., 1::2] = x[..., 1::2]
        moved = _ratio(*self._scores(self._on_surfaces(nudged)))[0]
        is_finite = np.isfinite(moved) & np.isfinite(low[:some])
        self.joint.ruled_out = before
        return (low, high), np.abs(moved[is_finite] - low[:some][is_finite]).max(initial=NUDGE)

    def log_evidence(self) -> tuple[float, float]:
        """Raises `CannotSum`."""
        spare = 0.0  # the guide shows a masked entry as one value, where the sum counts them all
        for name, mask in self.guide.masks.items():
            support = self._support(name)
            spare += int((~mask).sum()) / support[0].numel() * math.log(len(support))
        found = self.joint.log_evidence()
        _check_possible(found.high)
        return found.low.item() - spare, found.high.item() - spare

    def over_all_states(self) -> tuple[float, float] | None:
        """Bounds on the distance, if the states are few enough to try them all."""
        supports = {name: self._support(name) for name in self.shapes}
        entries = {k: math.prod(self.shapes[k]) // x[0].numel() for k, x in supports.items()}
        most = MOST_STATES if self.is_vectorised else MOST_SLOW_STATES
        most = min(most, max(int(EXACT_SECONDS / self.cost), 16))
        if sum(entries[k] * math.log(len(x)) for k, x in supports.items()) > math.log(most + 0.5):
            return None
        sizes = [len(x) for k, x in supports.items() for _ in range(entries[k])]
        grid = torch.from_numpy(np.indices(sizes).reshape(len(sizes), math.prod(sizes)).T)
        parts = zip(supports.items(), grid.split(list(entries.values()), 1), strict=True)
        states = {k: x[choice].reshape(len(grid), *self.shapes[k]) for (k, x), choice in parts}
        for name, mask in self.guide.masks.items():
            if supports[name].dim() > 1:  # no one-hot value is 0
                return None
            kept = (states[name].where(~mask, 0.0) == 0).reshape(len(states[name]), -1).all(1)
            states = {k: x[kept] for k, x in states.items()}
        p, q = self._scores(states)
        if not self.joint.has_fixed_supports:
            return None
        _check_possible(p.high)
        # The guide may have states that the model lacks, so TV is taken as the sum of (p - q)+.
        least = (p.low - p.high.logsumexp(0)).exp() - q.high.exp()
        most_ = (p.high - p.low.logsumexp(0)).exp() - q.low.exp()
        return least.clamp(min=0).sum().item(), min(most_.clamp(min=0).sum().item(), 1.0)

    def as_products(self, request: Request) -> TVResult | None:
        """The certified distance, if the posterior and the guide are both products."""
        if (q := self._product) is None or self.joint.summed or self.joint.rounds_factors:
            return None
        if PRODUCT_RUNS * self._run_cost > 2 * EXACT_SECONDS:
            return None
        with suppress(ValueError), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # reading the model has given each warning already
            with self.joint.sandbox() as box:
                p = posterior_in(box, {})
            options: Any = {"seed": request.seed, "progress": request.progress}
            with suppress(LimitError):
                return tv_distance(p, q, request.eps, request.delta, method="certified", **options)
            return tv_distance(p, q, request.eps, request.delta, **options)
        return None

    def _on_surfaces(self, samples: Values) -> Values:
        """Rounding leaves a draw just off its simplex, where a transform has no inverse."""
        found = dict(samples)
        for name, x in samples.items():
            if power := NORMS.get(self.guide.spaces[name].measure):
                norm = torch.linalg.vector_norm(x, power, -1, keepdim=True)
                found[name] = (x / norm).where((norm - 1).abs() < 1e-5, x)
        return found

    def _support(self, name: str) -> Tensor:
        support = self.joint.unknowns[name].support
        assert support is not None
        return support

    def _scores(self, values: Values) -> tuple[Score, Score]:
        """Of the model and of the guide."""
        parts = []
        for batch in zip(*(x.split(self.batch) for x in values.values()), strict=True):
            some = dict(zip(values, batch, strict=True))
            audit.check_scores("the guide", scores := self.guide.score(some), slice(0))
            p, q = self.joint(some), _total(scores)
            parts.append(torch.stack([p.low, p.high, q.low, q.high]))
        ends = torch.cat(parts, 1)
        return Score(*ends[:2]), Score(*ends[2:])


def _total(scores: Mapping[str, Score]) -> Score:
    return functools.reduce(operator.add, scores.values())


def _ratio(p: Score, q: Score) -> Bounds:
    low = (p.low - q.high).where(p.low > -math.inf, -math.inf)
    high = (p.high - q.low).where(p.high > -math.inf, -math.inf)
    return low.cpu().numpy(), high.cpu().numpy()


def _check_possible(log_joint: Tensor) -> None:
    if (log_joint == -math.inf).all():
        raise ValueError(
            "The data have probability 0 at every latent value, so there is no posterior. Check "
            "that each observation lies in its distribution's support."
        )
