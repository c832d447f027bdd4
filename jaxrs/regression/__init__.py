"""Regressions on many rows: a bracket on the likelihood, and an envelope that follows from it."""
