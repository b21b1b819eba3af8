"""FSD as layers of a network."""
