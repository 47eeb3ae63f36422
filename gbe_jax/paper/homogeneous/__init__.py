"""The same regression for any homogeneous system."""
