"""One run of a program: the laws of its sites, and what they depend on."""

from __future__ import annotations

from collections.abc import Collection
from contextlib import nullcontext, suppress
from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.distributions import biject_to, constraints

from ...core import internals
from ...core.errors import NotProductError, blaming, listing, site_label
from ...core.site import Site
from ...laws.samplers import other_streams
from . import autoguides, messages
from .dependence import NOISE, Sources, Tracker
from .images import image_of, runs_only_library_code
from .sandbox import Sandbox

TAIL = 7.0  # standard deviations, beyond which lies less than 1e-11 of a Normal
REPLACED = (
    "The value of {} is set by a handler (as replay and infer_discrete do), and is no draw from "
    "the site's distribution. For a posterior of discrete latents, use "
    "tvpyro.exact_posterior(model, args). To fix a site, drop the handler and pass given={{...}}."
)
OVERWRITTEN = (
    "The program writes to the value of {} after drawing it, so the site does not follow its "
    "distribution. Compute a new tensor, as in z = z + 1, or draw from a TransformedDistribution."
)
UNLIKE_ITS_LATENT = (
    "The autoguide does not give {} the value that Pyro's own autoguides compute from the latent "
    "draw, so its distribution is unknown. Return the whole distribution from get_posterior(), "
    "or write the guide with one pyro.sample for each site."
)
REPARAMETERISED = (
    "{} has lost its distribution to poutine.reparam, which leaves only its value. Pass the "
    "program without poutine.reparam."
)
IMPOSSIBLE = (
    "given[{!r}] is not a value that the site can take, whose support is {}. Give it in the form "
    "that pyro.sample returns, such as a one-hot vector for a one-hot site."
)


