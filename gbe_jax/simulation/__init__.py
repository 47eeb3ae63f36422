"""Junctions and energies with a known truth."""
