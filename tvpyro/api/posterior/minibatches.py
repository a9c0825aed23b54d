"""Whether a model means the same at full size as it does on a minibatch.

A plate's scale makes up for the size of its minibatch, so giving it each row twice changes no
term. One that is scaled by hand doubles, and at full size would be counted many times over.
"""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ...adapters.programs import messages
from ...adapters.programs.first_call import unadvanced
from ...adapters.programs.sandbox import Sandbox, sandbox
from ...adapters.shadows import Shadows
from ...core import internals
from ...core.errors import listing
from .log_terms import log_terms

ROUNDING, GROSS = 1e-3, 0.2  # relative changes of a site's term
SIZED = (
    "The log density at {} changes with the size of the minibatch of the plate {}, so at full size "
    "the model is not the one that SVI fits. Put the site inside the plate, which scales it, and "
    "drop your own factor. Or take that factor from the rows that the plate gives: "
    "size / len(rows)."
)


def subsampled_by(
    guide: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any] | None, params: Any
) -> dict[str, int]:
    """Its plates, with the size of a minibatch. In SVI the model's plates take the same rows."""
    with warnings.catch_warnings(), unadvanced(guide, args, kwargs, always=True):
        warnings.simplefilter("ignore")  # reading the guide has given each warning already
        with sandbox(guide, args, kwargs, params, lists_reads=False) as box:
            box.run(Messenger())
    return box.enlarged


def check_scaling(box: Sandbox, values: Mapping[str, Tensor]) -> str | None:
    """Refuses a gross change, and gives a warning for a slight one. `values` are at full size."""
    once, twice = _Minibatch(box, values, False), _Minibatch(box, values, True)
    try:
        box.run(once)
        box.run(twice)
    except Exception:  # it runs only at full size, so that is what it means
        return None
    if once.totals.keys() != twice.totals.keys():  # sites are named by their place in the batch
        name = next(reversed(once.totals), "")
        for run in once, twice:
            run.totals, run.sizes = ({name: sum(x.values())} for x in (run.totals, run.sizes))
    change = {
        name: abs(x - twice.totals[name]) / (1 + max(once.sizes[name], twice.sizes[name]))
        for name, x in once.totals.items()
    }
    if names := [name for name, x in change.items() if x > GROSS]:
        raise ValueError(SIZED.format(listing(names, 3), listing(box.enlarged)))
    names = [name for name, x in change.items() if x > ROUNDING]
    return SIZED.format(listing(names, 3), listing(box.enlarged)) if names else None


class _Minibatch(Messenger):
    def __init__(self, box: Sandbox, values: Mapping[str, Tensor], repeats: bool) -> None:
        super().__init__()
        self.box, self.values, self.repeats = box, values, repeats
        self.rows: dict[tuple[int, int], Tensor] = {}  # by a plate's size and their number
        self.totals: dict[str, float] = defaultdict(float)
        self.sizes: dict[str, float] = defaultdict(float)

    def _pyro_sample(self, msg: Any) -> None:
        name, msg["stop"] = msg["name"], True  # the sandbox lets no minibatch pass
        if site_is_subsample(msg):
            if name in self.box.enlarged:
                msg["value"] = self._pick(msg["fn"].size, self.box.enlarged[name])
        elif name in self.values:
            x, shape = self.values[name], messages.value_shape(msg)
            for axis in range(-min(x.dim(), len(shape)), 0):
                if x.shape[axis] != shape[axis]:
                    x = x.index_select(axis, self.rows[x.shape[axis], shape[axis]].to(x.device))
            msg["value"], msg["done"] = x.clone(), True

    def _pick(self, size: int, count: int) -> Tensor:
        """Never `size` of them, since `pyro.subsample` would then ignore which they are."""
        count = max(min(count, (size - 1) // 2), 1)
        rows = torch.arange(count) * size // count
        if self.repeats:
            rows = rows.repeat(3 if size == 2 else 2)
        self.rows[size, len(rows)] = rows
        return rows.clone()

    def _pyro_post_sample(self, msg: Any) -> None:
        if not site_is_subsample(msg) and not internals.is_deterministic(msg):
            with self.box.parameters.keeper.paused(), (shadows := Shadows()).aside():
                terms = log_terms(msg, shadows)
            self.totals[msg["name"]] += terms.sum().item()
            self.sizes[msg["name"]] += terms.abs().sum().item()
