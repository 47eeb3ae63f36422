"""A module or a package for each format that is read."""
