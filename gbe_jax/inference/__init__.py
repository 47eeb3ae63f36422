"""Each model's posterior, from junctions to a problem that the chain runner can sample."""
