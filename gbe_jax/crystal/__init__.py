"""Rotations, Laue groups and boundaries. Knows no statistics."""
