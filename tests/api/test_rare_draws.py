"""Programs that do something else on a rare draw."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import tvpyro as tv


def t(x):
    return torch.tensor(x, dtype=torch.float64)


@pytest.mark.parametrize(
    "jump",  # under a plate, the first is wrong after a rare value and the second raises
    [lambda rare: 20.0 * rare.cumsum(0), lambda rare: t([0.0, 20.0])[2 * rare.cumsum(0) - rare]],
)
def test_the_rare_values_that_spoil_a_plate_are_kept(jump, monkeypatch):
    monkeypatch.setattr("tvpyro.adapters.programs.frozen.TRIAL_BATCH", 2)  # so the trial meets none

    def program():
        a = pyro.sample("a", dist.Normal(0.0, 1.0))
        pyro.sample("b", dist.Normal(jump((a > 2.3).long()), 1.0))

    frozen = tv.freeze(program)
    assert frozen.is_vectorised
    plain = tv.freeze(lambda: pyro.sample("b", dist.Normal(pyro.sample("a", dist.Normal(0, 1)), 1)))
    rare = 0
    for seed in range(8):
        draws = frozen.draw(20, seed)
        assert torch.equal(draws["a"], plain.draw(20, seed)["a"])
        assert torch.equal(draws["a"] > 2.3, draws["b"] > 10)
        rare += (draws["a"] > 2.3).sum()
    assert rare


def test_a_site_that_is_sometimes_a_point_mass_is_refused_and_the_advice_works():
    def program(spike):
        is_spike = pyro.sample("z", dist.Bernoulli(0.1))
        pyro.sample("x", spike if is_spike else dist.Normal(0.0, 0.4))

    def slab():
        program(dist.Normal(0.0, 0.4))

    with pytest.raises(ValueError, match="'x'.* a point mass in others.*narrow Normal"):
        tv.tv_distance(lambda: program(dist.Delta(t(0.0))), slab, seed=0, max_samples=100)
    sides = lambda: program(dist.Normal(0.0, 1e-4)), slab
    assert tv.tv_distance(*(tv.freeze(x, given={"z": t(1.0)}) for x in sides)).low > 0.99


def test_an_autoguide_that_clamps_a_rare_latent_is_refused():
    class Clamped(pyro.infer.autoguide.AutoDiagonalNormal):
        def sample_latent(self):
            return super().sample_latent().clamp(-2.8, 2.8)

    guide = Clamped(lambda: pyro.sample("z", dist.Normal(0.0, 1.0)), init_scale=1.0)
    guide()
    guide.loc.data.zero_()
    with pytest.raises(ValueError, match="'z'.*latent"):
        tv.tv_distance(guide, {"z": dist.Normal(0.0, 1.0)}, seed=0, max_samples=3000)


def test_so_is_a_handler_that_clamps_a_rare_draw_afterwards():
    class Clamping(pyro.poutine.messenger.Messenger):
        def _pyro_post_sample(self, msg):
            msg["value"] = msg["value"].clamp(-3.5, 3.5)

    def chain():
        pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(0.0, 1.0)), 1.0))

    with pytest.raises(ValueError, match="handler"):
        tv.tv_distance(Clamping()(chain), chain, seed=0, max_samples=3000)


def test_so_is_a_clamp_that_is_slight_beside_the_mean():
    class Clamped(pyro.infer.autoguide.AutoDiagonalNormal):
        def sample_latent(self):
            return super().sample_latent().clamp(max=1000.15)

    guide = Clamped(lambda: pyro.sample("z", dist.Normal(1000.0, 1.0)))
    guide()
    guide.loc.data.fill_(1000.0)
    with pytest.raises(ValueError, match="'z'.*latent"):
        tv.tv_distance(guide, {"z": dist.Normal(1000.0, 0.1)}, seed=0, max_samples=3000)
