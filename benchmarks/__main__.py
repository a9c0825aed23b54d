"""Print every benchmark as Markdown, and draw the plot."""

import argparse
from pathlib import Path

import matplotlib
import torch

from . import against_kl, against_printed, densities, field, posterior, ratios, reports

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("--quick", action="store_true", help="small sizes, and no new processes")
parser.add_argument("--plot", type=Path, default=Path("benchmarks.png"), help="where to draw")
against_printed.add_device(parser)
options = parser.parse_args()
matplotlib.use("agg")
torch.set_num_threads(1)
against_kl.run(options.quick)
field.run(options.quick, options.plot)
against_printed.run(options.quick, options.device)
ratios.run(options.quick)
densities.run(options.quick)
posterior.run(options.quick)
reports.run(options.quick)
