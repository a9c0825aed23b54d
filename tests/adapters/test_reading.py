"""A snapshot holds the law that the program's values really follow, or there is none."""

import contextlib
import copy
import functools
import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import autoguide, config_enumerate, infer_discrete
from pyro.infer.reparam import LocScaleReparam, TransformReparam
from pyro.poutine.messenger import Messenger

import tvpyro as tv

DATA = torch.tensor([-2.0, 2.0])  # as many rows as classes, so a draw can look like an enumeration


@config_enumerate
def mixture():
    with pyro.plate("data", 2):
        z = pyro.sample("z", dist.Bernoulli(0.5))
        pyro.sample("x", dist.Normal(2 * z - 1, 1.0), obs=DATA)


class Afterwards(Messenger):
    def _pyro_post_sample(self, msg):
        if msg["name"] == "z":
            msg["value"] = torch.ones(2)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda model: infer_discrete(model, first_available_dim=-2),
        lambda model: infer_discrete(model, first_available_dim=-2, temperature=0),
        lambda model: poutine.replay(model, poutine.trace(model).get_trace()),
        autoguide.initialization.InitMessenger(autoguide.init_to_value(values={"z": DATA * 0})),
        Afterwards(),
    ],
)
def test_a_value_set_by_a_handler_is_refused(wrap):
    with pytest.raises(tv.NotProductError, match=r"'z' is set by a handler.*exact_posterior"):
        tv.snapshot(wrap(mixture))
    assert torch.allclose(
        tv.exact_posterior(mixture).marginals("z")[:, 1].float(), (2 * DATA).sigmoid()
    )


def two_normals():
    pyro.sample("a", dist.Normal(0.0, 1.0))
    pyro.sample("b", dist.Normal(0.0, 1.0))


def test_a_replayed_site_does_not_stop_the_others_from_being_read():
    trace = poutine.trace(poutine.block(two_normals, hide=["b"])).get_trace()
    assert tv.snapshot(poutine.replay(two_normals, trace), sites="b").sites == ("b",)


def bent(bend):
    class Bent(autoguide.AutoDiagonalNormal):
        def sample_latent(self):
            return bend(super().sample_latent())

    guide = Bent(two_normals, init_loc_fn=autoguide.init_to_mean)
    guide()
    return guide


@pytest.mark.parametrize(
    "bend",
    [
        lambda u: u.cumsum(0),
        lambda u: u.flip(0),
        lambda u: u.mul_(2),
        lambda u: u.clamp(max=0.5),  # five deviations out
    ],
)
def test_an_autoguide_that_changes_its_latent_is_refused(bend):
    with pytest.raises(tv.NotProductError, match=r"autoguide does not give '[ab]'.*get_posterior"):
        tv.snapshot(bent(bend))


def test_an_autoguide_subclass_that_keeps_its_latent_is_read():
    class Sheared(autoguide.AutoDiagonalNormal):
        def get_posterior(self):
            return law

    law = dist.MultivariateNormal(torch.zeros(2), scale_tril=torch.ones(2, 2).tril())
    guide = Sheared(two_normals)
    guide()
    assert tv.snapshot(guide).marginals("b")["scale"].item() == pytest.approx(2**0.5)
    assert tv.snapshot(bent(torch.clone)).sites == ("a", "b")


@pytest.mark.parametrize("form", ["covariance_matrix", "precision_matrix"])
def test_an_autoguide_subclass_with_a_square_matrix_is_drawn_from(form):
    class Square(autoguide.AutoDiagonalNormal):
        def get_posterior(self):
            return law

    law = dist.MultivariateNormal(torch.zeros(2), **{form: torch.tensor([[2.0, 1.0], [1.0, 2.0]])})
    (guide := Square(two_normals))()
    with pytest.raises(tv.NotProductError, match="covariance or precision.*tvpyro.freeze"):
        tv.snapshot(guide)
    frozen, gap = tv.freeze(guide), law.precision_matrix.sum().item()
    law = dist.MultivariateNormal(torch.ones(2), **{form: getattr(law, form)})
    found = tv.tv_distance(frozen, guide, seed=0)
    assert found.low < math.erf((gap / 8) ** 0.5) < found.high


