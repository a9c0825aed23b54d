"""A first run of a model, which matches its latent sites with the guide's."""

from __future__ import annotations

from contextlib import ExitStack, suppress
from typing import Any

import pyro.distributions as pd
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.distributions import transform_to

from ...adapters.programs import messages
from ...adapters.programs.dependence import Sources, Tracker
from ...adapters.programs.images import runs_only_library_code
from ...adapters.programs.neighbours import Neighbours
from ...adapters.programs.sandbox import Sandbox
from ...adapters.programs.streams import Streams
from ...core import internals
from ...core.errors import listing, site_label
from ...core.joint import COUNT, DENSITY, POINT
from ...laws import measures
from .factors import Unknown, support_of
from .guides import Guide
from .log_terms import is_factor, unwrapped
from .roles import is_data


class _Escapes(Tracker):
    """`torch.tensor([z, 1.0])` takes its numbers out through Python, and is no operation on z."""

    def _propagate(
        self, name: str, args: Any, kwargs: Any, inputs: list[Tensor], result: Any, sources: Sources
    ) -> None:
        is_listed = any(isinstance(x, list | tuple) for x in (*args, *kwargs.values()))
        if is_listed and name in ("tensor", "as_tensor", "asarray", "new_tensor"):
            self.escape(sources)
        super()._propagate(name, args, kwargs, inputs, result, sources)


class Latents(Messenger):
    def __init__(self, box: Sandbox, guide: Guide) -> None:
        super().__init__()
        self.box, self.guide = box, guide
        self.unknowns: dict[str, Unknown] = {}
        self.scaled: list[str] = []
        self.has_data = self.has_factors = False
        self.depth = 0  # of the model's batch dimensions
        self.tracker = _Escapes()

    def run(self) -> Latents:
        if points := [name for name, x in self.guide.spaces.items() if x.measure == POINT]:
            raise ValueError(
                f"The guide is a point mass at {listing(points)}, which has no density to compare "
                "with the posterior's. Fit AutoNormal, or pass the laplace_approximation() of an "
                "AutoLaplaceApproximation."
            )
        with self.tracker:
            self.box.run(self)
        if extra := [name for name in self.guide.spaces if name not in self.unknowns]:
            raise ValueError(
                f"The guide draws {listing(extra)}, but the model's latent sites are "
                f"{listing(self.unknowns)}. Pass the model that the guide was fitted to, and a "
                "guide that draws nothing else."
            )
        return self

    def _pyro_sample(self, msg: Any) -> None:
        with internals.unwatched():
            self._visit(msg)

    def _visit(self, msg: Any) -> None:
        name, fn = msg["name"], msg["fn"]
        self.has_data |= is_data(msg)
        self.has_factors |= is_factor(msg)
        if not messages.is_variable(msg):
            return
        messages.check_is_law(msg)
        messages.check_rows(msg, self.box)
        if msg["is_observed"] or messages.is_point(fn):
            return
        if name in self.unknowns:
            messages.refuse_repeat(name)
        if msg["value"] is not None and not messages.stands_for_its_law(msg):
            raise ValueError(
                f"The value of {name!r} is set by a handler, as replay does. Pass the model "
                "without it, or hold the site at a value with poutine.condition."
            )
        support, mask = support_of(fn), messages.unmasked(msg)[1]
        if name in self.guide.spaces:
            self._match(name, msg, mask)
        elif support is None or not msg["infer"].get("enumerate"):
            other = ', or mark it in the model with infer={"enumerate": "parallel"}'
            if name.endswith("_unobserved"):  # obs_mask= does not pass infer= on
                other = ", or pass pyro.infer.config_enumerate(model)"
            raise ValueError(
                f"The guide lacks the model's latent {site_label(name)}. Sample it in the "
                f"guide{other * (support is not None)}."
            )
        if (messages.as_tensor(msg["scale"]) != 1).any():
            self.scaled.append(name)
        is_flat = mask is not None and name not in self.guide.masks
        if name.endswith("_unobserved") and name not in self.guide.spaces:
            is_flat = False  # nothing reads the observed entries, so their sum is a constant
        if is_flat and name.endswith("_unobserved"):
            raise ValueError(
                f"The guide draws every entry of {name!r}, but obs_mask= leaves the observed ones "
                "with no prior, and so with no posterior. In the guide, sample it under "
                "poutine.mask(mask=~obs_mask)."
            )
        example = _example(msg)
        shared = (mask, _others(msg, example, support)) if name in self.guide.masks else (None, ())
        self.unknowns[name] = Unknown(example, support, is_flat, *shared)
        msg["value"], msg["done"] = self.unknowns[name].example.clone(), True
        self.tracker.label(msg["value"], frozenset({name}))

    def _pyro_post_sample(self, msg: Any) -> None:
        plates = [-frame.dim for frame in msg["cond_indep_stack"] if frame.vectorized]
        batch = len(getattr(msg["fn"], "batch_shape", ()))
        if messages.is_variable(msg):
            batch = max(batch, messages.as_tensor(msg["value"]).dim() - len(msg["fn"].event_shape))
        self.depth = max(self.depth, batch, *plates)

    def _match(self, name: str, msg: Any, mask: Tensor | None) -> None:
        space, shape, label = self.guide.spaces[name], messages.value_shape(msg), site_label(name)
        if [n for n in space.shape if n != 1] != [n for n in shape if n != 1]:
            raise ValueError(
                f"{label} has shape {list(shape)} in the model and {list(space.shape)} in the "
                "guide. Give it one shape in both."
            )
        # A density in more dimensions is simply far from the posterior. One in fewer has none.
        if space.measure not in (own := _measure(unwrapped(msg["fn"])[0]), DENSITY) or (
            own == measures.WITH_ZEROS != space.measure
        ):
            raise ValueError(
                f"{label} is {own} in the model and {space.measure} in the guide, so there is no "
                "density that they share. Use one kind of law in both."
            )
        if (kept := self.guide.masks.get(name)) is not None and (
            mask is None or (kept.reshape(mask.numel(), -1) != mask.reshape(-1, 1)).any()
        ):
            raise ValueError(
                f"{label}: the guide masks entries that the model does not. Give both one mask."
            )


