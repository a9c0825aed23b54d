"""Pyro programs. `sandbox` runs one harmlessly, `snapshot` reads it, `dependence` vets it."""

from .posterior import exact_posterior
from .reading import snapshot

__all__ = ["exact_posterior", "snapshot"]
