"""The density of a stable law, from Zolotarev's integral in the form of Nolan (1997).

Its integrand is g exp(-g), for a monotone g, and can be a spike anywhere in its range. Pyro's fixed
quadrature misses that in the tails, and scipy's near a stability of 1. Here the range is cut where
g passes some levels, so that each piece is smooth.
"""

from __future__ import annotations

import math

import numpy as np
import pyro.distributions as pd
import torch
from torch import Tensor

ERROR = 1e-5  # of a log-density, wherever there is mass
SECONDS = 1e-4  # for each value
BESIDE_ONE = 1e-4  # the integral has no form at 1, and is interpolated from this far away
LEVELS = -24.0, -16.0, -10.0, -6.0, -3.0, -1.0, 0.5, 1.5, 2.5, 3.5, 4.5  # of ln g
CUTS = -32.0, -20.0, -12.0, -7.0, -4.0, -2.0, 0.0  # and their negatives, of the range's logit
FURTHEST, HALVINGS, NODES, CHUNK = 600.0, 46, 10, 2**10


def log_prob(d: pd.Stable, x: Tensor) -> Tensor:
    z = (x.double() - d.loc.double()) / d.scale.double()
    alpha, beta = d.stability.double(), d.skew.double()
    if d.coords == "S":
        z = z - beta * (math.pi / 2 * alpha).tan().where(alpha != 1, 0.0)
    return log_density(z, alpha, beta) - d.scale.double().log()


def log_density(z: Tensor, alpha: Tensor, beta: Tensor) -> Tensor:
    """At scale 1, in the coordinates "S0"."""
    z, alpha, beta = torch.broadcast_tensors(z, alpha, beta)
    is_near = (alpha - 1).abs() < BESIDE_ONE
    found = _away_from_one(z, alpha.masked_fill(is_near, 1 + BESIDE_ONE), beta)
    if is_near.any():
        share = (alpha[is_near] - 1) / (2 * BESIDE_ONE) + 0.5
        below = _away_from_one(z[is_near], torch.full_like(share, 1 - BESIDE_ONE), beta[is_near])
        found[is_near] = torch.logaddexp(found[is_near] + share.log(), below + (-share).log1p())
    return found


def _away_from_one(z: Tensor, alpha: Tensor, beta: Tensor) -> Tensor:
    chunks = zip(*(x.reshape(-1, 1).split(CHUNK) for x in (z, alpha, beta)), strict=True)
    return torch.cat([_integral(*chunk) for chunk in chunks]).reshape(z.shape)


def _integral(z: Tensor, alpha: Tensor, beta: Tensor) -> Tensor:
    slope = beta * (math.pi / 2 * alpha).tan()
    y, slope = (z + slope).abs().clamp(min=1e-100), slope.where(z + slope >= 0, -slope)
    width = (math.pi / 2 + slope.atan() / alpha).clamp(0, math.pi)
    rest, scaled_rest = math.pi - width, (math.pi - alpha * width).clamp(min=0)
    offset = (alpha * y.log() - slope.square().log1p() / 2) / (alpha - 1)

    def log_g(t: Tensor) -> Tensor:
        """Each sine is taken of the smaller of two supplementary angles, which keeps its digits."""
        u, v = width * t.sigmoid(), width * (-t).sigmoid()
        other = torch.where(alpha < 1, rest + (1 - alpha) * u, scaled_rest + (alpha - 1) * v)
        pairs = (v, rest + u), (alpha * u, scaled_rest + alpha * v), (alpha * u + v, other)
        a, b, c = (torch.minimum(*pair).sin().log() for pair in pairs)
        return offset + (a - alpha * b) / (alpha - 1) + c

    levels, direction = z.new_tensor(LEVELS), (1 - alpha).sign()
    cuts = z.new_zeros(len(z), len(LEVELS))
    for k in range(1, HALVINGS + 1):
        cuts += FURTHEST / 2**k * direction * (levels - log_g(cuts)).sign().nan_to_num()
    fixed = z.new_tensor([*CUTS, *(-x for x in CUTS if x)]).expand(len(z), -1)
    cuts = torch.cat([cuts, fixed], 1).sort().values[..., None]
    nodes, weights = map(z.new_tensor, np.polynomial.legendre.leggauss(NODES))
    half = cuts.diff(dim=1) / 2
    t = (cuts[:, 1:] + half * (nodes - 1)).flatten(1)
    terms = (half * weights).log().flatten(1) - t.abs() - 2 * (-t.abs()).exp().log1p()
    terms += (g := log_g(t).clamp(max=700)) - g.exp()
    total = terms.nan_to_num(-math.inf, -math.inf, -math.inf).logsumexp(1, keepdim=True)
    return total + (alpha * width / (math.pi * (alpha - 1).abs())).log() - y.log()
