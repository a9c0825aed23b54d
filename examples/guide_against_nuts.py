"""How wrong is mean-field, does a full covariance mend it, and does NUTS agree?"""

from collections.abc import Callable

import pyro
import pyro.distributions as dist
from diabetes_regression import X, Y
from prior_sensitivity import EFFECTS, ERRORS
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from pyro.infer.autoguide import AutoGuide, AutoMultivariateNormal, AutoNormal

import tvpyro as tv


def diabetes() -> None:
    weights = pyro.sample("weights", dist.Normal(0.0, 1.0).expand([X.shape[1]]).to_event(1))
    noise = pyro.sample("noise", dist.LogNormal(0.0, 1.0))
    mean = weights @ X.T  # unlike X @ weights, this takes many draws at once
    with pyro.plate("patients", len(X)):
        pyro.sample("y", dist.Normal(mean.squeeze(-2) if mean.dim() > 1 else mean, noise), obs=Y)


def schools() -> None:
    mu = pyro.sample("mu", dist.Normal(0.0, 10.0))
    tau = pyro.sample("tau", dist.HalfCauchy(5.0))
    with pyro.plate("schools", 8):
        offset = pyro.sample("offset", dist.Normal(0.0, 1.0))
        pyro.sample("effect", dist.Normal(mu + tau * offset, ERRORS), obs=EFFECTS)


def fit(model: Callable[[], None], guide: AutoGuide, steps: int) -> AutoGuide:
    pyro.clear_param_store()
    optimiser = pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.005 ** (1 / steps)})
    loss = Trace_ELBO(num_particles=32, vectorize_particles=True, max_plate_nesting=1)
    svi = SVI(model, guide, optimiser, loss)
    for _ in range(steps):
        svi.step()
    return guide


def check(
    model: Callable[[], None], steps: int = 1500, draws: int = 1000, depth: int = 6, **options: int
) -> dict[str, tuple[tv.TVResult, tv.TVResult]]:
    pyro.set_rng_seed(0)
    kernel = NUTS(model, full_mass=True, max_tree_depth=depth)
    mcmc = MCMC(kernel, draws, warmup_steps=draws // 3, disable_progbar=True)
    mcmc.run()
    results = {}
    for family in AutoNormal, AutoMultivariateNormal:
        guide = fit(model, family(model), steps)
        alone = tv.tv_to_posterior(model, guide, **options)
        with_nuts = tv.tv_to_posterior(model, guide, samples=mcmc, **options)
        print(f"{model.__name__}, {family.__name__}\nAlone: {alone}\nWith NUTS: {with_nuts}")
        print(tv.compare(guide, tv.from_samples(mcmc), **options), end="\n\n")
        results[family.__name__] = alone, with_nuts
    return results


if __name__ == "__main__":
    check(diabetes)
    check(schools)