@pytest.mark.parametrize("read", [tv.snapshot, tv.freeze])
@pytest.mark.parametrize("size", [1, 2, 5])
@pytest.mark.parametrize("cls", ["AutoDiagonalNormal", "AutoMultivariateNormal", "AutoIAFNormal"])
def test_an_autoguide_with_one_latent_vector_is_read_outside_a_plate_of_particles(cls, size, read):
    (guide := getattr(autoguide, cls)(two_normals))()
    with pytest.raises(TypeError, match="batch of latent vectors.*the guide itself"):
        read(pyro.plate("particles", size)(guide))
    assert tv.freeze(guide).sites == ("a", "b")


@pytest.mark.parametrize("read", [tv.snapshot, tv.exact_posterior])
def test_one_row_is_not_spread_over_a_plate(read):
    def program(pick):
        with pyro.plate("data", 5, subsample_size=1) as rows:
            pyro.sample("z", dist.Bernoulli(pick(rows)))

    with pytest.raises(ValueError, match=r"'data' is subsampled.*'z' has only one"):
        read(program, (lambda rows: torch.tensor([0.25]),))
    for pick in (lambda rows: 0.25, lambda rows: torch.full((5,), 0.25)[rows]):
        assert read(program, (pick,)).marginals("z")[:, 1].tolist() == pytest.approx([0.25] * 5)


def test_a_factor_on_the_latents_is_named():
    def tilted(**options):
        z = pyro.sample("z", dist.Bernoulli(0.5))
        pyro.factor("constant", torch.tensor(1.0))
        pyro.factor("tilt", z * math.log(3), **options)

    with pytest.warns(UserWarning, match=r"factor 'tilt' w.*exact_posterior.*hide=\['tilt'\]"):
        tv.snapshot(tilted)
    assert tv.exact_posterior(tilted).marginals("z").tolist() == pytest.approx([0.25, 0.75])
    assert tv.snapshot(poutine.block(tilted, hide=["tilt"])).marginals("z")[1] == 0.5
    assert tv.snapshot(tilted, kwargs={"has_rsample": False}).marginals("z")[1] == 0.5


def test_a_reparameterised_site_is_not_left_out_in_silence():
    with pytest.warns(UserWarning, match="'a' is computed from other sites.*'a_decentered', 'b'"):
        tv.snapshot(poutine.reparam(two_normals, {"a": LocScaleReparam(0.0)}))


def test_a_factor_of_the_model_is_no_part_of_its_guide():
    def model():
        pyro.factor("likelihood", -(pyro.sample("a", dist.Normal(0.0, 1.0)) ** 2))

    guide = autoguide.AutoNormalMessenger(model)
    guide()
    assert tv.snapshot(guide).sites == ("a",)


def test_a_guide_that_relies_on_enumeration_is_told_how():
    @config_enumerate
    def guide():
        assert pyro.sample("z", dist.Bernoulli(0.25)).shape == (2,)

    with pytest.raises(ValueError, match=r"'z'.*enumeration.*poutine.enum\(guide"):
        tv.snapshot(guide)
    assert tv.snapshot(poutine.enum(guide, first_available_dim=-1)).marginals("z")[1] == 0.25


def test_a_transformer_is_read_in_eval_mode_only():
    network, x = torch.nn.TransformerEncoderLayer(8, 2, 16, batch_first=True), torch.randn(2, 5, 8)

    def guide():
        pyro.sample("z", dist.Normal(network(x), 1.0).to_event(3))

    with pytest.raises(tv.NotProductError, match=r"\.eval\(\)"):
        tv.snapshot(guide)
    network.eval()
    assert torch.allclose(tv.snapshot(guide).marginals("z")["loc"].float(), network(x), atol=1e-5)


def test_a_cpu_program_under_another_default_device():
    loc, one, keep = torch.zeros(4), torch.ones(()), torch.ones(4, dtype=torch.bool)
    rows = torch.arange(2)

    def program():
        with pyro.plate("data", 4, subsample=rows, device="cpu") as index:
            pyro.sample("z", dist.Normal(loc[index], one))

    with torch.device("meta"):
        assert tv.tv_distance(program, dist.Normal(loc, one).mask(keep)).high == 0


