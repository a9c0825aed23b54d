"""Taking an affine step, or a change of shape, into a Normal's own parameters."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any
from uuid import uuid4

import torch
from pyro.distributions.transforms import LowerCholeskyAffine
from torch import Tensor
from torch import distributions as td

from ...core.internals import is_inverse
from ...core.numerics import UNIT, two_sum
from ...core.site import Site


def absorbed(site: Site, step: Any) -> Site | None:
    """`site` after `step`, or None if that is no Normal that float64 can hold."""
    if "median" in site.params:
        return None
    if type(step) is td.AffineTransform:
        scale, shift = (
            torch.as_tensor(x, dtype=torch.float64).to(site.first.device).expand(site.value_shape)
            for x in (step.scale, step.loc)
        )
        return (_scaled if site.kind == "normal" else _scaled_rows)(site, scale, shift)
    if type(step) is LowerCholeskyAffine and site.kind == "normal":
        return _correlated(site, step.scale_tril, step.loc)
    if is_inverse(step) and type(step.inv) is td.ReshapeTransform:
        step = td.ReshapeTransform(step.inv.out_shape, step.inv.in_shape)
    return _reshaped(site, step) if type(step) is td.ReshapeTransform else None


def _scaled(site: Site, scale: Tensor, shift: Tensor) -> Site | None:
    loc, spread = site.params["loc"], site.params["scale"]
    moved, loc_error = _line(loc, scale, shift)
    wider = spread * scale.abs()
    # TV moves by less than the error in the mean, in deviations, plus that in ln(deviation).
    blur = site.rows((loc_error + _rounding(spread, scale)) / wider).sum().item()
    if not (blur < 1e-6 and site.rows(wider).isfinite().all()):
        return None
    return replace(site, params={"loc": moved, "scale": wider}, blur=site.blur + blur)


def _scaled_rows(site: Site, scale: Tensor, shift: Tensor) -> Site | None:
    moved, loc_error = _line(site.first, scale, shift)
    params, is_exact = {"loc": moved}, True
    row, column = scale[..., None], scale[..., None, :] if scale.dim() else scale
    factors = {"root": [row], "diagonal": [scale, scale], "covariance": [row, column]}
    factors["precision"] = [1 / row, 1 / column]
    if "precision" in site.params:
        is_exact = bool((scale.frexp().mantissa.abs() == 0.5).all())
    for name, x in list(site.params.items())[1:]:
        for factor in factors[name]:
            x, is_exact = x * factor, is_exact and bool(_is_exact(x, factor).all())
        params[name] = x
    if is_exact and not loc_error.any():
        return replace(site, params=params)
    blur = _blur(params, loc_error) if site.kind == "gaussian" else math.inf
    return replace(site, params=params, blur=site.blur + blur) if blur < 1e-6 else None


def _blur(params: dict[str, Tensor], loc_error: Tensor) -> float:
    """How far rounding can have moved correlated Normals, given that of their means.

    Scale the covariance or the precision to a unit diagonal, and let e be its least eigenvalue.
    Each entry is then off by at most 8 units, so the whitened error has norm at most 8 n / e units.
    TV moves by less than that plus the whitened error of the mean.
    """
    matrix = params.get("covariance", params.get("precision"))
    if matrix is None:
        diagonal = params.get("diagonal", torch.zeros_like(loc_error))
        matrix = params["root"] @ params["root"].mT + diagonal.diag_embed()
    size = matrix.diagonal(dim1=-2, dim2=-1).sqrt()
    unit = matrix / size[..., None] / size[..., None, :]
    if not (unit.isfinite().all() and (size > 1e-140).all()):
        return math.inf
    least = torch.linalg.eigvalsh(unit)[..., :1].clamp(min=0)
    mean = loc_error * size if "precision" in params else loc_error / size / least.sqrt()
    return (mean + 8 * UNIT / least).sum().item()


def _correlated(site: Site, root: Tensor, shift: Tensor) -> Site | None:
    spread = site.params["scale"][..., None, :]
    if site.first.any() or root.triu(1).any() or not _is_exact(root, spread).all():
        return None
    params = {"loc": site.first + shift, "root": root * spread}
    mask = None if site.mask is None else site.mask[..., 0]
    shape, event_dims = site.shape[:-1], max(site.event_dims - 1, 0)
    return replace(
        site, kind="gaussian", shape=shape, params=params, mask=mask, event_dims=event_dims
    )


def _reshaped(site: Site, step: td.ReshapeTransform) -> Site | None:
    shape = tuple(step.forward_shape(torch.Size(site.value_shape)))
    if site.kind == "gaussian":
        if site.shape or site.params.keys() & {"covariance", "precision"}:
            return None
        site = replace(site.by_coordinate("linked", **site.params), link=uuid4().hex)
    skip, batch = len(site.shape), len(shape) - len(step.out_shape)
    params = {name: x.reshape(shape + x.shape[skip:]) for name, x in site.params.items()}
    mask = None if site.mask is None else site.mask.reshape(shape)
    event_dims = len(shape) - min(len(site.batch_shape), batch)
    return replace(site, shape=shape, params=params, mask=mask, event_dims=event_dims)


def _line(x: Tensor, scale: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
    """scale * x + shift, and a bound on its rounding."""
    total, lost = two_sum(scale * x, shift)
    return total, lost.abs() + _rounding(x, scale)


def _rounding(a: Tensor, b: Tensor) -> Tensor:
    """A bound on that of a * b, which may be denormal."""
    return (UNIT * (a * b).abs() + math.ulp(0.0)) * ~_is_exact(a, b)


def _is_exact(a: Tensor, b: Tensor) -> Tensor:
    """Whether a * b surely does not round: both fit in float32, or one is 0 or a power of 2."""
    (short_a, simple_a), (short_b, simple_b) = (
        (x.float() == x, (x == 0) | (x.frexp().mantissa.abs() == 0.5)) for x in (a, b)
    )
    is_normal = (a * b).abs().clamp(1e-290, 1e290) == (a * b).abs()
    return (short_a & short_b) | (a == 0) | (b == 0) | ((simple_a | simple_b) & is_normal)
