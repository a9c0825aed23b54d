"""`Product`, its file, and the matching of two into a pair."""

from .. import families  # noqa: F401  (enters them)
