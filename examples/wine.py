"""The Gaussian mixture on scikit-learn's wine data that several examples fit."""

from collections.abc import Callable

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, TraceEnum_ELBO, config_enumerate
from sklearn.datasets import load_wine

CLUSTERS = 3

_raw = torch.tensor(load_wine().data, dtype=torch.float32)
DATA = (_raw - _raw.mean(0)) / _raw.std(0)


def model() -> None:
    centres = pyro.param("centres", lambda: DATA[torch.randperm(len(DATA))[:CLUSTERS]] / 4)
    with pyro.plate("wines", len(DATA)):
        z = pyro.sample("z", dist.Categorical(logits=torch.zeros(CLUSTERS)))
        pyro.sample("x", dist.Normal(centres[z], 1.0).to_event(1), obs=DATA)


@config_enumerate
def guide() -> None:
    logits = pyro.param("logits", torch.zeros(len(DATA), CLUSTERS))
    with pyro.plate("wines", len(DATA)):
        pyro.sample("z", dist.Categorical(logits=logits))


def start(seed: int) -> Callable[[], float]:
    """Begin a new fit, and return the function that takes one SVI step."""
    pyro.clear_param_store()
    pyro.set_rng_seed(seed)
    optimiser = pyro.optim.Adam({"lr": 0.1, "betas": (0.9, 0.95)})
    return SVI(model, guide, optimiser, TraceEnum_ELBO(max_plate_nesting=1)).step


def fit(seed: int, steps: int) -> None:
    step = start(seed)
    for _ in range(steps):
        step()
