"""Linear mixed models, in which all effects and coefficients are normal given the scales."""
