"""A model as a log-density on flat coordinates, compiled for batches of points."""
