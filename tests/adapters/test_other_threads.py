"""What another thread does while a program is read is neither undone nor held against it."""

import threading
import time
from contextlib import contextmanager

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import tvpyro as tv


@contextmanager
def meanwhile(work):
    thread = threading.Thread(target=work, args=(stop := threading.Event(),))
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def test_a_generator_that_another_thread_draws_from_is_left_alone():
    class Trainer:
        generator = np.random.default_rng(0)

        def guide(self):
            count = len(seen)
            while len(seen) == count:
                time.sleep(0.001)
            pyro.sample("z", dist.Bernoulli(0.5))

    def prefetch(stop):
        while not stop.wait(0.001):
            seen.append(Trainer.generator.random())

    seen = []
    with meanwhile(prefetch):
        assert tv.snapshot(Trainer().guide).sites == ("z",)
    seen.append(Trainer.generator.random())
    assert seen == np.random.default_rng(0).random(len(seen)).tolist()


def test_noise_from_a_generator_that_an_idle_thread_holds_is_refused():
    generator = np.random.default_rng(0)
    with meanwhile(lambda stop: generator and stop.wait()), pytest.raises(tv.NotProductError):
        tv.snapshot(lambda: pyro.sample("z", dist.Normal(1.0 * (generator.random() < 1e-9), 1.0)))


@pytest.mark.parametrize("base", [object, torch.nn.Module])
def test_only_the_programs_own_writes_to_its_owner_are_undone(base):
    class Trainer(base):
        def guide(self):
            self.calls, self.new = self.calls + 1, True
            inside.set(), done.wait(10)
            pyro.sample("z", dist.Bernoulli(0.5))

    def interface(stop):
        inside.wait(10)
        trainer.should_stop = True
        trainer.log.append("ready")
        del trainer.old
        done.set()

    trainer, inside, done = Trainer(), threading.Event(), threading.Event()
    trainer.calls, trainer.should_stop, trainer.log, trainer.old = 0, False, [], True
    with meanwhile(interface):
        tv.snapshot(trainer.guide)
    assert (trainer.calls, trainer.should_stop, trainer.log) == (0, True, ["ready"])
    assert not {"old", "new"} & vars(trainer).keys() and "__setattr__" not in vars(Trainer)


def test_a_value_prints_as_usual():
    def guide():
        z = pyro.sample("z", dist.Bernoulli(1.0))
        shown.append(f"{z:.2f} {z!r}")

    shown = []
    with meanwhile(lambda stop: stop.wait()):
        tv.snapshot(guide, sites="z")
    assert {*shown} <= {"1.00 tensor(1.)", "0.00 tensor(0.)"}
