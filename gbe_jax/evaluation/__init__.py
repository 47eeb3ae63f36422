"""Whether the input and the fit deserve trust."""