class Recorder(Messenger):
    """Records the laws of the wanted sites or, with a `tracker`, their parents.

    `force` replaces draws by their "first" or "last" value, or a "uniform" one. Sites in `known`
    have been read in another way. With `defers_errors`, a site that cannot be read only sets
    `has_failed`. A law is taken over from the run `like` if nothing in it differs.
    """

    in_groups = False  # whether the latent of an `EasyGuide` group stands for the model's sites

    def __init__(
        self,
        box: Sandbox,
        wanted: Collection[str] | None,
        given: dict[str, Any],
        tracker: Tracker | None = None,
        force: str | None = None,
        known: Collection[str] = (),
        defers_errors: bool = False,
        like: Recorder | None = None,
    ) -> None:
        super().__init__()
        self.box, self.wanted, self.given = box, wanted, given
        self.tracker, self.force, self.known = tracker, force, known
        self.defers_errors, self.has_failed = defers_errors, False
        self.like = like
        self.sites: dict[str, Site] = {}
        self.images: dict[str, Any] = {}
        self.examples: dict[str, Tensor] = {}  # draws, whose shape and dtype a forced run needs
        self.chosen: dict[str, bool] = {}  # the sites to be read, and whether each is a Delta
        self.disguised: set[str] = set()  # the Deltas among the `known` sites
        self.parents: dict[str, Sources] = {}
        self.fixed: dict[str, Tensor] = {}
        self.latent: dict[str, None] = {}
        self.observed: dict[str, None] = {}
        self.factors: dict[str, None] = {}  # those that weight random values
        self.reparameterised: dict[str, None] = {}  # observed Deltas at random values
        self.unenumerated: dict[str, None] = {}  # marked for enumeration, and drawn once
        self.drawn: list[tuple[list[str], Any, Any]] = []  # names, message, and the value it got
        self.copies: list[tuple[list[str], Any, Tensor]] = []  # likewise, in the runs that check
        self.derived: dict[str, autoguides.Derived] = {}  # what an autoguide has yet to show
        self.is_misread = False  # a value did not follow the law recorded for it
        self.is_inside = False  # after an error: it came from here, not from the program

    def run(self) -> Recorder:
        try:
            with self.tracker.touches.following_transforms() if self.tracker else nullcontext():
                self.box.run(self)
        except (AssertionError, RuntimeError, IndexError) as error:
            if self.is_inside or not self.unenumerated:
                raise
            raise ValueError(
                f"The program raised {error!r} after {listing(self.unenumerated)}, which is marked "
                "for enumeration, got a single value. If it relies on the enumerated dimension, "
                "pass poutine.enum(guide, first_available_dim=-1 - max_plate_nesting)."
            ) from error
        # A handler inside the program can still replace a value after this one has seen it.
        with internals.unwatched():
            for names, msg, value in self.drawn:
                if not messages.same_value(msg["value"], value):
                    self._refuse_if_read(names, REPLACED)
            for names, msg, copy in self.copies:
                if not messages.same_value(msg["value"].flatten(), copy):
                    self._refuse_if_read(names, OVERWRITTEN)
        self._refuse_if_read(list(self.derived), UNLIKE_ITS_LATENT)
        return self

    def _pyro_sample(self, msg: Any) -> None:
        self.is_inside = True
        with internals.unwatched():  # the tracker follows only the program itself
            if messages.is_variable(msg):
                self._visit(msg["name"], msg)
            elif messages.is_weight(msg) and self._is_random(msg["fn"]):
                self.factors[msg["name"]] = None
        self.is_inside = False

    def _visit(self, name: str, msg: Any) -> None:
        prototypes, names = {}, []
        if derived := self.derived.pop(name, None):
            if name in self.chosen:
                self._check_derived(name, msg, derived)
        else:
            modules = self.box.parameters.modules.values()
            prototypes = autoguides.stands_for(msg, modules, self.in_groups)
            names = list(prototypes or [name])
            self._record(name, msg, names, prototypes)
        if msg["is_observed"]:
            if (
                self.wanted is None
                and messages.is_point(msg["fn"])
                and self._is_random(msg["value"])
            ):
                self.reparameterised[name] = None
            if name in self.chosen:  # a coordinate is random, whatever was observed there
                if messages.is_stand_in(msg["fn"]):
                    self._refuse_if_read([name], REPARAMETERISED)
                self._draw(msg, names)
        elif name in self.given:
            self.fixed[name] = messages.fix(msg, self.given[name])
            fn = derived.prior if derived else msg["fn"]
            if messages.is_impossible({**msg, "fn": fn}):
                self.box.notes[IMPOSSIBLE.format(name, fn.support)] = None
        elif names:
            if msg["value"] is not None and not messages.stands_for_its_law(msg):
                self._refuse_if_read(names, REPLACED)
            self._draw(msg, names)
        if prototypes:
            self.derived.update(autoguides.derived_from(name, msg["value"], prototypes))

    def _check_derived(self, name: str, msg: Any, derived: autoguides.Derived) -> None:
        if not messages.is_point_at(msg, value := derived.value()):
            self._refuse_if_read([name], UNLIKE_ITS_LATENT if msg["value"] is None else REPLACED)
        self._copy([name], msg, value)
        if self.tracker:
            bijection = biject_to(derived.prior.support)
            self.tracker.touches.expect_image(name, msg, derived.latent, bijection)

    @property
    def has_discrete_draws(self) -> bool:
        return any(messages.is_discrete(msg["fn"]) for _, msg, _ in self.drawn)

    @property
    def touched(self) -> list[str]:
        """The sites that are read, and whose draws the program may have changed."""
        set_aside = self.box.parameters.keeper.set_aside
        names = self.tracker.touches.names(set_aside) if self.tracker else []
        return [name for name in names if name in self.chosen or name in self.disguised]

    @property
    def has_unexplained_noise(self) -> bool:
        """Whether it drew at an auxiliary site that is not the latent of a known autoguide."""
        return any(
            msg["infer"].get("is_auxiliary") and names == [msg["name"]]
            for names, msg, _ in self.drawn
        )

    @property
    def is_guide_over_model(self) -> bool:
        """A `GuideMessenger` runs the model's own statements, and keeps each prior it replaces."""
        return any("prior" in msg["infer"] for _, msg, _ in self.drawn)

    def _is_random(self, x: Any) -> bool:
        return bool(self.tracker and self.tracker.reaching(x) - {NOISE})

    def _refuse_if_read(self, names: list[str], cause: str) -> None:
        if read := [name for name in names if name in self.chosen or name in self.disguised]:
            self.is_misread = self.has_failed = True
            if not self.defers_errors:
                raise NotProductError(cause.format(listing(read)))

    def _record(self, name: str, msg: Any, names: list[str], prototypes: dict[str, Any]) -> None:
        for key in names:
            if key in self.latent or key in self.observed:
                messages.refuse_repeat(key)
            (self.observed if msg["is_observed"] else self.latent)[key] = None
        if self.wanted is None:
            chosen = [] if msg["is_observed"] else [key for key in names if key not in self.given]
        else:
            chosen = [key for key in names if key in self.wanted]
        if name in self.known and messages.is_point(msg["fn"]):
            self.disguised.update(chosen)
        if not chosen or name in self.known:
            return
        self.chosen.update(dict.fromkeys(chosen, messages.is_point(msg["fn"])))
        if self.tracker:
            if parents := self.tracker.reaching(msg["fn"], msg["mask"]):
                self.parents.update(dict.fromkeys(chosen, parents))
            return
        shape = getattr(msg["value"], "shape", msg["value"]) if msg["is_observed"] else None
        image = image_of((chosen, msg["fn"], msg["mask"], messages.sample_shape(msg), shape))
        if image is not None and self.like and self.like.images.get(name) == image:
            self.sites.update((key, self.like.sites[key]) for key in chosen)
            if self.force and name in self.like.examples and _has_few_values(msg["fn"]):
                self.examples[name] = self.like.examples[name]
            return
        try:
            self._read(name, msg, chosen, prototypes)
            self.images[name] = image
        except Exception:
            self.has_failed = True
            if not self.defers_errors:
                raise

    def _read(self, name: str, msg: Any, chosen: list[str], prototypes: dict[str, Any]) -> None:
        messages.check_rows(msg, self.box)
        with blaming(site_label(chosen[0])):
            site = messages.law_of(msg)
            laws = autoguides.split(name, site, prototypes) if prototypes else {name: site}
            if laws[chosen[0]].link and self.given.keys() & laws.keys():
                raise NotProductError(
                    "given= cannot fix part of a correlated Normal guide. Use sites= for the "
                    "marginal law of the other sites."
                )
        self.sites.update((key, laws[key]) for key in chosen)

    def _draw(self, msg: Any, names: list[str]) -> None:
        if msg["value"] is None:
            if (value := self.examples.get(msg["name"])) is None:
                # What the user's own sampler takes from numpy is no noise outside the site.
                with nullcontext() if runs_only_library_code(msg["fn"]) else other_streams():
                    value = msg["fn"](*msg["args"], **msg["kwargs"])
                if isinstance(value, Tensor) and not (self.force or self.tracker):
                    self.examples[msg["name"]] = value.detach()
            msg["value"] = _forced(value, msg["fn"], self.force) if self.force else value
            msg["done"] = True
            if msg["infer"].get("enumerate") == "parallel":
                self.unenumerated[msg["name"]] = None
        if self.tracker and isinstance(msg["value"], Tensor):
            self.tracker.touches.guard([x for x in names if x in self.disguised], msg["value"])
            msg["value"] = msg["value"].clone()
            if not msg["is_observed"]:
                self.tracker.touches.expect(names, msg, msg["value"])
            if messages.is_point(msg["fn"]):  # as random as its argument, and no more
                self.tracker.label(msg["value"], self.tracker.reaching(msg["fn"]))
            else:
                self.tracker.label(msg["value"], frozenset(map(repr, names[:3])))
        self.drawn.append((names, msg, msg["value"]))
        if not msg["is_observed"]:
            self._copy(names, msg, msg["value"])

    def _copy(self, names: list[str], msg: Any, value: Any) -> None:
        if (self.tracker or self.force or self.like) and isinstance(value, Tensor):
            self.copies.append((names, msg, value.flatten().clone()))


