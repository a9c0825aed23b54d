"""What `snapshot` reads from a program."""

import copy
import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import config_enumerate
from pyro.nn import PyroModule, PyroParam
from torch.distributions import constraints
from truth import f64

import tvpyro as tv

RATES = f64([[0.1, 0.2, 0.3], [0.4, 0.5, 0.6]])


def heads(product, name="z"):
    return product.marginals(name)[..., 1]


def close(a, b):
    return a.shape == b.shape and torch.allclose(a, b.double(), rtol=1e-12, atol=0)


def nested():
    with pyro.plate("columns", 3), pyro.plate("rows", 2):
        pyro.sample("z", dist.Bernoulli(RATES))


def plate_and_event():
    with pyro.plate("rows", 2):
        pyro.sample("z", dist.Bernoulli(RATES).to_event(1))


@pytest.mark.parametrize(
    "program",
    [nested, plate_and_event, config_enumerate(nested), poutine.scale(nested, 7.0)]
    + [poutine.enum(config_enumerate(nested), first_available_dim=-3)],
)
def test_plates_and_events_are_coordinates(program):
    product = tv.snapshot(program)
    assert list(product.sites) == ["z"]
    assert close(heads(product), RATES)


@pytest.mark.parametrize("loop", [lambda: pyro.plate("i", 3), lambda: pyro.markov(range(3))])
def test_sequential_loops(loop):
    def program():
        for i in loop():
            pyro.sample(f"z{i}", dist.Bernoulli(RATES[0, i]))

    product = tv.snapshot(program)
    assert close(torch.stack([heads(product, f"z{i}") for i in range(3)]), RATES[0])


def test_sample_shape_makes_copies():
    def program():
        pyro.sample("z", dist.Bernoulli(f64(0.1)), sample_shape=(20,))

    distance = tv.tv_distance(program, dist.Bernoulli(f64(0.0)).expand([20]), eps=1e-5)
    assert distance.estimate == pytest.approx(1 - 0.9**20, rel=1e-5)


def test_a_plate_does_not_clamp_cached_parameters():
    def program(rate):
        coin = dist.Bernoulli(rate)
        assert coin.logits is not None  # caches the clamped form
        with pyro.plate("data", 10**6):
            pyro.sample("z", coin)

    p, q = (tv.snapshot(program, (f64(rate),)) for rate in (0.0, 1e-9))
    assert tv.tv_distance(p, q, eps=1e-3).estimate == pytest.approx(9.9950017e-4, rel=1e-3)


def test_observed_factor_and_deterministic_sites_are_no_coordinates():
    def program():
        z = pyro.sample("z", dist.Bernoulli(0.5))
        pyro.deterministic("twice", 2 * z)
        pyro.factor("penalty", -z, has_rsample=False)
        pyro.sample("x", dist.Cauchy(z, 1.0), obs=torch.tensor(0.3))

    assert list(tv.snapshot(program).sites) == ["z"]


KEEP = torch.tensor([True, False, True])


def by_handler(rates, keep=KEEP):
    with pyro.plate("data", 3), poutine.mask(mask=keep):
        pyro.sample("z", dist.Bernoulli(rates))


def by_wrapper(rates):
    with pyro.plate("data", 3):
        pyro.sample("z", dist.Bernoulli(rates).mask(KEEP))


def inside_event(rates):
    pyro.sample("z", dist.Bernoulli(rates).mask(KEEP).to_event(1))


def by_obs_mask(rates):
    with pyro.plate("data", 3):
        pyro.sample("z", dist.Bernoulli(rates), obs=torch.ones_like(rates), obs_mask=~KEEP)


@pytest.mark.parametrize("program", [by_handler, by_wrapper, inside_event, by_obs_mask])
def test_masked_entries_are_left_out(program):
    p, q = (tv.snapshot(program, (f64(x),)) for x in ([0, 0, 0], [0.1, 0.9, 0.2]))
    assert tv.tv_distance(p, q, method="exact").estimate == pytest.approx(1 - 0.9 * 0.8)


def test_different_masks_are_refused():
    p, q = (tv.snapshot(by_handler, (RATES[0], keep)) for keep in (KEEP, ~KEEP))
    with pytest.raises(ValueError, match=r"'z'.*masks differ at index \[0\]"):
        tv.tv_distance(p, q)


