"""Changes of coordinates with known Jacobians. `bijector.py` holds the protocol."""
