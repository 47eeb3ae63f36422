"""A field so small that any sampler can explore it."""

from gbe_jax.basis import centres
from gbe_jax.basis.expansion import Expansion
from gbe_jax.basis.terms import Bumps, Constant, Level


def small_field(*sizes, shape=centres.ROUND, scale=0.05):
    """A constant, and a level of wide bumps for each size."""
    placed = centres.Centres.join([centres.spread(size, shape, "m-3m") for size in sizes])
    placed = placed._replace(weights=4 * placed.weights)  # or so few would be nearly constant
    levels = tuple(Level(f"bumps {at}", size, scale) for at, size in enumerate(sizes))
    bumps = Bumps.of("m-3m", levels=levels, **placed._asdict())
    return Expansion((Constant((Level("constant", 1, 1.0),)), bumps), "m-3m")
