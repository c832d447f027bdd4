"""Compiling a function of one point, to evaluate or differentiate it at many."""
