"""Five seeds of a regression on the diabetes data. Do they agree, and if not, which is off?"""

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from sklearn.datasets import load_diabetes

import tvpyro as tv

_raw = (torch.tensor(x, dtype=torch.float32) for x in load_diabetes(return_X_y=True))
X, Y = ((x - x.mean(0)) / x.std(0) for x in _raw)
COLUMNS = {"bmi": 2, "blood_pressure": 3}


def model() -> None:
    mean = sum(pyro.sample(name, dist.Normal(0.0, 1.0)) * X[:, k] for name, k in COLUMNS.items())
    noise = pyro.sample("noise", dist.LogNormal(0.0, 1.0))
    with pyro.plate("patients", len(X)):
        pyro.sample("y", dist.Normal(mean, noise), obs=Y)


def fit(seed: int, steps: int) -> tv.Product:
    pyro.clear_param_store()
    pyro.set_rng_seed(seed)
    guide, loss = AutoNormal(model), Trace_ELBO(8, max_plate_nesting=1, vectorize_particles=True)
    svi = SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.03, "lrd": 0.99}), loss)
    for _ in range(steps):
        svi.step()
    return tv.snapshot(guide)


def main(steps: int = 300, too_few: int = 20) -> tuple[str, tv.Comparison]:
    fits = {f"seed {seed}": fit(seed, too_few if seed == 3 else steps) for seed in range(5)}
    pairs = tv.compare_all(fits)
    print(pairs, end="\n\n")

    # Where is it off, beyond what the other seeds show to be chance?
    odd = fits.pop(pairs.outlier)
    first, *others = fits.values()
    report = tv.compare(first, odd, baseline=others)
    print(report)

    figure, axes = plt.subplots(1, 3, figsize=(13, 4.2), layout="constrained")
    pairs.plot(axes[0])
    report.plot(axes[1:])[0].set_title(f"Seed 0 (p) against {pairs.outlier} (q)")
    figure.savefig("five_seeds.png")
    print("\nThe plot is in five_seeds.png.")
    return pairs.outlier, report


if __name__ == "__main__":
    main()
