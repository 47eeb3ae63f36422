"""Grain boundary energies from triple junctions: read, fit, predict."""

import lazy_loader

# The public names are listed in __init__.pyi. They load on first use, so that `gbe-jax --help`
# does not wait for JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
