"""Which cusps a material has, and which boundaries lie in them."""
