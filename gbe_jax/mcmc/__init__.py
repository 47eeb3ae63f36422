"""Exact HMC, Gibbs blocks and the chain runner. Knows no crystals."""
