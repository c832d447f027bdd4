"""Pairing a model with a proposal, and bounding the ratio of the two."""
