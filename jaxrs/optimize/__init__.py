"""Finding the highest points of a function: modes of a density, and the bound on a ratio."""
