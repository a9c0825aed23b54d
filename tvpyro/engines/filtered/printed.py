"""Algorithm 1 as Anand, Benford and Guo print it, in their names and with their line numbers.

It is here to be read, to test the kernels against, and to time. It subtracts rounded numbers, so
it loses distances near 1e-16 that the kernels keep.
"""

from __future__ import annotations

import torch
from torch import Tensor


def estimator(P: Tensor, Q: Tensor, paths: int, random: torch.Generator) -> Tensor:
    """Independent draws of A, whose mean is TV, for two tables of n coordinates and q classes."""
    H_is_plus = torch.rand(paths, generator=random, device=P.device) < 1 / 2  # line 1
    α, β, A = (P.new_full((paths,), x) for x in (1 / 2, 1 / 2, 0))  # line 2
    for P_i, Q_i in zip(P, Q, strict=True):  # line 3
        sign = torch.where(α >= β, 1.0, -1.0)  # line 4: βQ - αP if α >= β, and αP - βQ if not
        gaps = torch.stack([-sign * α, sign * β], 1) @ torch.stack([P_i, Q_i])
        C = 2 * gaps.clamp_(min=0).sum(1)
        A += C  # line 5
        uniform = torch.rand(paths, generator=random, dtype=P.dtype, device=P.device)
        from_P, from_Q = (torch.searchsorted(x.cumsum(0)[:-1], uniform) for x in (P_i, Q_i))
        X = torch.where(H_is_plus, from_P, from_Q)  # lines 6 to 10
        α, β = α * P_i[X], β * Q_i[X]
        α, β = α / (α + β), β / (α + β)  # line 11
    return A  # line 13
