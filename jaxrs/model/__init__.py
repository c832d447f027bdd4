"""What the user writes: supports, data and the two log-densities."""
