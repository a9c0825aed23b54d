"""Gaussian guides in disguise, such as AutoStructured, AutoGaussian and EasyGuide groups.

They draw Normal noise at auxiliary sites, and show the model's sites as Deltas. If each Delta is a
fixed bijection of an affine function of the noise, those sites are one Normal behind bijections.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch import distributions as td

from ...core import internals
from ...core.errors import NotProductError, listing, subject
from ...core.site import Site
from ...families.gaussian import MAX_DIMENSION
from ...laws.plans import is_library
from .. import injectivity
from ..torch_families import transformed
from . import autoguides, messages
from .dependence import NOISE, held_by
from .linearity import Linearity
from .sandbox import Sandbox

NORMALS = td.Normal, td.MultivariateNormal, td.LowRankMultivariateNormal
AUXILIARY = "auxiliary"  # the label of their draws. All other randomness is NOISE
NO_NORMAL = (
    "{} is a Delta computed from auxiliary sites, and {}. Those sites may hold none of the fit, so "
    "its distribution cannot be read. Sample it from its distribution directly, as in "
    "pyro.sample(name, Normal(loc, scale)), or fit AutoNormal or AutoMultivariateNormal. Keep an "
    "EasyGuide with tvpyro.freeze(guide, args)."
)


@dataclass(frozen=True)
class Unmasked:
    sites: dict[str, Site] = field(default_factory=dict)
    noise: tuple[str, ...] = ()  # the auxiliary sites that they are made of


class Shown(NamedTuple):
    """A Delta at `chain` applied to `inner`."""

    inner: Tensor
    chain: list[td.Transform]
    batch_dims: int


def unmask(
    box: Sandbox, wanted: Collection[str] | None, given: Mapping[str, Any], trusts_python: bool
) -> Unmasked:
    """The laws of the Deltas that the program computes from auxiliary sites, if it has any."""
    with torch.enable_grad():
        run = _Run(box, given, at_mean=True).run()
        names = [name for name in run.shown if wanted is None or name in (*wanted, *given)]
        if not names:
            return Unmasked()
        shown = {name: x for name in names if (x := run.shown[name])}

        def require(holds: Any, otherwise: str) -> None:
            if not holds:
                culprits = [name for name in names if name not in shown] or shown
                raise NotProductError(NO_NORMAL.format(subject(culprits), otherwise))

        require(len(shown) == len(names), "is no fixed bijection of an affine function of them")
        require(trusts_python or not run.tracker.escaped, "their values reach Python")
        flat = torch.cat([x.inner.flatten() for x in shown.values()])
        require(flat.requires_grad, "is detached from them")
        slopes = torch.autograd.grad(
            flat.sum(), list(run.noise.values()), retain_graph=True, allow_unused=True
        )
        noise = {k: x for (k, x), g in zip(run.noise.items(), slopes, strict=True) if g is not None}
        require(noise and all(name in run.normals for name in noise), "those are not fixed Normals")

    def pull(weights: Tensor) -> Tensor:
        parts = torch.autograd.grad(flat, list(noise.values()), weights.to(flat), retain_graph=True)
        return torch.cat([x.flatten() for x in parts]).double()

    loc, normals = flat.detach().double(), [run.normals[name] for name in noise]
    centre = torch.cat([x.detach().flatten() for x in noise.values()]).double()
    other = _Run(box, given, at_mean=False).run()
    require(all(other.shown.get(name) for name in shown), "changes from run to run")
    moved = torch.cat([other.shown[name].inner.flatten() for name in shown]).double()  # type: ignore[union-attr]
    step = torch.cat([other.noise[name].flatten() for name in noise]).double() - centre

    if all(isinstance(d, td.Normal) for d in normals) and (picked := _picked(pull, loc)):
        columns, slope = picked
        spread = torch.cat([d.scale.flatten() for d in normals]).double()
        params, change = {"scale": slope.abs() * spread[columns]}, slope * step[columns]
    else:
        require(max(len(loc), len(centre)) <= MAX_DIMENSION, "they are too many to correlate")
        jacobian = torch.stack([pull(row) for row in torch.eye(len(loc), device=loc.device)])
        root = jacobian @ torch.block_diag(*(x for d in normals for x in _roots(d)))
        require(_has_full_rank(root), "they leave it no spread in some direction")
        params, change = {"root": root}, jacobian @ step
    error = (moved - loc - change).abs()
    require((error <= 1e-4 * (loc.abs() + change.abs().max())).all(), "changes from run to run")
    if "root" in params and (fixed := [name for name in shown if name in given]):
        raise NotProductError(
            f"given= cannot fix {listing(fixed)}, which is part of a correlated Normal guide. Use "
            "sites= for the marginal law of the other sites."
        )
    return Unmasked(_split(shown, {"loc": loc, **params}, next(iter(noise))), tuple(noise))


def _picked(pull: Callable[[Tensor], Tensor], like: Tensor) -> tuple[Tensor, Tensor] | None:
    """The column and value of each row's entry, if a Jacobian only picks and scales its inputs.

    This needs no dense matrix, so a mean-field guide may have any size.
    """
    ranks = torch.arange(1.0, len(like) + 1, device="cpu").to(like)
    slope = pull(torch.ones_like(like))
    columns = slope.nonzero()[:, 0]
    rows, order = (pull(ranks) / slope)[columns].round().sort()
    if not torch.equal(rows, ranks):
        return None
    columns, weights = columns[order], torch.rand_like(like) + 1
    expected = torch.zeros_like(slope).index_put_((columns,), slope[columns] * weights)
    is_exact = torch.allclose(pull(weights), expected, 8 * 2.0**-24, 0)
    return (columns, slope[columns]) if is_exact else None


def _roots(d: Any) -> Tensor:
    """Along the first axis, the blocks of a root of its covariance."""
    if isinstance(d, td.Normal):
        return d.scale.double().flatten().diag()[None]
    if isinstance(d, td.MultivariateNormal):
        root = internals.sampling_factor(d).double().expand(*d.loc.shape, -1)
    else:
        factor, diagonal = internals.low_rank_parts(d)
        root = torch.cat([factor.double(), diagonal.double().sqrt().diag_embed()], -1)
    return root.detach().reshape(-1, *root.shape[-2:])


def _has_full_rank(root: Tensor) -> bool:
    """To within the rounding of float32."""
    unit = (root / root.norm(dim=1, keepdim=True)).nan_to_num(0.0)
    return len(root) <= root.shape[1] and bool(torch.linalg.svdvals(unit)[-1] > 1e-6)


def _split(shown: Mapping[str, Shown], params: dict[str, Tensor], link: str) -> dict[str, Site]:
    sites, start = {}, 0
    for name, (inner, chain, batch_dims) in shown.items():
        shape, rows = tuple(inner.shape), slice(start, start := start + inner.numel())
        own = {k: x[rows].detach().reshape(shape + x.shape[1:]) for k, x in params.items()}
        if "root" in own:
            site = Site("linked", "MultivariateNormal", shape, own, len(shape), link=link)
        else:
            site = Site("normal", "Normal", shape, own, len(shape) - batch_dims)
        injectivity.check(chain, td.constraints.real)
        site = transformed(site, chain)
        sites[name] = replace(site, family=f"transformed {site.family}") if site.transform else site
    return sites


class _Run(Messenger):
    def __init__(self, box: Sandbox, given: Mapping[str, Any], at_mean: bool) -> None:
        super().__init__()
        self.box, self.given, self.at_mean, self.tracker = box, given, at_mean, Linearity()
        self.noise: dict[str, Tensor] = {}
        self.normals: dict[str, Any] = {}  # the laws of those that are fixed Normals
        self.shown: dict[str, Shown | None] = {}
        self.steps: dict[int, tuple[td.Transform, Tensor, Tensor]] = {}  # by their result

    def run(self) -> _Run:
        def transform(original: Any, step: td.Transform, x: Tensor) -> Tensor:
            y = original(step, x)
            self.steps.setdefault(id(y), (step, x, y))
            return y

        followed = internals.intercepted(td.Transform, "__call__", transform)
        with torch.enable_grad(), self.tracker, followed:
            self.box.run(self)
        return self

    def _pyro_sample(self, msg: Any) -> None:
        if msg["is_observed"] or not messages.is_variable(msg):
            return
        name, modules = msg["name"], self.box.parameters.modules.values()
        with internals.unwatched():
            if messages.is_point(msg["fn"]):
                if AUXILIARY in self.tracker.sources(_held(msg["fn"])):
                    self.shown[name] = self._look_behind(msg)
            elif msg["value"] is None and name not in self.given:
                is_noise = msg["infer"].get("is_auxiliary")
                self._draw(msg, is_noise and not autoguides.stands_for(msg, modules))
            if name in self.given:
                messages.fix(msg, self.given[name])

    def _draw(self, msg: Any, is_noise: bool) -> None:
        d, mask = messages.unmasked(msg)
        value = msg["fn"](*msg["args"], **msg["kwargs"]).detach()
        if is_noise:
            while isinstance(d, td.Independent) and is_library(type(d)):
                d = d.base_dist
            is_plain = mask is None and not messages.sample_shape(msg) and is_library(type(d))
            if is_plain and isinstance(d, NORMALS) and not self.tracker.sources(_held(d)):
                self.normals[msg["name"]] = d
                value = d.loc.detach() if self.at_mean else value
            self.noise[msg["name"]] = value.clone().requires_grad_(value.is_floating_point())
            value = self.noise[msg["name"]].clone()  # the program may write to its own
        self.tracker.label(value, frozenset({AUXILIARY if is_noise else NOISE}))
        msg["value"], msg["done"] = value, True

    def _look_behind(self, msg: Any) -> Shown | None:
        x = getattr(internals.as_written(msg), "v", None)
        if x is None or x.shape != messages.value_shape(msg) or NOISE in self.tracker.sources([x]):
            return None
        if messages.unmasked(msg)[1] is not None or msg["value"] is not None:
            return None
        chain: list[td.Transform] = []
        while not self.tracker.is_affine(x):
            if id(x) not in self.steps or internals.was_written(x) or len(chain) > len(self.steps):
                return None
            step, x, _ = self.steps[id(x)]
            if not is_library(type(step)) or self.tracker.sources(_held(step)):
                return None
            chain.insert(0, step)
        return Shown(x.clone(), chain, len(msg["fn"].batch_shape))


def _held(x: Any) -> list[Tensor]:
    return list(held_by(x, set()))
