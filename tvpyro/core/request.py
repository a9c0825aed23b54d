"""Options and inputs, checked in one place."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import torch

from ..adapters.programs import sandbox
from ..engines.filtered.guarantee import check_fraction, unwrapped
from ..products.product import Product

METHODS = ("auto", "filtered", "median_of_means", "exact", "certified")
BACKENDS = ("auto", "torch", "numba")
Device = torch.device | str | int | None


@dataclass(frozen=True)
class Request:
    eps: float = 0.05
    delta: float = 0.01
    method: str = "auto"
    seed: int | None = None
    device: Device = None
    backend: str = "auto"
    progress: bool | None = None

    def __post_init__(self) -> None:
        for name in ("eps", "delta"):
            object.__setattr__(self, name, check_fraction(name, getattr(self, name)))
        for name, choices in (("method", METHODS), ("backend", BACKENDS)):
            if getattr(self, name) not in choices:
                raise ValueError(f"{name} must be one of {choices}, not {getattr(self, name)!r}.")
        if self.seed is not None:
            object.__setattr__(self, "seed", check_count("seed", self.seed, least=0))
        if self.progress not in (None, True, False):
            raise TypeError(f"progress must be True, False or None, not {self.progress!r}.")
        if self.device is not None:
            object.__setattr__(self, "device", _usable(self.device))

    def device_for(self, *products: Product) -> torch.device:
        device = self.device
        if not isinstance(device, torch.device):
            found = {site.first.device for x in products for site in x._sites.values()}
            found -= {torch.device("cpu")}
            if len(found) > 1:
                raise ValueError(f"The inputs are on {sorted(map(str, found))}. Pass device=.")
            device = found.pop() if found else torch.device("cpu")
        if self.backend == "numba" and device.type != "cpu":
            raise ValueError(
                f"backend='numba' runs on the CPU, not {device}. Pass device='cpu' or "
                "backend='torch'."
            )
        return device

    def backend_on(self, device: torch.device) -> str:
        if self.backend != "auto":
            return self.backend
        return "numba" if device.type == "cpu" else "torch"

    def some_seed(self) -> int:
        """The user's seed, or one from torch's global stream, which `pyro.set_rng_seed` sets."""
        if self.seed is not None:
            return self.seed
        with sandbox._LOCK:  # a snapshot in another thread resets that stream while it runs
            return int(torch.randint(2**62, (), device="cpu"))


def check_count(name: str, value: Any, least: int) -> int:
    value = unwrapped(value)
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def _usable(device: Any) -> torch.device:
    try:
        probe = torch.zeros(1, dtype=torch.float64, device=device)
        probe.item()
    except Exception as error:  # each of torch's back ends fails in its own way
        raise ValueError(
            f"device={device!r} is unknown, absent or holds no float64. Pass device='cpu'."
        ) from error
    return probe.device
