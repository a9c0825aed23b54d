"""Total variation distance between factorised distributions, to a chosen relative error."""

from . import _pickles  # noqa: F401
from .adapters import as_product
from .adapters.programs import freeze, snapshot
from .adapters.samples import from_samples
from .api.checks import assert_close
from .api.comparison import Comparison, compare
from .api.distance import batched_tv_distance, filtered_samples, tv_distance
from .api.many import compare_all
from .api.monitor import Monitor
from .api.overlap import log_overlap
from .api.posterior.distance import tv_to_posterior
from .api.posterior.exact import exact_posterior
from .core.errors import LimitError, NotProductError
from .core.results import BatchedTVResult, Coordinate, LogOverlap, TVResult
from .engines.filtered.guarantee import sample_count
from .products.product import Product

__version__ = "0.2.0"

__all__ = [
    "BatchedTVResult",
    "Comparison",
    "Coordinate",
    "LimitError",
    "LogOverlap",
    "Monitor",
    "NotProductError",
    "Product",
    "TVResult",
    "__version__",
    "as_product",
    "assert_close",
    "batched_tv_distance",
    "compare",
    "compare_all",
    "exact_posterior",
    "filtered_samples",
    "freeze",
    "from_samples",
    "log_overlap",
    "sample_count",
    "snapshot",
    "tv_distance",
    "tv_to_posterior",
]
