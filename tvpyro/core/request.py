"""Options and inputs, checked in one place."""

from __future__ import annotations

from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import torch

from .borrowing import GLOBAL_STATE
from .progress import Progress
from .site import Matched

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
    max_samples: int | None = None
    threshold: float | None = None  # it is enough to know on which side of this the distance lies
    warns: bool = True  # when the draws run out
    clock: Progress = field(init=False, compare=False)

    def __post_init__(self) -> None:
        for name in ("eps", "delta"):
            object.__setattr__(self, name, check_fraction(name, getattr(self, name)))
        if self.backend not in BACKENDS:
            raise ValueError(f"backend must be one of {BACKENDS}, not {self.backend!r}.")
        if self.seed is not None:
            object.__setattr__(self, "seed", check_count("seed", self.seed, least=0))
        if self.max_samples is not None:
            object.__setattr__(self, "max_samples", check_count("max_samples", self.max_samples, 1))
        if self.progress not in (None, True, False):
            raise TypeError(f"progress must be True, False or None, not {self.progress!r}.")
        object.__setattr__(self, "clock", Progress(self.progress))
        if self.device is not None:
            object.__setattr__(self, "device", _usable(self.device))

    def device_for(self, matched: Matched) -> torch.device:
        device = self.device
        if not isinstance(device, torch.device):
            found = {site.first.device for sides in matched.values() for site in sides}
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
        with GLOBAL_STATE:  # a snapshot in another thread resets that stream while it runs
            return int(torch.randint(2**62, (), device="cpu"))


def unwrapped(value: Any) -> Any:
    """The number in a 0-d tensor or array; anything else as it is."""
    return value.item() if getattr(value, "ndim", None) == 0 else value


def check_fraction(name: str, value: float) -> float:
    value = unwrapped(value)
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number between 0 and 1, such as 0.01, not {value!r}.")
    if not 0 < float(value) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, such as 0.01, not {value!r}.")
    return float(value)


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
