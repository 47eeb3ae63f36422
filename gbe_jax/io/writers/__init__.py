"""A module for each format that is written, and how files are replaced safely."""
