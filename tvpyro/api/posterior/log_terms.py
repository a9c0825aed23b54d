"""A site's log-probability entry by entry, and the values that a discrete latent can take."""

from __future__ import annotations

import copy
import math
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import pyro.distributions as pd
import torch
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch import distributions as td
from torch.overrides import TorchFunctionMode

from ...adapters.dispatch import read_site
from ...adapters.programs import messages
from ...adapters.programs.dependence import held_by
from ...adapters.programs.images import runs_only_library_code
from ...adapters.shadows import Shadows
from ...adapters.straying import UNCLAMPED
from ...adapters.torch_parameters import edit_slack, probs_or_logits
from ...core.internals import (
    INVERSE,
    categorical_of,
    is_deterministic,
    is_inverse,
    mask_of,
    unwatched,
    validating,
)
from ...core.numerics import log_sigmoid
from ...core.site import Site, compact, stack
from ...families.shared import tables
from ...laws.plans import in_float64, is_library
from .supports import guarded, within_support

FINITE = td.Bernoulli, td.Categorical, td.OneHotCategorical, td.Binomial, pd.BetaBinomial


class Latent(NamedTuple):
    site: Site
    sizes: Tensor  # how many values each coordinate has, on the CPU
    width: int  # the most that any has
    example: Tensor

    def value(self, choice: Tensor) -> Tensor:
        choice = torch.minimum(choice, self.sizes - 1)
        if not choice.numel():
            return self.example
        if self.example.dim() > choice.dim():
            choice = torch.nn.functional.one_hot(choice, self.example.shape[-1])
        return choice.to(self.example)


def _scores_as(fn: Any, classes: Any) -> bool:
    """A subclass with a `log_prob` of its own must be asked."""
    return isinstance(fn, classes) and is_library(fn.log_prob)


def unwrapped(fn: Any) -> tuple[Any, int, list[tuple[Any, int]]]:
    """The distribution of single entries, the event axes stripped, and masks with their axes."""
    stripped, masks = 0, []
    while _scores_as(fn, td.Independent | pd.MaskedDistribution):
        if isinstance(fn, td.Independent):
            stripped += fn.reinterpreted_batch_ndims
        else:
            masks.append((mask_of(fn), stripped))
        fn = fn.base_dist
    return fn, stripped, masks


def is_factor(msg: Any) -> bool:
    """Whether the model computes this site's log-probability itself."""
    base = unwrapped(msg["fn"])[0]
    is_own = isinstance(base, pd.Unit | pd.Delta) or not runs_only_library_code(base)
    return is_own and not (is_deterministic(msg) or site_is_subsample(msg))


def as_latent(msg: Any) -> Latent:
    base = unwrapped(msg["fn"])[0]
    if not isinstance(base, FINITE):
        raise ValueError(
            f"{type(base).__name__} cannot be enumerated. "
            f"Fix it with given={{{msg['name']!r}: ...}}, or measure a guide for it with "
            "tvpyro.tv_to_posterior(model, guide)."
        )
    if (site := messages.law_of(msg)).law:
        raise ValueError(
            f"{type(base).__name__} has code of its own, so its values are unknown. Sample the "
            "class that it extends, and add any other term with pyro.factor."
        )
    if "total_count" in site.params:
        sizes = site.params["total_count"].long().cpu() + 1
        width = int(sizes.max()) if site.size else 1
    else:
        width = len(tables.support(site))
        sizes = torch.full(site.shape, width, device="cpu")
    return Latent(site, sizes, width, msg["fn"](*msg["args"], **msg["kwargs"]))


def log_terms(msg: Any, shadows: Shadows) -> Tensor:
    base, stripped, masks = unwrapped(msg["fn"])
    if any(mask is False for mask, _ in masks):
        return torch.zeros(0, dtype=torch.float64, device="cpu")
    terms = _log_prob(base, value_at(msg), shadows, msg["is_observed"])
    for mask, outer in [*masks, (msg["mask"], 0)]:
        if mask is not None:
            terms = torch.where(padded(mask, stripped - outer, terms), terms, 0.0)
    return terms * padded(shadows.wide(msg["scale"]), stripped, terms)


def value_at(msg: Any) -> Tensor:
    """A Python float meets a float64 law unrounded, whatever the default dtype."""
    value = messages.as_tensor(given := msg["value"])
    is_rounded = value is not given and value.is_floating_point()
    if is_rounded and any(x.dtype == torch.float64 for x in held_by(msg["fn"], set())):
        return torch.as_tensor(given, dtype=torch.float64, device="cpu")
    return value


def padded(x: Any, axes: int, like: Tensor) -> Tensor:
    x = torch.as_tensor(
        x, dtype=torch.float64 if isinstance(x, float) else None, device=like.device
    )
    return x.reshape(x.shape + (1,) * axes)


