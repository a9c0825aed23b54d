"""`exact_posterior`: the posterior of discrete latents, if it is a product.

The log-joint is a sum of terms, one for each entry of each site. The posterior is a product if
each term depends on one latent coordinate at most. Running the model with chosen latent values
shows which coordinate that is, so nothing rests on the plates being declared truthfully.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, NoReturn

import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ...adapters.programs import messages
from ...adapters.programs.reading import FIRST_RUN
from ...adapters.programs.recorder import IMPOSSIBLE
from ...adapters.programs.sandbox import Sandbox, sandbox
from ...adapters.shadows import SLIGHT, Shadows
from ...core import internals
from ...core.caveats import Caveats
from ...core.errors import (
    LimitError,
    NotProductError,
    blaming,
    check_cells,
    listing,
    site_label,
    subject,
)
from ...core.site import Site
from ...core.threads import fork_safe
from ...products.product import Product, product_of
from ...products.validation import validate
from .log_terms import Latent, as_latent, is_factor, log_terms, unwrapped
from .minibatches import check_scaling
from .noise import Branches, refuse_noise
from .rewrites import check_rewrites

MAX_VALUES = 4096  # of one coordinate; each costs a run of the model
MOST_CHECKS = 512
LIKELY_CHECKS = 128  # these miss a coupling that acts on 5% of the mass once in 700 times
UNLIKELY = 30.0  # a value whose log-probability is this far below another's counts for nothing
ROUNDED = (
    "The log-probability of {!r} may depend on how a number was rounded to float32 where float64 "
    "cannot follow, as after .item() or in eigh. Keep it a tensor, with torch.stack, or compute in "
    "float64."
)
SATURATED = (
    "The log-probability of {!r} is another in float32 than in float64, as where a sigmoid rounds "
    "to 1 or a number overflows or meets a step. The model's own value was used, as in SVI. If "
    "that is not meant, work with logits, or compute in float64."
)


@fork_safe
def exact_posterior(
    model: Callable[..., Any],
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    *,
    given: Mapping[str, Any] | None = None,
) -> Product:
    """The exact posterior of a model's discrete latents, to check a guide against.

    Log-probabilities are taken in float64, whatever the model's dtype.

    Args:
        model: It is called as `model(*args, **kwargs)`.
        given: Fix these latent sites at these values. Every continuous latent must be here.

    Returns:
        The law of the other latents, given these and the observations.

    Raises:
        NotProductError: The posterior couples two coordinates. Above 512 states that is found by
            probing, which can miss a coupling that acts only on unlikely ones.
        ValueError: A continuous latent is not in `given`.
        LimitError: A coordinate has more than 4,096 values.

    >>> def model():
    ...     rain = pyro.sample("rain", dist.Bernoulli(0.5))
    ...     pyro.sample("wet", dist.Bernoulli(0.25 + 0.5 * rain), obs=torch.tensor(1.0))
    >>> tv.exact_posterior(model).marginals("rain")
    tensor([0.2500, 0.7500], dtype=torch.float64)
    """
    with sandbox(model, args, kwargs) as box:
        return posterior_in(box, messages.given_values(given))


def posterior_in(box: Sandbox, given: dict[str, Any]) -> Product:
    joint = _Joint(box, given)
    sites = joint.as_sites(_logits(joint))
    caveats = Caveats(probed=not _has_few_states(joint.sizes), given=messages.digests(joint.fixed))
    return product_of(sites, caveats)


class _Run(Messenger):
    def __init__(
        self,
        box: Sandbox,
        given: dict[str, Any],
        choices: Mapping[str, Tensor],
        **how: bool,
    ) -> None:
        super().__init__()
        self.box, self.given, self.choices = box, given, choices
        self.latents: dict[str, Latent] = {}
        self.unobserved: dict[str, None] = {}
        self.fixed: dict[str, Tensor] = {}
        self.terms: dict[str, Tensor] = {}
        self.chosen: dict[str, tuple[Any, Any]] = {}  # each message, and the value it was given
        # All is followed, since a latent may pick from sums that it is not in.
        self.shadows = Shadows(follows_all=True, clamps=False, **how)

    @property
    def values(self) -> dict[str, Tensor]:
        return {name: value for name, (_, value) in self.chosen.items()}

    def _pyro_sample(self, msg: Any) -> None:
        name = msg["name"]
        if not messages.is_variable(msg):
            return
        messages.check_rows(msg, self.box)
        if msg["is_observed"]:
            return
        self.unobserved[name] = None
        if name in self.given:
            self.fixed[name] = messages.fix(msg, self.given[name])
        elif msg["value"] is not None and not messages.stands_for_its_law(msg):
            _refuse_replaced(name)
        elif not messages.is_point(msg["fn"]):  # a Delta only names a function of other sites
            self._choose(name, msg)
        if msg["value"] is not None:
            self.chosen[name] = msg, msg["value"]

    def _choose(self, name: str, msg: Any) -> None:
        with blaming(site_label(name)), self.shadows.aside():
            latent = self.latents[name] = as_latent(msg)
            choice = self.choices.get(name)
            if choice is None or choice.shape != latent.sizes.shape:
                choice = torch.zeros_like(latent.sizes)
            msg["value"], msg["done"] = self.shadows.follow(latent.value(choice)), True

    def _pyro_post_sample(self, msg: Any) -> None:
        if not site_is_subsample(msg) and not internals.is_deterministic(msg):
            if msg["name"] in self.terms:
                messages.refuse_repeat(msg["name"])
            with blaming(site_label(msg["name"])), _advising(msg, self.given), self.shadows.aside():
                self.terms[msg["name"]] = log_terms(msg, self.shadows).flatten().cpu()
            if self.shadows.spilled > SLIGHT and is_factor(msg):
                self.box.notes[ROUNDED.format(msg["name"])] = None


@contextmanager
def _advising(msg: Any, given: Mapping[str, Any]) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if "to be within the support" not in str(error):
            raise
        if msg["name"] in given and messages.is_impossible(msg):
            raise ValueError(IMPOSSIBLE.format(msg["name"], msg["fn"].support)) from error
        fix = "give the distribution, and any that it is built from, validate_args=False"
        if messages.is_discrete(fn := unwrapped(msg["fn"])[0]) and fn.support.event_dim:
            fix += " and add a pyro.factor of -inf there, for its log_prob ignores the total"
        raise ValueError(
            "its value is outside its distribution's support at some values of the latents. If "
            f"that should rule those out, {fix}."
        ) from error


class _Joint:
    """The terms of the log-joint, as a function of one flat vector of latent choices."""

    def __init__(self, box: Sandbox, given: dict[str, Any]) -> None:
        self.box, self.given, self.has_gaps, self.has_strayed = box, given, False, False
        self.branches = Branches()
        first = self._run({})
        messages.check_given(given, first.unobserved)
        if not first.latents:
            raise ValueError(
                "The model has no discrete latent site left. Take one out of given=, or measure a "
                "guide for other latents with tvpyro.tv_to_posterior(model, guide)."
            )
        refuse_noise(box, values := first.values)
        for name, (msg, value) in first.chosen.items():
            if not messages.same_value(msg["value"], value):
                _refuse_replaced(name)
        width = max(x.width for x in first.latents.values())
        for k in {*range(min(width, 8)), width - 1}:
            state = {
                name: x.value(torch.full_like(x.sizes, k)) for name, x in first.latents.items()
            }
            if note := check_rewrites(box, values | state):
                box.notes[note] = None
                break
        if note := check_scaling(box, values):
            box.notes[note] = None
        self.latents, self.fixed, self.shape = first.latents, first.fixed, self._shape(first)
        self.sizes = torch.cat([latent.sizes.flatten() for latent in self.latents.values()])
        self.term_names, self.term_counts = zip(*self.shape[0], strict=True)
        terms, again = self._terms(first), self._terms(self._run({}))
        if (changed := _differ(terms.nan_to_num(), again.nan_to_num())).any():
            box.notes[FIRST_RUN.format(listing(self.names_of(changed)))] = None

    def _run(self, choices: Mapping[str, Tensor], **how: bool) -> _Run:
        run = _Run(self.box, self.given, choices, **how)
        with self.branches.watching(self.box, run.shadows, lambda: run.values), run.shadows:
            self.box.run(run)
        return run

    @staticmethod
    def _shape(run: _Run) -> tuple[list[tuple[str, int]], list[bytes]]:
        parts = (x for latent in run.latents.values() for x in (latent.sizes, latent.site.mask))
        supports = [x.cpu().numpy().tobytes() for x in parts if x is not None]
        return [(name, len(terms)) for name, terms in run.terms.items()], supports

    def by_site(self, flat: Tensor) -> dict[str, Tensor]:
        parts = flat.split([latent.sizes.numel() for latent in self.latents.values()])
        return {
            name: part.reshape(latent.sizes.shape + flat.shape[1:])
            for (name, latent), part in zip(self.latents.items(), parts, strict=True)
        }

    def __call__(self, choice: Tensor, **how: bool) -> Tensor:
        choices = self.by_site(torch.minimum(choice, self.sizes - 1))
        run = self._run(choices, **how)
        self.has_gaps |= run.shadows.has_gaps
        self.has_strayed |= run.shadows.has_strayed
        return self._terms(run)

    def table(self, width: int, **how: bool) -> Tensor:
        """The terms when every coordinate has its first value, its second, and so on."""
        return torch.stack([self(torch.full_like(self.sizes, k), **how) for k in range(width)])

    def _terms(self, run: _Run) -> Tensor:
        if self._shape(run) != self.shape:
            _refuse(f"which sites exist, or their values, depend on {listing(self.latents)}")
        return torch.cat(list(run.terms.values()))

    def names_of(self, terms: Tensor) -> list[str]:
        parts = terms.split(self.term_counts)
        return [name for name, part in zip(self.term_names, parts, strict=True) if part.any()]

    def as_sites(self, logits: Tensor) -> dict[str, Site]:
        sites = {}
        for name, table in self.by_site(logits).items():
            prior = self.latents[name].site
            table = table[..., : self.latents[name].width].to(prior.first.device)
            top = table.amax(-1, keepdim=True)
            params = {"logits": table - torch.where(top.isfinite(), top, 0.0)}
            if (mask := prior.mask) is not None:  # a prior that is masked may be meant as flat
                values = torch.arange(table.shape[-1], device="cpu")
                is_value = values < self.latents[name].sizes[..., None]
                mask = mask | ((table != table[..., :1]) & is_value.to(mask.device)).any(-1)
            sites[name] = replace(prior, kind="table", family="posterior", params=params, mask=mask)
        validate(sites)
        return sites


def _logits(joint: _Joint) -> Tensor:
    """The unnormalised log-posterior, with one row for each coordinate."""
    count, width = len(joint.sizes), max(latent.width for latent in joint.latents.values())
    if width > MAX_VALUES:
        name = next(k for k, latent in joint.latents.items() if latent.width == width)
        raise LimitError(
            f"The latent {name!r} has {width:,} values, above the limit of {MAX_VALUES:,}. Fix it "
            f"with given={{{name!r}: ...}}, or measure a guide with tvpyro.tv_to_posterior."
        )
    check_cells(width * sum(joint.term_counts))
    table = joint.table(width)
    if table.isnan().any():
        raise ValueError(
            f"{listing(joint.names_of(table.isnan().any(0)))} has log-probability nan."
        )
    owner, varies = _owners(joint, table), _differ(table, table[0]).any(0)
    logits = table.new_zeros(count, width).index_add_(0, owner[varies], table[:, varies].T)
    logits.masked_fill_(torch.arange(width, device="cpu") >= joint.sizes[:, None], -math.inf)
    for choice in _trials(joint.sizes, logits) if count else ():
        predicted = table.gather(0, choice[owner][None])[0]
        if (wrong := _differ(joint(choice), predicted)).any():
            _refuse(
                f"{subject(joint.names_of(wrong))} ties together several latent values",
                " If it only adds up one term for each, put those in their plate and drop the sum.",
            )
    if (impossible := ~varies & table[0].isinf()).any():
        raise ValueError(
            f"{listing(joint.names_of(impossible))} has probability 0 under the model. If only "
            "rounding makes it so, give its distribution logits."
        )
    if joint.has_gaps and (site := _mover(joint, table, owner, shakes=True)) is not None:
        joint.box.notes[ROUNDED.format(site)] = None
    elif joint.has_strayed and (site := _mover(joint, table, owner, settles=False)) is not None:
        joint.box.notes[SATURATED.format(site)] = None
    return logits


def _mover(joint: _Joint, table: Tensor, owner: Tensor, **how: bool) -> str | None:
    """The site most to blame, if the posterior is another under these options of `Shadows`."""
    with suppress(ValueError, RuntimeError, LookupError):  # the model may need those very numbers
        other = joint.table(len(table), **how)
        moved = (other - table).nan_to_num(0.0, 0.0, 0.0)
        is_likely = (table > table.amax(0) - UNLIKELY) | (other > other.amax(0) - UNLIKELY)
        moved = (moved - moved.gather(0, table.argmax(0)[None])) * is_likely
        logits = moved.new_zeros(len(joint.sizes), len(table)).index_add_(0, owner, moved.T)
        if logits.abs().max() > 4 * SLIGHT:
            size = moved.abs().amax(0)
            return joint.names_of(size == size.max())[0]
    return None


def _differ(a: Tensor, b: Tensor) -> Tensor:
    """Beyond float64 rounding. A term whose inputs are the same is computed the same way."""
    # However large a term is, a change of 1e-9 in it moves the posterior by about as much.
    return ~torch.isclose(a, b, rtol=1e-14, atol=0) | ((a - b).abs() > 1e-9)


def _owners(joint: _Joint, table: Tensor) -> Tensor:
    """The coordinate behind each term, one binary digit for each run."""
    coordinates = torch.arange(len(joint.sizes), device="cpu")
    differs = _differ(table, table[0])
    telling = differs.double().argmax(0)  # the first value that changes each term
    owner = torch.zeros_like(telling)
    for value in telling[differs.any(0)].unique().tolist():
        for digit in range((len(coordinates) - 1).bit_length()):
            changed = _differ(joint((coordinates >> digit & 1) * value), table[0])
            owner += (changed & (telling == value)).long() << digit
    return owner.clamp(max=len(coordinates) - 1)


def _has_few_states(sizes: Tensor) -> bool:
    return bool(sizes.double().prod() <= MOST_CHECKS)


def _trials(sizes: Tensor, logits: Tensor) -> Iterator[Tensor]:
    """Every state if there are few; otherwise likely, random and nearly constant ones."""
    if _has_few_states(sizes):
        yield from map(sizes.new_tensor, itertools.product(*map(range, sizes.tolist())))
        return

    def below(limits: Tensor) -> Tensor:
        return (torch.rand_like(limits, dtype=torch.float64) * limits).long()

    # Uniform states all look alike in bulk, and may be far from where the posterior has its mass.
    yield logits.argmax(1)
    for _ in range(LIKELY_CHECKS):
        yield (logits - torch.empty_like(logits).exponential_().log()).argmax(1)  # Gumbel's trick
    for _ in range(min(12 * int(sizes.max()) ** 2, MOST_CHECKS)):  # to meet each pair of values
        yield below(sizes)
    for count in (*range(1, 9), *(2**k for k in range(4, len(sizes).bit_length()))):
        rows = torch.randperm(len(sizes), device="cpu")[:count]
        yield torch.zeros_like(sizes).index_put_((rows,), sizes[rows] - 1)
        yield (sizes - 1).index_put_((rows,), below(sizes[rows] - 1))


def _refuse_replaced(name: str) -> NoReturn:
    raise NotProductError(
        f"The value of {name!r} is set by a handler, as replay and infer_discrete do. Pass the "
        f"model without it. To hold the site at a value, add given={{{name!r}: ...}}."
    )


def _refuse(cause: str, fix: str = "") -> NoReturn:
    raise NotProductError(
        f"The latents are not independent under the posterior: {cause}.{fix} Hold some sites at "
        "chosen values with given={...}, or check a guide with tvpyro.tv_to_posterior."
    )
