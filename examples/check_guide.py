"""Test a guide against the exact posterior. Run it with `pytest examples/check_guide.py`."""

import pytest
import wine

import tvpyro as tv


def test_the_fitted_guide_is_close_to_the_posterior() -> None:
    wine.fit(seed=0, steps=300)
    tv.assert_close(wine.guide, tv.exact_posterior(wine.model), max_tv=0.1)


def test_a_short_fit_is_caught() -> None:
    wine.fit(seed=0, steps=20)
    with pytest.raises(AssertionError, match="exceeds max_tv"):
        tv.assert_close(wine.guide, tv.exact_posterior(wine.model), max_tv=0.1)
