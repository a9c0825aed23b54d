"""Single coordinates from draws, against brute force and closed forms."""

import itertools

import pytest
import torch

from tvpyro.engines import empirical


def test_the_gap_is_the_greatest_over_intervals_with_ties():
    x, y = (torch.randint(-3, 4, (n, 20)).double() for n in (30, 17))

    def gap(low, high):
        p, q = (((low <= z) & (z <= high)).double().mean(0) for z in (x, y))
        return (p - q).abs()

    ends = itertools.combinations_with_replacement(range(-3, 4), 2)
    truth = torch.stack([gap(*pair) for pair in ends]).amax(0)
    torch.testing.assert_close(empirical.gaps(x, y), truth)


def test_classes_need_no_order():
    x, y = torch.tensor([[0.0, 2, 4, 4], [1, 3, 5, 4]])[..., None]
    assert empirical.gaps(x, y).item() == 0.75


@pytest.mark.parametrize("draw", [torch.randn, lambda *shape: torch.randint(32, shape)])
def test_the_error_covers_equal_laws_and_is_not_idle(draw):
    worst = empirical.gaps(draw(400, 500), draw(400, 500)).max().item()
    assert worst < empirical.error((400, 400), 500, 0.01) < 3.5 * worst
