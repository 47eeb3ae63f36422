"""EBSD maps: a module for each vendor's format, and `maps`, which picks one."""
