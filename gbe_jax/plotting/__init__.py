"""Figures of a fit, and its report. None imports pyplot or changes Matplotlib's settings."""