def test_a_subsampled_plate_is_read_at_full_size():
    def program(rates):
        with pyro.plate("data", 20, subsample_size=3) as rows:
            pyro.sample("z", dist.Bernoulli(rates[rows]))

    p, q = (tv.snapshot(program, (f64([rate] * 20),)) for rate in (0.0, 0.1))
    assert tv.tv_distance(p, q, eps=1e-5).estimate == pytest.approx(0.87842335, rel=1e-5)


@pytest.mark.parametrize("rows", [[4], [4, 7, 9]])
def test_a_program_that_has_only_a_minibatch_is_refused(rows):
    def program(batch, rows):
        with pyro.plate("data", 20, subsample=rows):
            pyro.sample("z", dist.Bernoulli(batch))

    with pytest.raises(ValueError, match="'data' is subsampled"):
        tv.snapshot(program, (torch.full((len(rows),), 0.2), torch.tensor(rows)))


def test_an_amortised_guide():
    encoder, images = torch.nn.Linear(4, 2), torch.randn(5, 4)

    def guide(images):
        pyro.module("encoder", encoder)
        with pyro.plate("data", len(images), subsample_size=2):
            batch = pyro.subsample(images, event_dim=1)
            pyro.sample("z", dist.Bernoulli(logits=encoder(batch)).to_event(1))

    guide(images)
    assert close(heads(tv.snapshot(guide, (images,))), encoder(images).double().sigmoid())


def function_guide():
    rate = pyro.param("rate", f64(0.5), constraint=constraints.unit_interval)
    pyro.sample("z", dist.Bernoulli(rate))


class ModuleGuide(PyroModule):
    def __init__(self):
        super().__init__()
        self.rate = PyroParam(f64(0.5), constraint=constraints.unit_interval)

    def forward(self):
        pyro.sample("z", dist.Bernoulli(self.rate))


def network_guide():
    network = torch.nn.Linear(1, 1, bias=False).double()

    def guide():
        pyro.module("network", network)
        pyro.sample("z", dist.Bernoulli(logits=network(f64([1.0]))[0]))

    return guide


def set_logit(value):
    for _, parameter in pyro.get_param_store().named_parameters():
        parameter.data.fill_(value)


@pytest.mark.parametrize("make", [lambda: function_guide, ModuleGuide, network_guide])
@pytest.mark.parametrize("form", ["state", "path"])
def test_params_reads_an_earlier_fit(make, form):
    guide, store = make(), pyro.get_param_store()
    guide()
    set_logit(-1.0)
    early = tv.snapshot(guide)
    store.save("fit.params")
    state = copy.deepcopy(store.get_state())
    set_logit(2.0)
    old = tv.snapshot(guide, params=state if form == "state" else "fit.params")
    assert close(heads(old), f64(-1.0).sigmoid())
    assert close(heads(early), f64(-1.0).sigmoid())
    assert close(heads(tv.snapshot(guide)), f64(2.0).sigmoid())


def test_params_that_follow_training_are_flagged():
    function_guide()
    with pytest.warns(UserWarning, match="followed any training"):
        tv.snapshot(function_guide, params=pyro.get_param_store().get_state())


def test_params_that_cannot_take_effect_are_refused():
    pyro.param("other", f64(1.0))
    state = copy.deepcopy(pyro.get_param_store().get_state())
    network = torch.nn.Linear(1, 1)

    def unregistered():
        pyro.sample("z", dist.Bernoulli(logits=network(torch.ones(1)) + pyro.param("other")))

    for program, cause in [
        (function_guide, "lacks 'rate'"),
        (nested, "reads no parameter"),
        (unregistered, "does not register 'Linear.weight'"),
    ]:
        with pytest.raises(ValueError, match=f"cannot take effect.*{cause}"):
            tv.snapshot(program, params=state)


@pytest.mark.parametrize("cleared", [False, True])
@pytest.mark.parametrize("frozen", [["weight"], ["weight", "bias"]])
def test_params_reaches_layers_frozen_since(frozen, cleared):
    network = torch.nn.Linear(1, 2).eval()

    def guide():
        pyro.module("network", network)
        pyro.sample("z", dist.Bernoulli(logits=network(torch.ones(1))))

    guide()
    early, state = tv.snapshot(guide), copy.deepcopy(pyro.get_param_store().get_state())
    for name in frozen:
        getattr(network, name).requires_grad_(False).add_(1)
    if cleared:
        pyro.clear_param_store()
    weight = network.weight.clone()
    assert tv.tv_distance(early, tv.snapshot(guide, params=state)).high == 0
    assert torch.equal(network.weight, weight)


