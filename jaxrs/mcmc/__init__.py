"""Markov chains that start from exact draws, and so are stationary from their first state."""
