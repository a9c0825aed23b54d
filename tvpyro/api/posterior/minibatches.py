"""Whether a model means the same at full size as it does on a minibatch.

A plate's scale makes up for the size of its minibatch, so a term on two minibatches together is
its mean on each alone. One that is scaled by hand doubles, and at full size would be counted many
times over.
"""

from __future__ import annotations

import functools
import itertools
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ...adapters.programs import messages
from ...adapters.programs.sandbox import Sandbox
from ...adapters.shadows import Shadows
from ...core import internals
from ...core.errors import listing
from .log_terms import log_terms

ROUNDING, GROSS = 1e-3, 0.2  # relative changes of a site's term
MOST_CROSSED = 3  # plates tried in every combination. Any other gets one minibatch twice over
SIZED = (
    "The log density at {} changes with the size of the minibatch of the plate {}, so at full size "
    "the model is not the one that SVI fits. Put the site inside the plate, which scales it, and "
    "drop your own factor. Or take that factor from the rows that the plate gives: "
    "size / len(rows)."
)


def check_scaling(box: Sandbox, values: Mapping[str, Tensor]) -> str | None:
    """Refuses a gross change, and gives a warning for a slight one. `values` are at full size."""
    if not (plates := dict(box.enlarged)):
        return None
    apart, joined = _Minibatches(box, values), _Minibatches(box, values)
    crossed = list(plates)[:MOST_CROSSED]
    try:
        for halves in itertools.product((0, 1), repeat=len(crossed)):
            apart.run(plates, dict(zip(crossed, halves, strict=True)), 0.5 ** len(crossed))
        joined.run(plates, None, 1.0)
    except Exception:  # it runs only at full size, so that is what it means
        return None
    finally:
        box.enlarged, box.on_pick = plates, None
    if apart.totals.keys() != joined.totals.keys():  # sites are named by their place in the batch
        name = next(reversed(apart.totals), "")
        for run in apart, joined:
            run.totals, run.sizes = ({name: sum(x.values())} for x in (run.totals, run.sizes))
    change = {
        name: abs(x - joined.totals[name]) / (1 + max(apart.sizes[name], joined.sizes[name]))
        for name, x in apart.totals.items()
    }
    if names := [name for name, x in change.items() if x > GROSS]:
        raise ValueError(SIZED.format(listing(names, 3), listing(plates)))
    names = [name for name, x in change.items() if x > ROUNDING]
    return SIZED.format(listing(names, 3), listing(plates)) if names else None


class _Minibatches(Messenger):
    """Adds up each site's terms over some runs."""

    def __init__(self, box: Sandbox, values: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.box, self.values = box, values
        self.offered: Any = None  # the last `subsample=`
        self.totals: dict[str, float] = defaultdict(float)
        self.sizes: dict[str, float] = defaultdict(float)

    def run(self, plates: dict[str, int], halves: dict[str, int] | None, weight: float) -> None:
        """`halves` says which of its two minibatches a plate gets. With None it gets both."""
        self.plates, self.halves, self.weight = plates, halves, weight
        self.rows: dict[Any, Tensor] = {}  # by a plate's name, and by its size and their number
        self.box.on_pick = functools.partial(setattr, self, "offered")
        self.box.run(self)

    def _pyro_sample(self, msg: Any) -> None:
        name, msg["stop"] = msg["name"], True  # the sandbox lets no minibatch pass
        if site_is_subsample(msg):
            if name in self.box.enlarged:  # if it is not one of `plates`, it takes another's rows
                size = msg["fn"].size
                rows = self._pick(name, size) if name in self.plates else self.offered
                self.rows[name] = self.rows[size, len(rows)] = rows = messages.as_tensor(rows)
                msg["value"] = rows.clone()
        elif name in self.values:
            x, shape = self.values[name], messages.value_shape(msg)
            events = len(msg["fn"].event_shape)
            plates = {f.dim - events: f.name for f in msg["cond_indep_stack"] if f.vectorized}
            for axis in range(-min(x.dim(), len(shape)), 0):
                if x.shape[axis] != shape[axis]:
                    rows = self.rows[plates.get(axis, (x.shape[axis], shape[axis]))]
                    x = x.index_select(axis, rows.to(x.device))
            msg["value"], msg["done"] = x.clone(), True

    def _pick(self, name: str, size: int) -> Tensor:
        is_crossed = name in list(self.plates)[:MOST_CROSSED]
        # `pyro.subsample` takes any `size` rows for all the rows in their order.
        count = max(min(self.plates[name], (size - (not is_crossed)) // 2), 1)
        rows = torch.arange(2 * count, device="cpu") * size // (2 * count)
        if self.halves is not None:
            return rows[self.halves.get(name, 0) :: 2]
        return rows if is_crossed else rows[::2].repeat(3 if size == 2 else 2)

    def _pyro_post_sample(self, msg: Any) -> None:
        if not site_is_subsample(msg) and not internals.is_deterministic(msg):
            with self.box.parameters.keeper.paused(), (shadows := Shadows()).aside():
                terms = log_terms(msg, shadows)
            self.totals[msg["name"]] += self.weight * terms.sum().item()
            self.sizes[msg["name"]] += self.weight * terms.abs().sum().item()
