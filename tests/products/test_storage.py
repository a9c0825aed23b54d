"""Saving and loading."""

import json
import os
import random
import stat
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from saved_inputs import every_form, every_kind

import tvpyro as tv

SAVED = Path(__file__).parents[1] / "saved"


def assert_identical(a, b):
    assert (a.sites, a._caveats) == (b.sites, b._caveats)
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


def rewritten(source, change):
    """A well-formed archive, with the zip's own checksums right, whose content was changed."""
    with np.load(source) as file:
        arrays = dict(file)
    change(header := json.loads(arrays["header"].tobytes()), arrays)
    np.savez("new.npz", **arrays | {"header": np.frombuffer(json.dumps(header).encode(), "u1")})
    return "new.npz"


def site(name, /, **fields):
    return lambda header, _: next(x for x in header["sites"] if x["name"] == name).update(fields)


def test_a_newer_version():
    with pytest.raises(ValueError, match="version 3.*Upgrade"):
        tv.Product.load(
            rewritten(SAVED / "version1.npz", lambda header, _: header.update(version=3))
        )


@pytest.mark.parametrize(
    "change",
    [
        lambda header, _: header["sites"].pop(),
        lambda header, _: header.update(version=True),
        lambda header, _: header.update(version=2),
        lambda header, _: header.update(selected="no"),
        lambda header, _: header.update(extra=1),
        lambda _, arrays: arrays.update(extra=np.ones(1)),
        lambda _, arrays: arrays.update(masks=np.array([2, 0], "u1").view(bool)),
        *(site("listed", values=x) for x in ([4.0, -1.5], [1.0, 1.0], [np.nan] * 2, [1.0], "ab")),
        *(site("coin", shape=x) for x in ([10**12], [-1], [2.0], 2)),
        *(site("coin", event_dims=x) for x in (None, -1, 2, True)),
        *(site("coin", kind=x) for x in ("poisson", "binomial", "table", "other")),
        site("coin", values=[]),
        site("coin", link="x"),
        site("coin", name="table"),
        site("coin", name={}),
        site("coin", family=None),
        site("coin", masked=0),
        site("coin", transform="Exp"),
        site("coin", extra=1),
        site("coin", shape=[], params=[["logits", [2]]]),
        site("normal", params=[["loc", []], ["median", []]]),
        site("gaussian", params=[["loc", [2]], ["root", [1, 4]]]),
        site("low_rank", kind="linked"),
    ],
)
def test_every_field_of_version_1_is_checked(change):
    with pytest.raises(ValueError, match="damaged"):
        tv.Product.load(rewritten(SAVED / "version1.npz", change))


@pytest.mark.parametrize(
    "change",
    [
        site("coin", name="penny"),
        site("lognormal", transform=[]),
        lambda header, _: header["caveats"].update(selected=True),
        lambda header, _: (header.pop("caveats"), header.update(version=1, selected=False)),
        lambda _, arrays: arrays["numbers"].put(1, 0.5),
        lambda _, arrays: arrays["masks"].put(1, True),
        lambda _, arrays: arrays.pop("digest"),
    ],
)
def test_the_digest_catches_changes_that_are_plausible(change):
    tv.as_product(every_kind()).save("fit.npz")
    tv.Product.load(rewritten("fit.npz", lambda *_: None))
    with pytest.raises(ValueError, match="damaged"):
        tv.Product.load(rewritten("fit.npz", change))


def test_a_flipped_bit_that_shifts_a_version_1_array():
    tv.as_product(dist.Bernoulli(logits=torch.linspace(-1, 1, 5000))).save("fit.npz")

    def to_version_1(header, arrays):
        del header["caveats"], arrays["digest"]
        header.update(version=1, selected=False)

    path = Path(rewritten("fit.npz", to_version_1))
    tv.Product.load(path)
    content = bytearray(path.read_bytes())
    content[content.index(b"\x93NUMPY", content.index(b"numbers.npy")) + 8] ^= 16
    path.write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        tv.Product.load(path)


