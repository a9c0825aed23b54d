"""The examples, at reduced size."""

import importlib
from pathlib import Path

import matplotlib.pyplot as plt
import pytest


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "examples")
    yield importlib.import_module
    plt.close("all")


def test_wine_mixture(example, capsys):
    result = example("wine_mixture").main(early=100, late=110)
    assert result.method == "filtered" and 0.01 < result.low < result.high < 1
    assert str(result) in capsys.readouterr().out


def test_stop_on_monitor(example):
    monitor = example("stop_on_monitor").main(every=20, tol=0.1, most=400)
    assert monitor.steps[-1] < 400 and monitor.history[0].low > 0.9
    assert Path("monitor.png").exists()


def test_check_guide(example):
    example("check_guide").test_the_fitted_guide_is_close_to_the_posterior()
    example("check_guide").test_a_short_fit_is_caught()


def test_saved_fit(example):
    from_snapshot, from_params = example("saved_fit").main(steps=40)
    assert from_snapshot == from_params and from_snapshot.low > 0.1


def test_two_seeds(example):
    raw, aligned = example("two_seeds").main(steps=60)
    assert raw.distance.low > 0.99 and "{'weights': 0, 'centres': 0" in " ".join(str(raw).split())
    assert raw.marginal_tv["centres"].max() > 0.99 > 0.5 > aligned.marginal_tv["centres"].median()
    assert Path("two_seeds.png").exists()


def test_five_seeds(example):
    outlier, report = example("five_seeds").main(steps=25, too_few=1)
    assert outlier == "seed 3" and "bmi" in report.moved
    assert Path("five_seeds.png").exists()


def test_diabetes_regression(example):
    for comparison in example("diabetes_regression").main(steps=50):
        assert set(comparison.by_site) == {"weights", "noise"}
        assert comparison.distance.high >= comparison.by_site["weights"].low > 0


def test_prior_sensitivity(example):
    taught, changed = example("prior_sensitivity").main(steps=15, eps=0.4, max_samples=1000)
    assert all(x.distance.low > 0.3 and x.by_site["mu"].low > 0.1 for x in taught.values())
    assert changed["Uniform"].marginal_tv["tau"] > changed["Uniform"].marginal_tv["mu"]


def test_guide_against_nuts(example):
    module = example("guide_against_nuts")
    results = module.check(module.schools, steps=2, draws=51, depth=1, max_samples=300)
    assert all(alone.low > 0.3 and alone.high == 1 for alone, _ in results.values())
