"""A density as the fit queries it, and the checks that its values can be believed."""
