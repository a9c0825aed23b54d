"""Bayesian regression on the diabetes data: how much do the seed and mean-field matter?"""

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoGuide, AutoMultivariateNormal, AutoNormal
from sklearn.datasets import load_diabetes

import tvpyro as tv

_raw = (torch.tensor(x, dtype=torch.float32) for x in load_diabetes(return_X_y=True))
X, Y = ((x - x.mean(0)) / x.std(0) for x in _raw)


def model() -> None:
    weights = pyro.sample("weights", dist.Normal(0.0, 1.0).expand([X.shape[1]]).to_event(1))
    noise = pyro.sample("noise", dist.LogNormal(0.0, 1.0))
    with pyro.plate("patients", len(X)):
        pyro.sample("y", dist.Normal(X @ weights, noise), obs=Y)


def fit(guide: AutoGuide, seed: int, steps: int) -> AutoGuide:
    pyro.clear_param_store()
    pyro.set_rng_seed(seed)
    optimiser = pyro.optim.ClippedAdam({"lr": 0.05, "lrd": 0.005 ** (1 / steps)})
    svi = SVI(model, guide, optimiser, Trace_ELBO())
    for _ in range(steps):
        svi.step()
    return guide


def main(steps: int = 3000) -> tuple[tv.Comparison, tv.Comparison]:
    first, second = (fit(AutoNormal(model), seed, steps) for seed in (0, 1))
    full = fit(AutoMultivariateNormal(model), 0, steps)

    seeds, families = tv.compare(first, second), tv.compare(first, full)
    print("Two seeds of the mean-field guide", seeds, sep="\n")
    print("\nMean-field against full covariance", families, sep="\n")
    return seeds, families


if __name__ == "__main__":
    main()