@pytest.mark.parametrize(
    "write", [lambda z: z.add_(1), lambda z: z.data.mul_(2), lambda z: z.clamp_(-4, 4)]
)
def test_a_value_that_is_changed_in_place_is_refused(write):
    def guide(use):
        use(pyro.sample("z", dist.Normal(torch.zeros(2), 1.0).to_event(1)))

    with pytest.raises(tv.NotProductError, match=r"writes to the value of 'z'.* z = z \+ 1"):
        tv.snapshot(guide, args=(write,))
    with pytest.raises(ValueError, match="writes to the value of 'z'"):
        tv.tv_distance(lambda: guide(write), {"z": dist.Normal(torch.ones(2), 2.0)}, seed=0)
    for harmless in lambda z: z + 1, lambda z: z.unsqueeze_(0), lambda z: z.requires_grad_():
        assert tv.snapshot(guide, args=(harmless,)).marginals("z")["loc"].tolist() == [0, 0]


def test_a_first_run_that_differs_is_reported():
    def guide(rows):
        pyro.sample("z", dist.Normal(float(sum(rows)), 1.0))

    for options in {}, {"assume_independent": True}:
        with pytest.warns(UserWarning, match="first run differs .* at 'z'.* pass a list"):
            tv.snapshot(functools.partial(guide, iter([1, 2])), **options)
    with pytest.warns(UserWarning, match="An argument is an iterator.* Pass a list"):
        tv.exact_posterior(lambda rows: pyro.sample("z", dist.Bernoulli(0.5)), (iter([1]),))
    assert tv.snapshot(guide, args=([1, 2],)).marginals("z")["loc"] == 3

    def settling():
        pyro.sample("z", dist.Normal(float(bool(calls)), 1.0))
        calls.add("called")

    calls = set()
    with pytest.warns(UserWarning, match="call it once beforehand"):
        assert tv.snapshot(settling).marginals("z")["loc"] == 1
    settling()
    assert tv.snapshot(settling).marginals("z")["loc"] == 1


@pytest.mark.filterwarnings("ignore:The PyTorch API of nested tensors")
@pytest.mark.parametrize("has_gradients", [True, False])
@pytest.mark.parametrize("kind", ["padded", "scripted", "one layer"])
def test_attention_is_read_as_a_plain_call_runs_it(has_gradients, kind):
    layer = torch.nn.TransformerEncoderLayer(8, 2, 16, batch_first=True)
    network, x = torch.nn.TransformerEncoder(layer, 2).eval(), torch.randn(3, 5, 8)
    masks = {"src_key_padding_mask": torch.arange(5) >= torch.tensor([[5], [3], [2]])}
    if kind == "scripted":
        network = torch.jit.script(network)
    elif kind == "one layer":
        network, masks = layer.eval(), {"src_mask": -torch.rand(5, 5).triu(1)}

    def guide():
        with torch.no_grad() if not has_gradients else contextlib.nullcontext():
            loc = network(x, **masks).mean(1)
        pyro.sample("z", dist.Normal(loc, 1.0).to_event(2))
        return loc

    found = tv.snapshot(guide).marginals("z")["loc"]
    assert torch.allclose(found.float(), guide(), atol=1e-5)


def test_saved_parameters_beside_lifted_ones():
    def network():
        pyro.param("weight", torch.zeros(()))

    def guide():
        poutine.lift(network, {"weight": dist.Normal(pyro.param("loc", torch.ones(())), 1.0)})()

    guide()
    saved = copy.deepcopy(pyro.get_param_store().get_state())
    pyro.get_param_store()["loc"] = torch.tensor(5.0)
    assert tv.snapshot(guide, params=saved).marginals("weight")["loc"] == 1


def test_a_baseline_that_reads_the_live_parameters_of_a_side_is_reported():
    def guide():
        pyro.sample("z", dist.Normal(pyro.param("loc", torch.zeros(())), 1.0))

    guide()
    other = {"z": dist.Normal(1.0, 1.0)}
    with pytest.warns(UserWarning, match="p and baseline both read the parameters 'loc'"):
        tv.compare(guide, other, baseline=guide)
    assert tv.compare(guide, other, baseline=tv.snapshot(guide)).baseline["z"].high == 0


