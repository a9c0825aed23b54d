"""Pyro programs. `sandbox` runs one harmlessly, `snapshot` reads it, `dependence` vets it."""

from .posterior import exact_posterior
from .snapshot import snapshot

__all__ = ["exact_posterior", "snapshot"]
