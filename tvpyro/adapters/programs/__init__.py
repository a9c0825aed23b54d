"""Pyro programs. `sandbox` runs one harmlessly, `reading` copies it, `dependence` vets it."""

from .freezing import freeze
from .reading import snapshot

__all__ = ["freeze", "snapshot"]
