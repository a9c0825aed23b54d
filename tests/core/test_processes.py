"""Forks, threads, Ctrl-C, the default device and the kernel cache."""

import contextlib
import copy
import ctypes
import importlib
import multiprocessing
import pickle
import runpy
import signal
import sys
import threading
import time
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch
from saved_inputs import every_form, every_kind
from scipy import stats

import tvpyro as tv
from tvpyro.adapters.programs import sandbox
from tvpyro.core import borrowing, compiled, threads

pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")


def succeeds_in_a_fork(call):
    child = multiprocessing.get_context("fork").Process(target=call)
    child.start()
    child.join(120)
    child.kill()
    return child.exitcode == 0


def test_calls_after_a_fork():
    torch.set_num_threads(2)
    x = torch.rand(70_000).double()  # large enough for torch to use its threads
    p, q = (tv.as_product(dist.Normal(x * k, 1.0)) for k in (1, 2))
    report, law = tv.compare(p, q), tv.as_product(dist.StudentT(3.0, x))
    batched = tv.batched_tv_distance(p, p)

    def calls():
        before = torch.get_num_threads()  # some OpenMP libraries reset it in a child
        p.save("fit.npz")
        assert tv.Product.load("fit.npz").marginals("")["loc"].shape == x.shape
        for twin in (copy.deepcopy(report), pickle.loads(pickle.dumps(report))):
            assert twin.top(1) and str(twin) and twin._repr_html_() and twin.log_overlap
        assert copy.deepcopy(batched).low.shape == x.shape
        assert pickle.loads(pickle.dumps(law)).sites == ("",)
        assert copy.deepcopy(tv.from_samples({"x": x})).count == len(x)
        with pytest.raises(AssertionError, match="exceeds"):
            tv.assert_close(p, q, 0.5)
        assert torch.get_num_threads() == before

    assert succeeds_in_a_fork(calls)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells")
def test_a_fork_before_the_import_is_noticed():
    def imports():
        assert runpy.run_path(threads.__file__)["_HOME"] is None

    assert succeeds_in_a_fork(imports)


def test_a_fork_while_another_thread_compiles():
    from tvpyro.core.compiled import global_compiler_lock as lock

    held = threading.Event()

    def compiles():
        with lock:
            held.set()
            threading.Event().wait(0.2)

    (thread := threading.Thread(target=compiles)).start()
    held.wait()
    assert succeeds_in_a_fork(lock.acquire)
    thread.join()


def test_a_fork_while_another_thread_takes_a_snapshot():
    inside = threading.Event()

    def guide():
        if not inside.is_set():
            inside.set()
            threading.Event().wait(0.2)
        pyro.sample("z", dist.Bernoulli(0.5))

    def in_the_child():
        assert not pyro.poutine.runtime.am_i_wrapped()
        assert tv.snapshot(guide).sites == ("z",)

    (thread := threading.Thread(target=tv.snapshot, args=(guide,))).start()
    inside.wait()
    assert succeeds_in_a_fork(in_the_child)
    thread.join()


def test_a_snapshot_in_another_thread_does_not_repeat_seeds():
    inside, drawn, seeds = threading.Event(), threading.Event(), set()

    def guide():
        if not inside.is_set():
            inside.set()
            drawn.wait(0.2)
        pyro.sample("z", dist.Bernoulli(0.5))

    p, q = (tv.as_product(dist.Bernoulli(x)) for x in (0.5, 0.75))
    for _ in range(2):
        inside.clear(), drawn.clear()
        (thread := threading.Thread(target=tv.snapshot, args=(guide,))).start()
        inside.wait()
        seeds.add(tv.tv_distance(p, q, 0.5, method="filtered", backend="torch").seed)
        drawn.set()
        thread.join()
    assert len(seeds) == 2


def test_ctrl_c_in_a_kernel_is_a_keyboard_interrupt():
    x = torch.rand(3000).double()
    p, q = dist.Bernoulli(logits=x), dist.Bernoulli(logits=x + 0.003 * torch.rand(3000))
    tv.tv_distance(p, q, 0.01, method="certified")
    before = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        for k in range(3):
            with pytest.raises(KeyboardInterrupt):
                signal.setitimer(signal.ITIMER_VIRTUAL, 0.1 + k / 50)
                while True:
                    tv.tv_distance(p, q, 1e-4, method="certified")
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)


def test_so_is_one_that_a_callback_drops_while_it_compiles(monkeypatch):
    def interrupted(*_):
        ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(signal.SIGINT))()

    monkeypatch.setattr(compiled._CheckedFiles, "load", interrupted)
    monkeypatch.setattr(compiled._CheckedFiles, "save", lambda *_: None)
    doubled = compiled.kernel(lambda x: 2 * x)
    with ctrl_c_raising(), pytest.raises(KeyboardInterrupt):
        doubled(1)
    assert doubled(1) == 2


def test_ctrl_c_waits_until_the_live_weights_are_back(monkeypatch):
    net = torch.nn.Linear(1, 1)

    def guide():
        pyro.sample("z", dist.Normal(pyro.module("net", net)(torch.ones(1)), 1.0))

    guide()
    saved = copy.deepcopy(pyro.get_param_store().get_state())
    for x in net.parameters():
        x.data += 1
    live, close = [x.tolist() for x in net.parameters()], contextlib.ExitStack.__exit__

    def interrupted(*args):
        for _ in range(2):
            signal.raise_signal(signal.SIGINT)
        return close(*args)

    class Stack(contextlib.ExitStack):
        __exit__ = interrupted

    monkeypatch.setattr(sandbox, "ExitStack", Stack)
    with ctrl_c_raising(), pytest.raises(KeyboardInterrupt):
        tv.snapshot(guide, params=saved)
    assert [x.tolist() for x in net.parameters()] == live and torch.is_grad_enabled()


