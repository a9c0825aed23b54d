"""The user's objects in, a `Product` out. Importing a module here registers its types."""

from . import containers, programs, scipy_families, torch_families  # noqa: F401
from .dispatch import as_product

__all__ = ["as_product"]