def _measure(fn: Any) -> str:
    with suppress(measures.NoDensityError):  # a prior needs no sampler
        return measures.measure(fn)
    if messages.is_discrete(fn):
        return COUNT
    return measures.SURFACES.get(type(messages.support_of(fn)), DENSITY)


def _example(msg: Any) -> Tensor:
    """A mild value if there is one, since a vague prior's own draws may overflow."""
    return _mild(msg["fn"], _drawn(msg), 0.0)


def _drawn(msg: Any) -> Tensor:
    if isinstance(unwrapped(fn := msg["fn"])[0], pd.ImproperUniform):
        return torch.zeros(messages.value_shape(msg), device="cpu")
    with ExitStack() as undo:
        if not runs_only_library_code(fn):  # its sampler may use numpy, which is no noise
            Streams(fn, undo, Neighbours()).search()
        return fn(*msg["args"], **msg["kwargs"])


def _mild(fn: Any, like: Tensor, spread: float) -> Tensor:
    """Or `like`, if the support has no known form."""
    with suppress(NotImplementedError):
        onto = transform_to(fn.support)
        free = like.new_zeros(onto.inverse_shape(like.shape))
        mild = onto(free + spread * torch.rand_like(free) if spread else free).to(like)
        if mild.shape == like.shape and fn.support.check(mild).all():
            return mild
    return like


def _others(msg: Any, example: Tensor, support: Tensor | None) -> tuple[Tensor, ...]:
    if support is not None:
        return tuple(x.to(example).expand(example.shape) for x in (*support[:8], support[-1]))
    if messages.is_discrete(fn := msg["fn"]):
        return example + 1, 0 * example, _drawn(msg)
    return _mild(fn, example, 2.0), _mild(fn, example, -2.0), _drawn(msg), _drawn(msg)