def _has_few_values(fn: Any) -> bool:
    """Then `_forced` makes no use of the values that were drawn."""
    support = messages.support_of(fn)
    is_range = isinstance(support, constraints.integer_interval)
    return is_range or support is constraints.boolean or support is constraints.one_hot


def _forced(value: Any, fn: Any, how: str) -> Any:
    """Rare values can change what follows, and ordinary draws would not show that."""
    support = messages.support_of(fn)
    if support is constraints.one_hot:
        classes = value.shape[-1]
        index = _between(value[..., 0], 0, classes - 1, how)
        return torch.zeros_like(value).scatter_(-1, index.long()[..., None], 1)
    if support is constraints.boolean:
        return _between(value, 0, 1, how)
    if isinstance(support, constraints.integer_interval):
        return _between(value, support.lower_bound, support.upper_bound, how)
    if support is constraints.nonnegative_integer:
        return _between(value, 0, value + 2, how)
    if how != "uniform" and not messages.is_point(fn):
        sign = -1 if how == "first" else 1
        with suppress(NotImplementedError, AttributeError):  # it has no moments, or no bijection
            if support is constraints.real:
                far = fn.mean + sign * TAIL * fn.variance.sqrt()
            else:
                bijection = biject_to(support)
                far = bijection(bijection.inv(value) + sign * TAIL)
            return torch.where(far.isfinite(), far, value)
    return value


def _between(like: Tensor, low: Any, high: Any, how: str) -> Tensor:
    if how == "uniform":
        if isinstance(low, int) and isinstance(high, int):
            return torch.randint_like(like, low, high + 1)
        spot = torch.rand(like.shape, device=like.device)
        return (low + spot * (high - low + 1)).floor().to(like)
    end = low if how == "first" else high
    return torch.zeros_like(like) + end if isinstance(end, Tensor) else torch.full_like(like, end)
