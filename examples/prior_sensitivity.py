"""The eight schools under three priors: what did the data teach, and what did the prior change?

The effects of coaching on test scores, and their standard errors, are from Rubin (1981),
"Estimation in parallel randomized experiments".
"""

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from torch.distributions import biject_to, constraints

import tvpyro as tv

EFFECTS = torch.tensor([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = torch.tensor([15.0, 10, 16, 11, 9, 11, 10, 18])
PRIORS = {  # on tau, the spread between schools
    "HalfCauchy": dist.HalfCauchy(5.0),
    "HalfNormal": dist.HalfNormal(5.0),
    "Uniform": dist.Uniform(0.0, 30.0),
}


def model(prior: dist.Distribution) -> None:
    mu = pyro.sample("mu", dist.Normal(0.0, 10.0))
    tau = pyro.sample("tau", prior)
    with pyro.plate("schools", 8):
        theta = pyro.sample("theta", dist.Normal(mu, tau))
        pyro.sample("effect", dist.Normal(theta, ERRORS), obs=EFFECTS)


def guide(prior: dist.Distribution) -> None:
    """It approximates mu and tau. Given those, it has each school's exact posterior."""
    loc = pyro.param("loc", torch.tensor([5.0, 0.0]))
    scale = pyro.param("scale", torch.tensor([3.0, 1.0]), constraint=constraints.positive)
    mu = pyro.sample("mu", dist.Normal(loc[0], scale[0]))
    free = dist.Normal(loc[1], scale[1])
    tau = pyro.sample("tau", dist.TransformedDistribution(free, biject_to(prior.support)))
    with pyro.plate("schools", 8):
        trust = tau**2 / (tau**2 + ERRORS**2)
        pyro.sample("theta", dist.Normal(mu + trust * (EFFECTS - mu), ERRORS * trust.sqrt()))


def fit(prior: dist.Distribution, steps: int) -> None:
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    optimiser = pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.02 ** (1 / steps)})
    loss = Trace_ELBO(num_particles=64, vectorize_particles=True, max_plate_nesting=1)
    svi = SVI(model, guide, optimiser, loss)
    for _ in range(steps):
        svi.step(prior)


def main(steps: int = 600, **options: float) -> tuple[dict[str, tv.Comparison], ...]:
    posteriors, taught, changed = {}, {}, {}
    for name, prior in PRIORS.items():
        fit(prior, steps)
        posteriors[name] = tv.freeze(guide, args=(prior,))
        taught[name] = tv.compare(tv.freeze(model, args=(prior,)), posteriors[name], **options)
        print(f"What the data taught, under the {name} prior", taught[name], "", sep="\n")
    for name in "HalfNormal", "Uniform":
        changed[name] = tv.compare(posteriors["HalfCauchy"], posteriors[name], **options)
        print(f"What changes from the HalfCauchy to the {name} prior", changed[name], "", sep="\n")
    return taught, changed


if __name__ == "__main__":
    main()
