"""What the tests and the docstring examples share."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import settings

import tvpyro as tv

matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def clean_slate(
    doctest_namespace: dict[str, Any], tmp_path: Path, monkeypatch: pytest.MonkeyPatch
) -> Iterator[None]:
    doctest_namespace.update(tv=tv, torch=torch, pyro=pyro, dist=dist)
    monkeypatch.chdir(tmp_path)
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    threads = torch.get_num_threads()
    with pyro.validation_enabled():  # which torch.compile switches off for good
        yield
    torch.set_num_threads(threads)