def test_params_reaches_a_parameter_that_was_read_outside_the_guide():
    loc = pyro.param("loc", torch.zeros(2))

    def guide():
        pyro.sample("z", dist.Normal(loc, pyro.param("scale", torch.tensor(1.0))))

    guide()
    early, state = tv.snapshot(guide), copy.deepcopy(pyro.get_param_store().get_state())
    loc.data += 1
    assert tv.tv_distance(early, tv.snapshot(guide, params=state)).high == 0
    assert loc.tolist() == [1, 1]


def test_an_svi_object_is_no_guide():
    svi = pyro.infer.SVI(nested, nested, pyro.optim.Adam({}), pyro.infer.Trace_ELBO())
    with pytest.raises(TypeError, match="model or guide, not a SVI"):
        tv.snapshot(svi)


def test_params_never_runs_a_pickle(tmp_path):
    class MakesAFile:
        def __reduce__(self):
            return open, (str(tmp_path / "made"), "w")

    (tmp_path / "fit").write_bytes(pickle.dumps({"params": MakesAFile()}, protocol=2))
    with pytest.raises(ValueError, match="nothing else is unpickled"):
        tv.snapshot(function_guide, params=tmp_path / "fit")
    assert not (tmp_path / "made").exists()


def test_initial_values_are_flagged():
    with pytest.warns(UserWarning, match="'rate'.*initial values and not a fit") as caught:
        tv.snapshot(function_guide)
    assert caught[0].filename == __file__


def hierarchy(shift=0.0):
    mean = pyro.sample("mean", dist.Normal(f64(0.0), 1.0))
    with pyro.plate("data", 4):
        pyro.sample("z", dist.Bernoulli(logits=mean))
        pyro.sample("x", dist.Normal(mean + shift, 1.0), obs=torch.zeros(4))


def test_given_fixes_a_latent():
    product = tv.snapshot(hierarchy, given={"mean": 0.3})
    assert list(product.sites) == ["z"]
    assert close(heads(product), f64([0.3] * 4).sigmoid())


def test_sites_reads_a_likelihood_and_says_that_it_is_a_part():
    p, q = (tv.snapshot(hierarchy, (x,), sites=["x"], given={"mean": 0.0}) for x in (0.0, 0.5))
    result = tv.tv_distance(p, q, eps=1e-3)
    assert result.estimate == pytest.approx(f64(1 / 8**0.5).erf().item(), rel=1e-3)
    assert "lower bound for the whole" in str(result)


@pytest.mark.parametrize(
    "options, error, message",
    [
        ({"sites": ["nope"], "given": {"mean": 0.0}}, ValueError, "'nope'"),
        ({"given": {"mean": 0.0, "nope": 1.0}}, ValueError, "given names 'nope'"),
        ({"given": {"mean": torch.zeros(2)}}, ValueError, r"given\['mean'\] has shape \[2\]"),
        ({"given": [0.0]}, TypeError, "given must be a dict"),
        ({"args": torch.zeros(2)}, TypeError, r"args=\(data,\)"),
        ({"params": {"rate": f64(0.1)}}, TypeError, "params must be"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        tv.snapshot(hierarchy, **options)


def test_no_site_is_dropped():
    def program():
        pyro.sample("z", dist.Bernoulli(0.5))
        pyro.sample("w", dist.TransformedDistribution(dist.Cauchy(zero, 1.0), planar))

    zero, planar = torch.zeros(2), dist.transforms.planar(2)
    with pytest.raises(TypeError, match=r"'w'.*no inverse.*sites="):
        tv.snapshot(program)
    assert list(tv.snapshot(program, sites="z").sites) == ["z"]


def test_a_program_that_needs_arguments_points_to_snapshot():
    with pytest.raises(TypeError, match=r"snapshot\(guide, args="):
        tv.tv_distance(by_wrapper, by_wrapper)


def test_a_product_records_what_it_rests_on():
    def given(value):
        return tv.snapshot(hierarchy, given={"mean": value})._caveats.given

    assert given(0.5) == given(torch.tensor(0.5)) != given(0.25)
    assert tv.exact_posterior(hierarchy, given={"mean": 0.5})._caveats.given == given(0.5)
    assert tv.snapshot(hierarchy, assume_independent=True)._caveats.assumed_independent
    assert not tv.snapshot(nested)._caveats.assumed_independent
    for size, probed in [(3, False), (10, True)]:
        coins = dist.Bernoulli(0.5).expand([size]).to_event(1)
        assert tv.exact_posterior(pyro.sample, ("z", coins))._caveats.probed == probed
