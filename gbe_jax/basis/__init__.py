"""The energy at a boundary, as a linear function of coefficients."""