@pytest.mark.parametrize("version", [1, 2])
def test_a_fuzzed_file_is_refused_or_loads_unchanged(version):
    tv.as_product(every_form()).save("fit.npz")
    source = SAVED / "version1.npz" if version == 1 else Path("fit.npz")
    original, whole, draw = tv.Product.load(source), source.read_bytes(), random.Random(version)
    refused = 0
    for _ in range(300):
        content, at = bytearray(whole), draw.randrange(len(whole))
        if draw.random() < 0.7:
            content[at] ^= 1 << draw.randrange(8)
        else:
            content[at : at + draw.randrange(9)] = draw.randbytes(draw.randrange(9))
        Path("fuzzed.npz").write_bytes(content)
        try:
            assert_identical(tv.Product.load("fuzzed.npz"), original)
        except ValueError:
            refused += 1
    assert refused > 250  # the rest fall on the zip's dates and the like


def test_overwriting_keeps_the_mode_and_follows_a_link():
    tv.as_product(dist.Bernoulli(0.5)).save("fit.npz")
    os.chmod("fit.npz", 0o640)
    os.symlink("fit.npz", "latest.npz")
    tv.as_product(dist.Bernoulli(0.25)).save("latest.npz")
    assert stat.S_IMODE(os.stat("fit.npz").st_mode) == 0o640 and os.path.islink("latest.npz")
    assert tv.Product.load("fit.npz").marginals("").tolist() == [0.75, 0.25]


def test_what_must_not_be_overwritten():
    Path("kept").write_text("old")
    os.chmod("kept", 0o444)
    os.mkfifo("pipe")
    os.mkdir("folder")
    for path, error in ("kept", PermissionError), ("pipe", OSError), ("folder", IsADirectoryError):
        with pytest.raises(error, match=path):
            tv.as_product(dist.Bernoulli(0.5)).save(path)
    assert Path("kept").read_text() == "old" and Path("pipe").is_fifo() and len(os.listdir()) == 3


def test_a_name_that_would_not_load_is_not_saved():
    product = tv.snapshot(lambda: pyro.sample(frozenset(), dist.Bernoulli(0.5)))
    with pytest.raises(TypeError, match="frozenset.. cannot be saved"):
        product.save("fit.npz")
    assert not os.listdir()


@pytest.mark.parametrize("steps", [{}, [2], "x"])
def test_the_plans_of_steps_are_checked_whatever_the_digest(steps, monkeypatch):
    monkeypatch.setattr(tv.products.storage, "_digest", lambda _: np.zeros(32, "u1"))
    tv.as_product(every_kind()).save("fit.npz")
    tv.Product.load(rewritten("fit.npz", site("lognormal", bijections=[None])))
    with pytest.raises(ValueError, match="damaged"):
        tv.Product.load(rewritten("fit.npz", site("lognormal", bijections=steps)))


def test_version_1_has_no_plans():
    with pytest.raises(ValueError, match="damaged"):
        tv.Product.load(rewritten(SAVED / "version1.npz", site("coin", bijections=[])))


def test_a_path_may_be_bytes_and_may_not_name_a_missing_folder():
    product = tv.as_product([[0.5, 0.5]])
    with pytest.raises(IsADirectoryError, match="fits/"):
        product.save("fits/")
    product.save(b"fits")
    assert tv.tv_distance(tv.Product.load(b"fits"), product).high == 0


@pytest.mark.parametrize("join", [lambda x: x + b"\n", lambda x: b"junk" + x, lambda x: x + x])
def test_nothing_may_stand_before_or_after_the_archive(join, tmp_path):
    tv.as_product([[0.5, 0.5]]).save(path := tmp_path / "fit.npz")
    path.write_bytes(join(path.read_bytes()))
    with pytest.raises(ValueError, match="damaged"):
        tv.Product.load(path)
