"""Total variation distance between factorised distributions, to a chosen relative error."""

from ._checks import Monitor, assert_close
from ._distance import batched_tv_distance, filtered_samples, tv_distance
from ._errors import NotProductError
from ._guarantee import sample_count
from ._overlap import log_overlap
from ._product import Product
from ._results import TVResult
from .adapters import as_product
from .adapters.programs import exact_posterior, snapshot
from .report.comparison import Comparison, compare

__all__ = [
    "Comparison",
    "Monitor",
    "NotProductError",
    "Product",
    "TVResult",
    "as_product",
    "assert_close",
    "batched_tv_distance",
    "compare",
    "exact_posterior",
    "filtered_samples",
    "log_overlap",
    "sample_count",
    "snapshot",
    "tv_distance",
]
