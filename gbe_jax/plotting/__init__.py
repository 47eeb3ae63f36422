"""Figures of a fit, and its report. Nothing here imports pyplot or changes Matplotlib's settings."""
