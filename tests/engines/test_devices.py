"""Every engine keeps an accelerator's rules, whatever the default device."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from pretend_device import DEVICE, HOST, accelerator, is_away

import tvpyro as tv
from benchmarks import against_printed
from tvpyro import engines
from tvpyro.engines import exact, filtered, likelihood_ratio, one_pass, spectral, tree
from tvpyro.engines.spectral import short

FAMILIES = {
    "coin": lambda x: dist.Bernoulli(x / 4),
    "logits": lambda x: dist.Bernoulli(logits=x),
    "table": lambda x: dist.Categorical(torch.stack([x, x * x, x * 0 + 1], -1)),
    "normal": lambda x: dist.Normal(x, x),
    "correlated": lambda x: dist.MultivariateNormal(x, torch.diag_embed(x) + 0.5),
    "poisson": lambda x: dist.Poisson(x),
    "binomial": lambda x: dist.Binomial(x * 0 + 6, x / 4),
    "negative binomial": lambda x: dist.NegativeBinomial(x, x / 4),
    "beta binomial": lambda x: dist.BetaBinomial(x, x * x, x * 0 + 5),
    "gamma": lambda x: dist.Gamma(3 * x, x),
    "beta": lambda x: dist.Beta(3 * x, x),
    "dirichlet": lambda x: dist.Dirichlet(3 * x),
    "student": lambda x: dist.StudentT(3 * x, x, x),
}
SOME = ["coin", "table", "normal"]
CASES = {  # the other engines get SOME
    short.ENGINE: [],  # it takes only single problems on the CPU
    spectral.ENGINE: [x for x in FAMILIES if x != "student"],
    exact.ENGINE: ["logits", "table", "binomial"],
    tree.ENGINE: ["table", "normal"],
    filtered.ENGINE: [*SOME, "poisson", "correlated"],
    filtered.MEDIAN_OF_MEANS: ["coin"],
    likelihood_ratio.ENGINE: [*SOME, "student"],
}
PLACES = [  # where the inputs are, and the world that they are in
    (DEVICE, accelerator),
    (DEVICE, lambda: accelerator(is_default=True)),
    (HOST, lambda: accelerator(is_default=True)),
]


def sides(family, device, count=2):
    """A batch of two problems, of `count` coordinates each."""
    x = torch.linspace(1, 2, 2 * count, dtype=torch.float64, device=device).view(2, count)
    batches = (FAMILIES[family](y) for y in (x, x + 0.5))
    return [d.to_event(len(d.batch_shape) - 1) for d in batches]


@pytest.mark.parametrize(
    "engine, family",
    [(engine, family) for engine in engines.ENGINES for family in CASES.get(engine, SOME)],
    ids=lambda x: x if isinstance(x, str) else x.run.__module__.split(".")[2],
)
def test_each_engine_answers_alike_wherever_its_inputs_are(engine, family, monkeypatch):
    monkeypatch.setattr(engines, "ENGINES", (engine,))
    options = {"eps": 0.2, "method": engine.method or "auto", "seed": 0}

    def agrees(p, q):
        result = tv.batched_tv_distance(p, q, **options)
        low, high = (np.array(x.tolist()) for x in (result.low, result.high))
        assert (low <= expected.high.numpy() * (1 + 1e-9)).all()
        assert (expected.low.numpy() <= high * (1 + 1e-9)).all()
        return result.estimate.device

    count = 1 if engine is one_pass.ENGINE else 3
    p, q = sides(family, HOST, count)
    expected = tv.batched_tv_distance(p, q, **options)
    with torch.device("meta"):  # whatever is not put beside the inputs holds no values
        assert agrees(p, q) == HOST
    for device, world in PLACES:
        with world():
            assert agrees(*sides(family, device, count)) == device


@pytest.mark.parametrize("device, world", PLACES)
def test_the_other_calls_answer_alike(device, world):
    def answers(device):
        p, q = ({x: sides(x, device)[k] for x in ("table", "normal", "gamma")} for k in (0, 1))
        whole = tv.tv_distance(p, q, 1e-3).estimate
        return [whole, tv.compare(p, q, 1e-3).distance.estimate, tv.log_overlap(p, q).estimate]

    expected = answers(HOST)
    with world():
        assert answers(device) == pytest.approx(expected, rel=2e-3)


def test_the_benchmark_runs_on_a_device(monkeypatch):
    monkeypatch.setattr(against_printed, "SHAPES", [(5, 3)])
    with accelerator():
        (row,) = against_printed.rows(DEVICE, budget=0)
    assert row[:2] == ["5 × 3", "torch"]


def test_the_pretended_device_enforces_the_rules():
    with accelerator(is_default=True) as device:
        there, here = torch.ones(2), torch.ones(2, device="cpu")
        assert is_away(there + 1) and not is_away(there.cpu()) and is_away(here.to(there))
        for breach in (there.numpy, lambda: there + here, lambda: here[there.long()]):
            with pytest.raises((TypeError, RuntimeError), match="device"):
                breach()
        before = device.reads
        float(there[0]), there.nonzero(), there[there > 0], there.to("cpu")
        assert device.reads == before + 4
