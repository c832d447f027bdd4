"""What the routes for mixed models share: a density of the shared parameters alone."""
