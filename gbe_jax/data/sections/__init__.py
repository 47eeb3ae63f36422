"""From a two-dimensional EBSD map to the angles at its junctions."""
