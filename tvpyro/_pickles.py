"""A pickle names the module of each class in it. These are the modules that releases have named."""

import sys
from types import ModuleType

from .api.monitor import Monitor
from .core.errors import LimitError
from .core.results import BatchedTVResult, Coordinate, LogOverlap, TVResult
from .core.site import Site
from .products.product import Product

FORMER_MODULES: dict[str, list[type]] = {
    "_checks": [Monitor],
    "_errors": [LimitError],
    "_product": [Product],
    "_results": [BatchedTVResult, LogOverlap, TVResult],
    "_site": [Site],
    "report.comparison": [Coordinate],
}

for name, classes in FORMER_MODULES.items():
    module = sys.modules[f"tvpyro.{name}"] = ModuleType(f"tvpyro.{name}")
    vars(module).update({cls.__name__: cls for cls in classes})
