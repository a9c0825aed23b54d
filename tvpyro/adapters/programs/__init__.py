"""Pyro programs. `sandbox` runs one harmlessly, `reading` copies it, `dependence` vets it."""

from .reading import snapshot

__all__ = ["snapshot"]
