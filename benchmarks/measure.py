"""Time and memory of a call, and tables to show them in. Memory needs Linux."""

from __future__ import annotations

import argparse
import ctypes
import json
import math
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch

STATUS = Path("/proc/self/status")


class Run(NamedTuple):
    value: Any
    seconds: float
    megabytes: float  # the peak, above what the process held before


def resident(field: str = "VmHWM") -> float:
    """The process's peak memory in MB, or with "VmRSS" its present memory."""
    if not STATUS.exists():
        return math.nan
    return int(re.findall(rf"{field}:\s*(\d+)", STATUS.read_text())[0]) * 1024 / 1e6


def once(call: Callable[[], Any]) -> Run:
    if STATUS.exists():
        getattr(ctypes.CDLL(None), "malloc_trim", int)(0)  # or freed memory would hide the peak
        Path("/proc/self/clear_refs").write_text("5")
    before, start = resident("VmRSS"), time.perf_counter()
    value = call()
    return Run(value, time.perf_counter() - start, resident() - before)


def best(call: Callable[[], Any], budget: float = 0.5, least: int = 1) -> Run:
    """The fastest of as many calls as fit in `budget` seconds, with the memory of the first."""
    first = once(call)
    times = [first.seconds]
    while len(times) < least or sum(times) < budget:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return first._replace(seconds=min(times))


def seconds(call: Callable[[], Any]) -> float:
    return best(call, budget=0.3, least=3).seconds


def in_new_process(function: Callable[..., Any], *args: Any, **environment: str) -> Any:
    code = f"import json, {function.__module__} as m; "
    code += f"print(json.dumps(m.{function.__name__}(*{args!r})))"
    root, environment = Path(__file__).parents[1], os.environ | environment
    return json.loads(
        subprocess.check_output([sys.executable, "-c", code], cwd=root, env=environment)
    )


def duration(value: float) -> str:
    units = ((86400, "d"), (3600, "h"), (1, "s"))
    size, unit = next((x for x in units if value >= x[0]), (1e-3, "ms"))
    return f"{figure(value / size)} {unit}"


def figure(value: float) -> str:
    """Two or three significant digits."""
    return f"{float(f'{value:.3g}'):,.0f}" if value >= 10 else f"{value:.2g}"


def print_table(title: str, head: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Markdown, a row at a time as each is measured."""
    print(f"\n### {title}\n\n| {' | '.join(head)} |\n{'|---' * len(head)}|")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def time_or_calibrate(
    name: str, about: str, run: Callable[[bool], None], calibrate: Callable[[int], bool]
) -> None:
    """The command line of a module that does both."""
    parser = argparse.ArgumentParser(prog=f"python -m benchmarks.{name}", description=about)
    parser.add_argument("--runs", type=int, help="calibrate with so many runs, and time nothing")
    runs = parser.parse_args().runs
    torch.set_num_threads(1)
    if runs is None:
        run(False)
    elif not calibrate(runs):
        sys.exit("The guarantee failed too often.")
