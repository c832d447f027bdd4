"""Changes of coordinates with known Jacobians. `chart.py` holds the protocol."""
