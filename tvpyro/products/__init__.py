"""`Product`, its file, and the matching of two into a pair."""