class _InFloat64(TorchFunctionMode):
    """In float32, the log-probability of a count near 1e6 is off by more than 1."""

    def __init__(self, shadows: Shadows, value: Tensor) -> None:
        super().__init__()
        self.wide, self.clamps = shadows.wide, shadows.clamps
        self.limits = torch.finfo(value.dtype if value.is_floating_point() else torch.float64)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.clamp and kwargs in map(_clamp_of, (torch.float32, torch.float64)):
            kwargs = _clamp_of(args[0].dtype) if self.clamps else UNCLAMPED
        elif func in (Tensor.clamp, torch.clamp) and _is_tiny((kwargs or {}).get("min")):
            # A sigmoid's inverse puts a datum of 0 or 1 as far out as its own dtype allows.
            ends = {"min": self.limits.tiny, "max": 1 - self.limits.eps}
            kwargs = {key: ends[key] for key in kwargs}
        kwargs = {name: self.wide(x) for name, x in (kwargs or {}).items()}
        result = func(*(args := self.wide(args)), **kwargs)
        if isinstance(result, Tensor) and result.is_floating_point() and result.itemsize < 8:
            with in_float64():  # the lgamma of an integer takes the default dtype
                result = func(*args, **kwargs)
        # Results are widened too, or a later write into one would go to a copy.
        return self.wide(result)


def _is_tiny(x: Any) -> bool:
    return isinstance(x, float) and x == torch.finfo(torch.float64).tiny


def _clamp_of(dtype: torch.dtype) -> dict[str, float]:
    return {"min": torch.finfo(dtype).eps, "max": 1 - torch.finfo(dtype).eps}


class Unexpanded(TorchFunctionMode):
    """A plate repeats a parameter for each draw, and its logarithm would cost most of a score."""

    SLOW = {getattr(owner, name) for owner in (torch, Tensor) for name in ("log", "lgamma")}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in self.SLOW and not kwargs and type(x := args[0]) is Tensor:
            return func(compact(x)).expand(x.shape).contiguous()
        return func(*args, **(kwargs or {}))


def _copied(x: Any, shadows: Shadows) -> Any:
    """Scoring fills a distribution's caches, and the user's must not turn to float64."""
    if type(x) in (list, tuple):
        return type(x)(_copied(part, shadows) for part in x)
    if is_inverse(x):
        return _copied(x.inv, shadows).inv
    if not isinstance(x, td.Distribution | td.Transform):
        return x
    clone = copy.copy(x)
    vars(clone).update(
        {key: _copied(part, shadows) for key, part in vars(x).items() if key != INVERSE}
    )
    if isinstance(trials := vars(x).get("total_count"), Tensor) and _counts_whole_trials(x):
        vars(clone)["total_count"] = _whole(trials, shadows)
    if _holds_clamped_logits(x):
        del vars(clone)["logits"]
    return clone


def _counts_whole_trials(d: Any) -> bool:
    """A NegativeBinomial's `total_count` is any positive number."""
    ranges = getattr(type(d), "arg_constraints", None)
    declared = ranges.get("total_count") if isinstance(ranges, dict) else None
    return is_library(type(d)) if declared is None else declared.is_discrete


def _whole(x: Tensor, shadows: Shadows, is_count: bool = True) -> Tensor:
    """A count of `0.7 * 10` stays 7. Of any other number, only a 0 stays as it is."""
    with unwatched():
        if not x.is_floating_point() or torch.equal(wide := shadows.wide(x), x.double()):
            return x
        is_whole = (x == x.round()) if is_count else (x == 0)
        rounded = wide.round() if is_count else x.double()
        return shadows.follow(x.clone(), rounded.where(is_whole, wide))


def _holds_clamped_logits(d: Any) -> bool:
    """Whatever first asked for them, as `mean` may, has left them in place of its `probs`."""
    probs, logits = vars(d).get("probs"), vars(d).get("logits")
    if not (isinstance(probs, Tensor) and isinstance(logits, Tensor) and is_library(type(d))):
        return False
    with unwatched():
        again = td.utils.probs_to_logits(probs, is_binary=not isinstance(d, td.Categorical))
        is_clamped = not torch.equal(td.utils.clamp_probs(probs), probs)
        return is_clamped and again.shape == logits.shape and torch.allclose(again, logits, 1e-6, 0)


