"""What junctions say of the energy. An observation sees γ and its derivatives, never β."""
