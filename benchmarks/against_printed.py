"""Each back end of Algorithm 1 against the algorithm as printed, on the same number of paths."""

from __future__ import annotations

import argparse
import functools
from collections.abc import Iterator

import torch
from torch import Tensor

import tvpyro as tv
from tvpyro.engines.filtered import printed

from .instances import close_tables
from .measure import best, duration, figure, print_table

SHAPES = (10_000, 2), (10_000, 10), (1000, 1000)
EPS, DELTA = 0.05, 0.01


# Both end by reading their result, so the time includes all of an accelerator's work.
def _printed(p: Tensor, q: Tensor) -> float:
    random = torch.Generator(p.device).manual_seed(0)
    return printed.estimator(p, q, tv.sample_count(EPS, DELTA), random).mean().item()


def _filtered(p: Tensor, q: Tensor, backend: str) -> float:
    return tv.tv_distance(p, q, EPS, DELTA, method="filtered", backend=backend, seed=0).estimate


def rows(device: torch.device, shrink: int = 1, budget: float = 1.0) -> Iterator[list[str]]:
    """The best of at least two runs, so that compiling is left out. numba runs only on the CPU."""
    for n, classes in SHAPES:
        p, q = (torch.from_numpy(x).to(device) for x in close_tables(n // shrink, classes))
        slow = best(functools.partial(_printed, p, q), budget, 2).seconds
        for backend in ("torch", "numba") if device.type == "cpu" else ("torch",):
            fast = best(functools.partial(_filtered, p, q, backend), budget, 2).seconds
            times = duration(slow), duration(fast), f"{figure(slow / fast)}×"
            yield [f"{len(p):,} × {classes:,}", backend, *times]


def run(quick: bool, device: torch.device) -> None:
    head = ["n × q", "Back end", "As printed", "Filtered", "Ratio"]
    print_table(f"Algorithm 1 on {device}", head, rows(device, 20 if quick else 1))


def add_device(parser: argparse.ArgumentParser) -> None:
    def device(name: str) -> torch.device:
        try:
            return torch.zeros(1, dtype=torch.float64, device=name).device
        except Exception as error:  # each of torch's back ends fails in its own way
            message = f"{name!r} is unknown, absent or holds no float64. Try cpu."
            raise argparse.ArgumentTypeError(message) from error

    text = "where Algorithm 1 races its printed form, such as cuda; all else runs on the CPU"
    parser.add_argument("--device", type=device, default="cpu", help=text)


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.against_printed", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes")
    add_device(parser)
    options = parser.parse_args()
    torch.set_num_threads(1)
    run(options.quick, options.device)
