"""One distance for each batch entry, against enumeration of each."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from truth import SCALABLE, close_tables, each, enumerated

import tvpyro as tv


def coins(heads):
    return [[1 - x, x] for x in heads.tolist()]


@each([*SCALABLE, {"method": "exact"}])
def test_batch_dimensions_broadcast(options):
    heads = torch.rand(3, 6, dtype=torch.float64)
    rows, columns = (dist.Bernoulli(x).to_event(1) for x in (heads[:, None], heads))
    result = tv.batched_tv_distance(rows, columns, 0.02, 1e-4, **options)
    truth = np.array([[enumerated(coins(a), coins(b)) for b in heads] for a in heads])
    assert result.estimate.shape == (3, 3)
    assert (result.low.numpy() <= truth).all() and (truth <= result.high.numpy()).all()
    assert result.estimate.numpy() == pytest.approx(truth, rel=0.02, abs=0)
    assert result.eps == 0.02 and result.method != "auto"


def test_many_problems_of_very_different_size():
    logits = torch.randn(300, 20, dtype=torch.float64)
    moved = logits + torch.randn(300, 20) * torch.logspace(-12, 1, 300)[:, None]
    p, q = (dist.Bernoulli(logits=x).to_event(1) for x in (logits, moved))
    result = tv.batched_tv_distance(p, q, 0.01)
    for k in range(0, 300, 13):
        sides = dist.Bernoulli(logits=logits[k]), dist.Bernoulli(logits=moved[k])
        exact = tv.tv_distance(*sides, method="exact").estimate
        assert result.low[k] <= exact <= result.high[k]
        assert result.estimate[k].item() == pytest.approx(exact, rel=0.01, abs=0)


def test_sites_of_different_batch_shapes_and_masks():
    (a, b), keep = close_tables(4, 3), torch.tensor([True, False])
    p = {"table": a.reshape(2, 2, 3), "coin": dist.Bernoulli(0.5).expand([2]).mask(keep)}
    q = {"table": b[:2], "coin": dist.Bernoulli(0.25).expand([2]).mask(keep)}
    truth = enumerated([*a[:2], [0.5, 0.5]], [*b[:2], [0.75, 0.25]]), enumerated(a[2:], b[:2])
    assert tv.batched_tv_distance(p, q, 1e-5).estimate.tolist() == pytest.approx(truth, rel=1e-5)


def test_no_batch_and_an_empty_batch():
    assert tv.batched_tv_distance(dist.Bernoulli(0.5), dist.Bernoulli(0.25)).estimate.shape == ()
    empty = dist.Bernoulli(torch.zeros(0, 3)).to_event(1)
    assert tv.batched_tv_distance(empty, empty).estimate.shape == (0,)


def test_shapes_that_do_not_fit():
    coin = dist.Bernoulli(0.5)
    with pytest.raises(ValueError, match="do not broadcast"):
        tv.batched_tv_distance(coin.expand([2]), coin.expand([3]))
    with pytest.raises(ValueError, match="event shape.*to_event"):
        tv.batched_tv_distance(coin.expand([3]).to_event(1), coin.expand([3]))


def test_enumeration_takes_problems_of_unlike_shapes_at_once():
    """Rows that agree are dropped, so the entries differ in their rows of each width."""
    random = np.random.default_rng(0)
    p, q = ([random.dirichlet(np.ones(k), (40, 3)) for k in (2, 5)] for _ in range(2))
    for a, b in zip(p, q, strict=True):
        same = random.random((40, 3)) < 0.4
        b[same], b[7] = a[same], a[7]
    result = tv.batched_tv_distance(p, q, method="exact")
    truth = [enumerated([*p[0][k], *p[1][k]], [*q[0][k], *q[1][k]]) for k in range(40)]
    assert result.estimate.tolist() == pytest.approx(truth, rel=1e-12, abs=0)
