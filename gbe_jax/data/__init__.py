"""What was measured: junctions, grain maps, and the way from a map to its junctions."""
