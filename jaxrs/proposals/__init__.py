"""The distributions that points are proposed from."""
