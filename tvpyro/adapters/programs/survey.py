"""A first look at a dependent program: where its sites lie, and whether each has a density."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ...core.errors import blaming, check_cells, listing, site_label
from ...core.joint import COUNT, POINT, Space, Values
from ...laws.measures import NoDensityError, measure_after
from ...laws.plans import runs_own_code
from ..widening import checked_law
from . import messages
from .autoguides import Parts
from .sandbox import Sandbox
from .scorer import Scorer


class Trial(Scorer):
    """A run in the program's own precision, which cannot hold every float64 draw.

    Most draws of Gamma(0.001, 0.001) would become 0, so a site with an edge draws for itself.
    """

    def _pyro_sample(self, msg: Any) -> None:
        if messages.is_variable(msg) and not (
            msg["is_observed"] or msg["infer"].get("is_auxiliary")
        ):
            has_edge = hasattr(messages.support_of(msg["fn"]), "lower_bound")
            if has_edge and msg["name"] not in self.derived and messages.unmasked(msg)[1] is None:
                self.wanted = {msg["name"]: msg["fn"](*msg["args"], **msg["kwargs"]).double()[None]}
        super()._pyro_sample(msg)
        self.wanted = None


class Survey(Trial):
    def __init__(self, box: Sandbox, given: Mapping[str, Tensor]) -> None:
        super().__init__(box, given)
        self.spaces: dict[str, Space] = {}
        self.value_masks: dict[str, Tensor] = {}
        self.rounding: dict[str, float] = {}  # of each score, where large terms cancel
        self.cells, self.cost = 0, 0.0  # of one draw
        self.device = torch.device("cpu")
        self.batch_dims, self.is_users_own = 0, False

    def _pyro_sample(self, msg: Any) -> None:
        plates = [-frame.dim for frame in msg["cond_indep_stack"] if frame.vectorized]
        self.batch_dims = max(self.batch_dims, len(getattr(msg["fn"], "batch_shape", ())), *plates)
        if messages.is_variable(msg):
            messages.check_is_law(msg)
            messages.check_rows(msg, self.box)
            size = math.prod(messages.value_shape(msg))
            self.cells, self.cost = self.cells + size, self.cost + 1e-7 * size
            check_cells(self.cells)
        super()._pyro_sample(msg)

    def met(
        self, msg: Any, names: list[str], plan: Any, mask: Tensor | None, parts: Parts | None
    ) -> None:
        if fixed := [name for name in names if name in self.given]:
            raise NoDensityError(
                f"given= cannot fix {listing(fixed)} alone, since the guide draws {listing(names)} "
                "at once. Give all of them or none."
            )
        measure, self.rounding[names[0]] = POINT, 0.0
        self.is_users_own |= runs_own_code(plan)
        if not messages.is_point(msg["fn"]):
            with blaming(site_label(names[0])):
                messages.check_sampler(msg["fn"])
                law = checked_law(plan, type(messages.unmasked(msg)[0]).__name__)
                example = law.score(law.example[None])
            width = (example.high - example.low).nan_to_num(0.0, 0.0)
            measure, self.rounding[names[0]] = law.measure, width[width < 1].sum().item()
            self.cells, self.cost = self.cells + law.cells, self.cost + 2 * law.cost
            self.device = law.device
        for name in names:
            own = measure_after(measure, [parts.bijections[name]]) if parts else measure
            shape = tuple(self.values[name].shape[1:])
            self.spaces[name] = Space(shape, own)
            if mask is not None and parts and len(names) > 1:
                raise NoDensityError(
                    f"the latent behind {listing(names)} is masked. Drop the mask."
                )
            if mask is not None:
                padding = (1,) * (len(shape) - mask.dim())
                self.value_masks[name] = mask.reshape(mask.shape + padding).expand(shape).clone()

    def shaken(self, values: Values) -> Values:
        """Draws moved by about the rounding of float32."""
        is_kept = {name: x.measure in (COUNT, POINT) for name, x in self.spaces.items()}
        return {name: x if is_kept[name] else x * (1 - 2.0**-24) for name, x in values.items()}