def float64_log_prob(fn: Any, value: Tensor, shadows: Shadows) -> Tensor:
    """The user's own code runs as it always does, since it may compare data with constants."""
    if (is_count := messages.is_discrete(fn)) or isinstance(fn, pd.ZeroInflatedDistribution):
        value = _whole(value, shadows, is_count)

    def score() -> Tensor:
        return guarded(_copied(fn, shadows)).log_prob(value)

    if runs_only_library_code(fn):
        # A datum on an edge may lie beyond the edge's shadow, so the model's precision decides.
        try:
            with _InFloat64(shadows, value):
                terms = score()
        except ValueError:
            score()
            with _InFloat64(shadows, value), validating(False):
                terms = score()
        if not terms.sum().isfinite():
            with suppress(RuntimeError):
                terms = terms.where(terms.isfinite(), score())
    else:
        with shadows.reading():
            terms = score()
        terms, shadows.has_gaps = shadows.wide(terms), True
    return within_support(fn, value, terms)


def as_edited(fn: Any, value: Tensor, terms: Tensor, shadows: Shadows) -> Tensor:
    """`terms`, but for the rows of a table that were changed after it was built, as by a mask.

    torch normalises once, and its `log_prob` reads the logits as they stand, even stale ones.
    """
    if not _scores_as(fn, td.Categorical | td.OneHotCategorical):
        return terms
    holder = fn if isinstance(fn, td.Categorical) else categorical_of(fn)
    ((key, own),) = probs_or_logits(holder, binary=False).items()
    table = shadows.wide(own).detach()
    table = table.log() if key == "probs" else table
    is_edited = table.logsumexp(-1).abs() > edit_slack(own)
    if key == "probs":
        table, fresh = table.clamp(max=0), td.utils.probs_to_logits(own.detach())
        logits = vars(holder).get("logits", fresh).detach()
        is_stale = _stale(logits, fresh)
        table, is_edited = table.where(~is_stale, logits.double()), is_edited | is_stale.any(-1)
    if not is_edited.any():
        return terms
    is_edited = is_edited & (fn.support.check(value) | (terms > -math.inf))
    return terms.where(~is_edited, _picked(table, fn, value, terms.shape))


def _stale(logits: Tensor, fresh: Tensor) -> Tensor:
    return (logits - fresh).abs() > edit_slack(fresh) * (1 + fresh.abs())


def _has_stale_logits(fn: Any) -> bool:
    """Whether a coin or a Binomial still scores with logits from before its `probs` changed."""
    if not (isinstance(fn, td.Bernoulli | td.Binomial) and {"probs", "logits"} <= vars(fn).keys()):
        return False
    fresh = td.utils.probs_to_logits(fn.probs.detach(), is_binary=True)
    return "probs" in probs_or_logits(fn) and bool(_stale(fn.logits.detach(), fresh).any())


def _picked(table: Tensor, fn: Any, value: Tensor, shape: torch.Size) -> Tensor:
    index = value.argmax(-1) if isinstance(fn, td.OneHotCategorical) else value.long()
    index = index.expand(shape).clamp(0, table.shape[-1] - 1)
    return table.expand(*shape, -1).gather(-1, index[..., None])[..., 0]


def _log_prob(fn: Any, value: Tensor, shadows: Shadows, is_observed: bool) -> Tensor:
    """Finite families are read from their own parameters, since torch's `log_prob` clamps them."""
    if not _scores_as(fn, FINITE[:4]) or is_observed and _has_stale_logits(fn):
        return float64_log_prob(fn, value, shadows)
    own = fn.log_prob(value).double()  # this validates the value, and gives the shape
    if not own.numel():
        return own
    site = read_site(fn)
    key = "probs" if "probs" in site.params else "logits"
    made, wide = site.params[key], shadows.wide(getattr(fn, key)).to(site.first.device)
    is_kept = wide.isnan()
    if key == "probs":  # sigmoid(17.5) is 1 in float32. A prior's 0 stays 0
        is_kept = ~((wide > 0) & (wide < 1)) | ((made == 0) | (made == 1)) & (not is_observed)
    site = replace(site, params=site.params | {key: made.where(is_kept, wide)})
    if isinstance(fn, td.Categorical | td.OneHotCategorical):
        log = tables.law(stack([site])).log.log_softmax(1).reshape(*site.shape, -1)
        return as_edited(fn, value, _picked(log, fn, value, own.shape), shadows)
    trials = fn.total_count if isinstance(fn, td.Binomial) else own.new_ones(())
    trials, k = (shadows.wide(_whole(x, shadows)).double() for x in (trials, value))
    if "logits" in site.params:
        heads, tails = log_sigmoid(site.params["logits"]), log_sigmoid(-site.params["logits"])
    else:
        heads, tails = site.params["probs"].log(), (-site.params["probs"]).log1p()
    ways = (trials + 1).lgamma() - (k + 1).lgamma() - (trials - k + 1).lgamma()
    terms = torch.where(k > 0, k * heads, 0.0) + torch.where(k < trials, (trials - k) * tails, 0.0)
    return within_support(fn, value, ways + terms)
