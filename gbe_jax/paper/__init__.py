"""The published models and their baseline, as they were published."""