@pytest.mark.parametrize("hangs", [False, True])
def test_ctrl_c_stops_a_program_at_its_next_site_or_soon_after(hangs, monkeypatch):
    monkeypatch.setattr(borrowing, "PATIENCE", 0.01 if hangs else 60)
    reached = []

    def guide():
        signal.raise_signal(signal.SIGINT)
        if hangs:
            time.sleep(30)
            reached.append("the end of the sleep")
        reached.append(pyro.sample("z", dist.Normal(0.0, 1.0)))

    with ctrl_c_raising(), pytest.raises(KeyboardInterrupt):
        tv.snapshot(guide)
    assert not reached


@contextlib.contextmanager
def ctrl_c_raising():
    """A job in the background starts with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        yield
    finally:
        assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def test_cpu_inputs_under_another_default_device():
    kinds = every_kind() | {f"form {name}": x for name, x in every_form().items()}
    p = kinds | {"own": dist.MultivariateNormal(torch.zeros(2), torch.eye(2))}
    q = kinds | {"own": dist.MultivariateNormal(torch.ones(2), torch.eye(2))}

    def outputs():
        tv.as_product(p).save("fit.npz")
        loaded = tv.Product.load("fit.npz")
        marginals = [loaded.marginals(name) for name in loaded.sites]
        report = pickle.loads(pickle.dumps(tv.compare(loaded, q, seed=0)))
        return repr([report, report.log_overlap, marginals, tv.assert_close(loaded, q, 0.9)])

    expected = outputs()
    with torch.device("meta"):
        assert outputs() == expected


def test_a_cpu_program_under_another_default_device():
    half, data = torch.full((3,), 0.5), torch.tensor([0.0, 1.0, 2.0])

    def model():
        with pyro.plate("rows", 3, device="cpu"):
            z = pyro.sample("z", dist.Bernoulli(half))
            pyro.sample("x", dist.Normal(z, 1.0), obs=data)

    expected = tv.tv_distance(model, tv.exact_posterior(model))
    with torch.device("meta"):
        assert tv.tv_distance(model, tv.exact_posterior(model)) == expected


def test_draws_under_another_default_device():
    zero, one = torch.zeros(()), torch.ones(())
    samples = {"mu": torch.randn(200), "x": torch.randn(200)}

    def chain():
        pyro.sample("x", dist.Normal(pyro.sample("mu", dist.Normal(zero, one)), one))

    def model(coin):
        z = pyro.sample("z", coin)
        pyro.sample("y", dist.Normal(z, one), obs=one)

    def guide(coin):
        pyro.sample("z", coin)

    other, coins = (
        {"mu": dist.Normal(one, one), "x": dist.Normal(zero, one)},
        dist.Bernoulli(one / 2),
    )
    laws = coins, dist.Normal(zero, one)

    def outputs():
        found = [tv.tv_to_posterior(model, guide, (x,), max_samples=200, seed=0) for x in laws]
        found += [
            tv.tv_to_posterior(
                model, guide, laws[1:], samples={"z": 0.5 + 0.7 * samples["x"]}, seed=0
            )
        ]
        found += [tv.compare(chain, x, eps=0.3, seed=0) for x in (other, tv.from_samples(samples))]
        return repr(found)

    expected = outputs()
    with torch.device("meta"):
        assert outputs() == expected


def test_scipy_laws_under_another_default_device():
    expected = tv.tv_distance(stats.t(3), stats.uniform(), seed=0)
    with torch.device("meta"):
        assert tv.tv_distance(stats.t(3), stats.uniform(), seed=0) == expected


HELPER = "from tvpyro.core.compiled import part\n@part\ndef helper(): return {}\n"
KERNEL = """from tvpyro.core.compiled import kernel
from cached_helper import helper
@kernel
def answer(): return helper()
"""


def test_a_damaged_or_stale_cache_is_rebuilt(monkeypatch, capsys):
    from tvpyro.core import compiled

    monkeypatch.setattr(compiled, "is_watched", lambda: True)
    compiled._announce.cache_clear()

    def run():
        """As a new process would: the answer, and whether it came from the cache."""
        monkeypatch.setattr(compiled, "_SOURCES", {})
        answer = importlib.import_module("cached_kernel").answer
        try:
            return answer(), bool(answer.stats.cache_hits)
        finally:
            del sys.modules["cached_kernel"], sys.modules["cached_helper"]

    Path("cached_helper.py").write_text(HELPER.format(1))
    Path("cached_kernel.py").write_text(KERNEL)
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.setattr(compiled.numba.config, "CACHE_DIR", str(Path.cwd() / "cache"))
    assert [run(), run()] == [(1, False), (1, True)]
    (file,) = Path("cache").rglob("*.nb?")
    whole = file.read_bytes()
    for damaged in (b"", whole[:200], whole[:900] + bytes([whole[900] ^ 1]) + whole[901:]):
        file.write_bytes(damaged)
        assert [run(), run()] == [(1, False), (1, True)]
    Path("cached_helper.py").write_text(HELPER.format(22))
    assert [run(), run()] == [(22, False), (22, True)]
    assert capsys.readouterr().err.count("tvpyro: compiling") == 1
