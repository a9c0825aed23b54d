"""TV between a guide q and a posterior, from the weights w = p(z, data)/q(z) of the guide's draws.

With Z the evidence, TV is the mean of (1 - w/Z)+ under q.
docs/proofs/posterior-bounds.md has the proofs.
"""
