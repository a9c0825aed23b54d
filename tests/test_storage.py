"""Saving and loading."""

import json
import os
from pathlib import Path

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from saved_inputs import every_kind

import tvpyro as tv

SAVED = Path(__file__).parent / "saved"


def assert_identical(a, b):
    assert (a.sites, a._selected) == (b.sites, b._selected)
    for x, y in zip(a._sites.values(), b._sites.values(), strict=True):
        assert (x.layout, x.shape, x.batch_shape) == (y.layout, y.shape, y.batch_shape)
        assert (x.family, x.transform, x.link) == (y.family, y.transform, y.link)
        assert x.mask is y.mask or torch.equal(x.mask, y.mask)
        for name, param in x.params.items():
            assert param.numpy().tobytes() == y.params[name].numpy().tobytes()


def test_a_round_trip_is_exact_to_the_bit():
    whole = tv.as_product(every_kind())
    for product in (whole, whole.select("coin")):
        product.save("fit")
        assert_identical(tv.Product.load(Path("fit")), product)
    assert os.listdir() == ["fit"]


def test_a_failed_save_keeps_the_old_file(monkeypatch):
    tv.as_product(dist.Bernoulli(0.5)).save("fit.npz")
    before = Path("fit.npz").read_bytes()

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space.*fit.npz"):
        tv.as_product(dist.Bernoulli(0.25)).save("fit.npz")
    assert Path("fit.npz").read_bytes() == before and os.listdir() == ["fit.npz"]


def test_truncated_files():
    whole = (SAVED / "version1.npz").read_bytes()
    for size in (0, 3, 100, len(whole) // 2, len(whole) - 1):
        Path("cut.npz").write_bytes(whole[:size])
        with pytest.raises(ValueError, match="'cut.npz' is truncated"):
            tv.Product.load("cut.npz")


class Trap:
    def __reduce__(self):
        return os.mkdir, ("unpickled",)


@pytest.mark.parametrize(
    "write",
    [
        lambda path: np.savez(path, p=np.ones(3)),
        lambda path: np.savez(path, header=np.array([Trap()])),
        lambda path: torch.save(Trap(), path),
        lambda path: Path(path).write_text("p,q\n0.5,0.5\n"),
    ],
)
def test_foreign_files(write):
    write("other.npz")
    with pytest.raises(ValueError, match="not written by Product.save"):
        tv.Product.load("other.npz")
    assert os.listdir() == ["other.npz"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda header: header.update(version=2), "version 2.*Upgrade"),
        (lambda header: header["sites"].pop(), "damaged"),
        (lambda header: header["sites"][0].update(kind="poisson"), "damaged"),
        (lambda header: header["sites"][0].update(shape=[10**12]), "damaged"),
    ],
)
def test_changed_headers(change, message):
    with np.load(SAVED / "version1.npz") as file:
        arrays = dict(file)
    change(header := json.loads(arrays["header"].tobytes()))
    np.savez("new.npz", **arrays | {"header": np.frombuffer(json.dumps(header).encode(), "u1")})
    with pytest.raises(ValueError, match=message):
        tv.Product.load("new.npz")
