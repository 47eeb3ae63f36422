"""Capillarity fields that are linear in their coefficients."""
