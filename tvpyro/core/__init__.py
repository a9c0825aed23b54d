"""Sites, blocks, results, errors and numerics."""