def fills_gaps(y):
    is_missing = y.isnan()
    y[is_missing] = 0.0
    y.unsqueeze_(-1)
    with pyro.plate("rows", 2, dim=-2):
        z = pyro.sample("z", dist.Bernoulli(0.5 - 0.25 * is_missing.reshape(y.shape)))
        pyro.sample("y", dist.Normal(z, 1.0).mask(~is_missing[:, None]), obs=y)


def test_every_run_finds_the_data_as_it_was_given():
    y = torch.tensor([math.nan, 0.5])  # and 0.5 favours neither value of z
    truth = {"z": dist.Bernoulli(torch.tensor([[0.25], [0.5]]))}
    for read in tv.snapshot, tv.exact_posterior:
        assert tv.tv_distance(read(fills_gaps, (y,)), truth).high < 1e-6
    assert y.shape == (2,) and y[0].isnan()


def test_a_write_to_an_autoguides_constrained_site_is_refused():
    guide = autoguide.AutoNormal(lambda: pyro.sample("z", dist.LogNormal(0.0, 1.0)))
    guide()
    with pytest.raises(tv.NotProductError, match="writes to the value of 'z'"):
        tv.snapshot(lambda: guide()["z"].mul_(3))


@pytest.mark.filterwarnings("ignore:The `random_module` primitive")
def test_a_copied_network_counts_only_if_it_is_read():
    network = torch.nn.Linear(1, 1, bias=False)

    def guide():
        law = dist.Normal(pyro.param("loc", torch.ones(1, 1)), 1.0).to_event(2)
        pyro.random_module("m", network, {"weight": law})()

    def reads_a_copy():
        pyro.sample("z", dist.Normal(copy.deepcopy(network)(pyro.param("loc")), 1.0))

    guide()
    saved = copy.deepcopy(pyro.get_param_store().get_state())
    pyro.get_param_store()["loc"] = torch.zeros(1, 1)
    assert tv.snapshot(guide, params=saved).marginals("m$$$weight")["loc"] == 1
    with pytest.raises(ValueError, match="does not register"):
        tv.snapshot(reads_a_copy, params=saved)


def test_saved_values_stay_in_no_cache():
    logit = pyro.param("logit", torch.zeros(()))
    saved, coin = copy.deepcopy(pyro.get_param_store().get_state()), dist.Bernoulli(logits=logit)
    logit.data += 3
    assert tv.snapshot(lambda: pyro.sample("z", coin), params=saved).marginals("z")[1] == 0.5
    assert coin.probs == logit.sigmoid()


def test_an_observed_site_that_reparam_has_replaced_is_refused():
    def model(loc):
        pyro.sample("y", dist.LogNormal(loc, 1.0), obs=torch.tensor(1.0))

    with pytest.raises(tv.NotProductError, match="'y' has lost.* without poutine.reparam"):
        tv.snapshot(poutine.reparam(model, {"y": TransformReparam()}), (0.0,), sites="y")
    p, q = (tv.snapshot(model, (loc,), sites="y") for loc in (0.0, 5.0))
    assert tv.tv_distance(p, q).estimate == pytest.approx(math.erf(5 / 8**0.5))


def test_a_given_value_outside_the_support_is_named():
    def guide():
        y = pyro.sample("y", dist.OneHotCategorical(torch.ones(3)))
        pyro.sample("z", dist.Normal(y @ torch.arange(3.0), 1.0))

    with pytest.warns(UserWarning, match=r"given\['y'\] is not a value.* one-hot vector"):
        tv.snapshot(guide, given={"y": 1})
    assert tv.snapshot(guide, given={"y": [0, 1, 0]}).marginals("z")["loc"] == 1


@pytest.mark.parametrize("in_place", [False, True])
def test_probs_that_are_set_on_a_law_made_from_logits_are_refused(in_place):
    def guide(rebuilds):
        law = dist.Categorical(logits=torch.zeros(4))
        law.probs = law.probs.mul_(allowed) if in_place else law.probs * allowed
        pyro.sample("z", dist.Categorical(law.probs) if rebuilds else law)

    allowed = torch.tensor([2.0, 2.0, 0.0, 0.0])
    with pytest.raises(ValueError, match="probs and logits disagree.* Build the distribution"):
        tv.snapshot(guide, (False,))
    assert tv.snapshot(guide, (True,)).marginals("z").tolist() == [0.5, 0.5, 0, 0]
