"""Bayes factors from results, with whatever stands in their way found first."""
