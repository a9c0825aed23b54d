"""Two seeds of one mixture look unrelated, until their components are matched."""

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, TraceEnum_ELBO, config_enumerate
from torch.distributions.constraints import positive
from wine import CLUSTERS, DATA

import tvpyro as tv

SHAPE = CLUSTERS, DATA.shape[1]


def model() -> None:
    weights = pyro.sample("weights", dist.Dirichlet(torch.ones(CLUSTERS)))
    centres = pyro.sample("centres", dist.Normal(torch.zeros(SHAPE), 1.0).to_event(2))
    with pyro.plate("wines", len(DATA)):
        z = pyro.sample("z", dist.Categorical(weights))
        pyro.sample("x", dist.Normal(centres[z], 1.0).to_event(1), obs=DATA)


@config_enumerate
def guide() -> None:
    counts = pyro.param("counts", torch.full((CLUSTERS,), 60.0), constraint=positive)
    loc = pyro.param("loc", lambda: DATA[torch.randperm(len(DATA))[:CLUSTERS]] / 4)
    scale = pyro.param("scale", torch.full(SHAPE, 0.1), constraint=positive)
    logits = pyro.param("logits", torch.zeros(len(DATA), CLUSTERS))
    pyro.sample("weights", dist.Dirichlet(counts))
    pyro.sample("centres", dist.Normal(loc, scale).to_event(2))
    with pyro.plate("wines", len(DATA)):
        pyro.sample("z", dist.Categorical(logits=logits))


def fit(seed: int, steps: int) -> tv.Product:
    pyro.clear_param_store()
    pyro.set_rng_seed(seed)
    options = {"lr": 0.2, "lrd": 0.01 ** (1 / steps), "betas": (0.9, 0.95)}
    svi = SVI(model, guide, pyro.optim.ClippedAdam(options), TraceEnum_ELBO(max_plate_nesting=1))
    for _ in range(steps):
        svi.step()
    return tv.snapshot(guide)


def main(steps: int = 600) -> tuple[tv.Comparison, tv.Comparison]:
    fits = fit(0, steps), fit(1, steps)
    raw = tv.compare(*fits)
    aligned = tv.compare(*fits, align={"weights": 0, "centres": 0, "z": "labels"})
    print(raw, aligned, sep="\n\n")

    figure, axes = plt.subplots(2, 2, figsize=(10, 8), layout="constrained")
    raw.plot(axes[0])[0].set_title("Two seeds, as fitted")
    aligned.plot(axes[1])[0].set_title("With their components matched")
    figure.savefig("two_seeds.png")
    print("\nThe plot is in two_seeds.png.")
    return raw, aligned


if __name__ == "__main__":
    main()
